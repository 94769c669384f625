// "sim": a device whose memory is apart from the host's, so that a missing or needless copy shows without a GPU.
// It computes with the CPU's kernels, refuses to mix devices as CUDA does, and counts bytes and waits.
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <atomic>
#include <cstring>

namespace {

using at::Tensor;
using std::optional;

constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0);

std::atomic<int64_t> live, peak, uploaded, downloaded, waits;
// Running an operation copies its operands to the host and back, which a real device would not.
thread_local int computing = 0;

struct Block {
    void* memory;
    size_t size;
};

struct Allocator : c10::Allocator {
    c10::DataPtr allocate(size_t size) override {
        if (size == 0) return {nullptr, kDevice};
        auto* block = new Block{std::aligned_alloc(512, (size + 511) / 512 * 512), size};
        std::memset(block->memory, 0xff, size);  // a NaN in every format
        peak = std::max<int64_t>(peak, live += size);
        return {block->memory, block, release, kDevice};
    }

    static void release(void* context) {
        const std::unique_ptr<Block> block(static_cast<Block*>(context));
        live -= block->size;
        std::free(block->memory);
    }

    void copy_data(void* to, const void* from, size_t size) const override { std::memcpy(to, from, size); }
} allocator;

void resize_storage(const c10::Storage& storage, size_t size) {
    c10::DataPtr memory = allocator.allocate(size);
    if (const size_t kept = std::min(size, storage.nbytes())) std::memcpy(memory.get(), storage.data(), kept);
    storage.set_data_ptr_noswap(std::move(memory));
    storage.set_nbytes(size);
}

// One device with one stream, on which all work is done at once.
struct Guard : c10::impl::DeviceGuardImplInterface {
    c10::DeviceType type() const override { return kType; }
    c10::DeviceIndex deviceCount() const noexcept override { return 1; }
    c10::Device getDevice() const override { return kDevice; }
    c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
    void setDevice(c10::Device) const override {}
    void uncheckedSetDevice(c10::Device) const noexcept override {}
    c10::Stream getDefaultStream(c10::Device) const override { return c10::Stream(c10::Stream::DEFAULT, kDevice); }
    c10::Stream getStream(c10::Device device) const override { return getDefaultStream(device); }
    c10::Stream exchangeStream(c10::Stream stream) const override { return stream; }
    void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
    void block(void*, const c10::Stream&) const override {}
    bool queryEvent(void*) const override { return true; }
    void synchronizeStream(const c10::Stream&) const override { ++waits; }
    void synchronizeDevice(c10::DeviceIndex) const override { ++waits; }
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

struct Hooks : at::PrivateUse1HooksInterface {
    bool isBuilt() const override { return true; }
    bool isAvailable() const override { return true; }
    bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
    at::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
    void resizePrivateUse1Bytes(const c10::Storage& storage, size_t size) const override { resize_storage(storage, size); }
};

[[maybe_unused]] const bool registered = [] {
    c10::SetAllocator(kType, &allocator);
    at::RegisterPrivateUse1HooksInterface(new Hooks);
    return true;
}();

// The same memory, as the CPU's kernels and gloo can read it.
Tensor on_host(const Tensor& tensor) {
    if (tensor.is_cpu()) return tensor;
    const auto keep_alive = [storage = tensor.storage()](void*) {};
    return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), keep_alive, tensor.dtype());
}

const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

Tensor empty(at::IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>, optional<at::Device>,
             optional<bool>, optional<at::MemoryFormat> format) {
    return at::detail::empty_generic(sizes, &allocator, kKeys, c10::dtype_or_default(dtype), format);
}

Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides, optional<at::ScalarType> dtype,
                     optional<at::Layout>, optional<at::Device>, optional<bool>) {
    return at::detail::empty_strided_generic(sizes, strides, &allocator, kKeys, c10::dtype_or_default(dtype));
}

const Tensor& resize(const Tensor& tensor, at::IntArrayRef sizes, optional<at::MemoryFormat>) {
    if (tensor.sizes() != sizes) tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
    const size_t needed = at::detail::computeStorageNbytes(sizes, tensor.strides(), tensor.itemsize(), tensor.storage_offset());
    if (needed > tensor.storage().nbytes()) resize_storage(tensor.storage(), needed);
    return tensor;
}

Tensor& set_storage(Tensor& tensor, at::Storage storage, int64_t offset, at::IntArrayRef sizes, at::IntArrayRef strides) {
    c10::TensorImpl* impl = tensor.unsafeGetTensorImpl();
    impl->set_storage_keep_dtype(std::move(storage));
    impl->set_storage_offset(offset);
    if (strides.data()) impl->set_sizes_and_strides(sizes, strides);
    else impl->set_sizes_contiguous(sizes);
    return tensor;
}

Tensor copy(const Tensor& from, const Tensor& to, bool non_blocking) {
    if (to.numel() == 0) return to;
    if (!computing && from.device() != to.device()) {
        (from.is_cpu() ? uploaded : downloaded) += to.nbytes();
        waits += !non_blocking;
    }
    on_host(to).copy_(on_host(from));
    return to;
}

Tensor resize_and_copy(const Tensor& from, const Tensor& to) { return copy(from, to.resize_(from.sizes()), false); }

void check_device(const c10::FunctionSchema& schema, const c10::Argument& argument, const Tensor& tensor) {
    const bool is_scalar = tensor.dim() == 0 && !(argument.alias_info() && argument.alias_info()->isWrite());
    TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || is_scalar, "Expected all tensors to be on the same device, but ",
                schema.name(), " got ", argument.name(), " on cpu and others on sim");
}

void compute(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
    const c10::FunctionSchema& schema = op.schema();
    auto value = stack->end() - schema.arguments().size();
    for (const c10::Argument& argument : schema.arguments()) {
        if (value->isTensor()) check_device(schema, argument, value->toTensor());
        if (value->isTensorList())
            for (const Tensor& tensor : value->toTensorVector()) check_device(schema, argument, tensor);
        ++value;
    }
    // The host needs a value, or the size of a result.
    waits += op.hasTag(at::Tag::data_dependent_output) || op.hasTag(at::Tag::dynamic_output_shape);
    struct Computing {
        Computing() { ++computing; }
        ~Computing() { --computing; }
    } guard;
    at::native::cpu_fallback(op, stack);
}

// So that `tensor.data = ...` may change the device, as it may between cpu and cuda.
bool may_swap_data(const Tensor&, const Tensor&) { return true; }

}  // namespace

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
    library.impl("empty.memory_format", empty);
    library.impl("empty_strided", empty_strided);
    library.impl("resize_", resize);
    library.impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, at::Storage)>(at::native::set_));
    library.impl("set_.source_Storage_storage_offset", set_storage);
    library.impl("set_.source_Tensor", at::native::set_tensor_);
    library.impl("_copy_from", copy);
    library.impl("_copy_from_and_resize", resize_and_copy);
    library.impl("_reshape_alias", at::native::_reshape_alias);
    library.impl("as_strided", at::native::as_strided_tensorimpl);
    library.impl("unfold", at::native::unfold);
    library.impl("view", at::native::view);
    library.impl("record_stream", [](Tensor&, at::Stream) {});
    library.impl("_has_compatible_shallow_copy_type", may_swap_data);
}

TORCH_LIBRARY_IMPL(aten, AutogradPrivateUse1, library) { library.impl("_has_compatible_shallow_copy_type", may_swap_data); }

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) { library.fallback(torch::CppFunction::makeFromBoxedFunction<compute>()); }

TORCH_LIBRARY(sim, library) {
    library.def("on_host", on_host);
    library.def("counts", [] { return std::vector<int64_t>{live, peak, uploaded, downloaded, waits}; });
    library.def("forget_peak", [] { peak = live.load(); });
    library.def("wait", [] { ++waits; });
}
