// The CPU op: picks an instruction set and spreads the spans over torch's threads.
#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>
#include <ATen/ops/arange.h>

#include <algorithm>
#include <cfenv>
#include <numeric>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "cpu_kernels.h"
#include "tensors.h"

namespace collage {
namespace {

// Fixed, so that a sum is cut at the same places whatever the number of threads.
constexpr int64_t kChunk = 1 << 15;

// torch.set_flush_denormal changes some threads and not others; the result must not depend on that.
class DefaultFloatEnvironment {
public:
    DefaultFloatEnvironment() {
        std::fegetenv(&saved_);
        std::fesetenv(FE_DFL_ENV);
    }
    ~DefaultFloatEnvironment() { std::fesetenv(&saved_); }

private:
    std::fenv_t saved_;
};

struct Chunk {
    const Span* span;
    int64_t begin, end;
    int64_t elements_before;
};

std::vector<Chunk> chunks_of(const std::vector<Span>& spans) {
    std::vector<Chunk> chunks;
    int64_t before = 0;
    for (const Span& span : spans) {
        for (int64_t begin = 0; begin < span.size; begin += kChunk)
            chunks.push_back({&span, begin, std::min(span.size, begin + kChunk), before + begin});
        before += span.size;
    }
    return chunks;
}

// Runs work(0) to work(count - 1) on torch's threads, through a TensorIterator. at::parallel_for would be inlined
// here, and under clang it would need a second OpenMP runtime that knows nothing of torch's threads.
template <class Work>
void on_threads(int64_t count, Work work) {
    if (count == 1) return work(0);
    const at::Tensor numbers = at::arange(count, at::TensorOptions(at::kLong).device(at::kCPU));
    const auto loop = [&](char** data, const int64_t* strides, int64_t size) {
        for (int64_t i = 0; i < size; ++i) work(*reinterpret_cast<const int64_t*>(data[0] + i * strides[0]));
    };
    at::TensorIteratorConfig().add_const_input(numbers).build().for_each(loop, 1);
}

// Threads get equal numbers of elements, however unequal the tensors.
template <class Work>
void in_parallel(const std::vector<Chunk>& chunks, Work work) {
    if (chunks.empty()) return;
    const int64_t elements = chunks.back().elements_before + chunks.back().end - chunks.back().begin;
    const int64_t threads = std::min<int64_t>(at::get_num_threads(), (elements + kChunk - 1) / kChunk);
    on_threads(threads, [&](int64_t thread) {
        const DefaultFloatEnvironment environment;
        const int64_t from = elements * thread / threads, to = elements * (thread + 1) / threads;
        auto chunk = std::partition_point(chunks.begin(), chunks.end(),
                                          [&](const Chunk& c) { return c.elements_before < from; });
        for (; chunk != chunks.end() && chunk->elements_before < to; ++chunk) work(*chunk);
    });
}

std::vector<std::string> instruction_sets() {
    const CpuKernels* found[3];
    std::vector<std::string> names;
    for (int i = 0, count = supported_cpu_kernels(found); i < count; ++i) names.push_back(found[i]->name);
    return names;
}

const CpuKernels& kernels_named(const std::string& name) {
    const CpuKernels* found[3];
    for (int i = 0, count = supported_cpu_kernels(found); i < count; ++i)
        if (name == found[i]->name) return *found[i];
    TORCH_CHECK(false, "collage: this processor cannot run the ", name, " kernel");
}

template <auto kLoop>
void run(const std::string& instruction_set, pybind11::object arguments) {
    const auto loop = kernels_named(instruction_set).*kLoop;
    const Call call = checked_call(arguments, at::kCPU);
    const pybind11::gil_scoped_release without_gil;
    const std::vector<Chunk> chunks = chunks_of(call.spans);
    // Each chunk has sums of its own, so the totals do not depend on the number of threads.
    std::vector<std::array<double, kSums>> sums(call.sums ? chunks.size() : 0);
    in_parallel(chunks, [&](const Chunk& c) {
        Step step = call.step;
        if (call.sums) step.sums = sums[&c - chunks.data()].data();
        loop(*c.span, c.begin, c.end, step);
    });
    for (const auto& of_chunk : sums)
        for (int sum = 0; sum < kSums; ++sum) static_cast<double*>(call.sums->data_ptr())[sum] += of_chunk[sum];
}

double sum_of_squares(const std::string& instruction_set, const Tensors& grads) {
    const CpuKernels& kernels = kernels_named(instruction_set);
    const std::vector<Span> spans = grad_spans(grads, at::kCPU);
    const Format format = grad_format(grads[0]);
    const int64_t bytes = grads[0].element_size();
    const std::vector<Chunk> chunks = chunks_of(spans);
    std::vector<double> sums(chunks.size());
    in_parallel(chunks, [&](const Chunk& c) {
        char* first = c.span->arrays[kGrad] + c.begin * bytes;
        sums[&c - chunks.data()] = kernels.sum_of_squares(first, c.end - c.begin, format);
    });
    return std::accumulate(sums.begin(), sums.end(), 0.0);
}

// Call before the first write. Only a hint: failure changes nothing but speed.
void advise_huge_pages(const at::Tensor& tensor) {
#ifdef MADV_HUGEPAGE
    constexpr uintptr_t kHugePage = 2 << 20;
    const auto start = reinterpret_cast<uintptr_t>(tensor.data_ptr());
    const uintptr_t from = (start + kHugePage - 1) & -kHugePage, to = (start + tensor.nbytes()) & -kHugePage;
    if (from < to) madvise(reinterpret_cast<void*>(from), to - from, MADV_HUGEPAGE);
#endif
}

}  // namespace

PYBIND11_MODULE(TORCH_EXTENSION_NAME, module) {
    const pybind11::call_guard<pybind11::gil_scoped_release> without_gil;
    module.def("instruction_sets", instruction_sets);
    module.def("update", run<&CpuKernels::update>);
    module.def("stream", run<&CpuKernels::stream>);
    module.def("sum_of_squares", sum_of_squares, without_gil);
    module.def("advise_huge_pages", advise_huge_pages);
}

}  // namespace collage
