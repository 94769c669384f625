// Checks torch tensors and turns them into spans. Both bindings use it; no kernel does.
#pragma once

#include <ATen/core/Tensor.h>
#include <pybind11/stl.h>
#include <torch/csrc/utils/pybind.h>

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "span.h"

namespace collage {

using Tensors = std::vector<at::Tensor>;

struct AdamWCall {
    AdamWStep step;
    std::vector<Span> spans;
    at::Device device;
};

inline void check_tensor(const at::Tensor& tensor, const char* name, at::ScalarType dtype, at::Device device) {
    TORCH_CHECK(tensor.scalar_type() == dtype, "collage: ", name, " must be ", dtype, ", not ", tensor.scalar_type());
    TORCH_CHECK(tensor.device() == device, "collage: ", name, " must be on ", device, ", not ", tensor.device());
    TORCH_CHECK(tensor.layout() == at::kStrided && tensor.is_contiguous(), "collage: ", name,
                " must be dense and contiguous");
    TORCH_CHECK(tensor.numel() == 0 || tensor.data_ptr(), "collage: ", name, " has no memory of its own");
}

inline GradType grad_type_of(const at::Tensor& grad) {
    TORCH_CHECK(grad.scalar_type() == at::kBFloat16 || grad.scalar_type() == at::kFloat,
                "collage: a gradient must be BFloat16 or Float, not ", grad.scalar_type());
    return grad.scalar_type() == at::kBFloat16 ? GradType::kBf16 : GradType::kFp32;
}

inline std::vector<Span> grad_spans(const Tensors& grads, at::DeviceType device_type) {
    TORCH_CHECK(!grads.empty(), "collage: no gradients");
    TORCH_CHECK(grads[0].device().type() == device_type, "collage: this kernel runs on ", device_type, ", not on ",
                grads[0].device());
    std::vector<Span> spans;
    spans.reserve(grads.size());
    for (const at::Tensor& grad : grads) {
        check_tensor(grad, "a gradient", grads[0].scalar_type(), grads[0].device());
        if (grad.numel() == 0) continue;
        Span span{{}, grad.numel()};
        span.arrays[kGrad] = static_cast<char*>(grad.data_ptr());
        spans.push_back(span);
    }
    return spans;
}

// `stored` has one list per slot. The gradients, end to end, cover the weights, end to end: one for each,
// or many pieces for a flat ZeRO shard, which therefore never needs a flattened gradient.
inline AdamWCall adamw_call(const std::string& layout, const std::array<Tensors, kGrad>& stored, const Tensors& grads,
                            const std::array<float, 7>& s, const std::optional<at::Tensor>& grad_scale,
                            at::DeviceType device_type) {
    static const char* const names[kGrad] = {"a weight", "param_delta", "exp_avg", "exp_avg_sq", "exp_avg_sq_delta"};
    TORCH_CHECK(layout == "light" || layout == "plus" || layout == "fp32", "collage: unknown layout ", layout);
    const Layout kind = layout == "light" ? Layout::kLight : layout == "plus" ? Layout::kPlus : Layout::kFp32;
    const bool present[kGrad] = {true, kind != Layout::kFp32, true, true, kind == Layout::kPlus};
    const at::ScalarType dtype = kind == Layout::kFp32 ? at::kFloat : at::kBFloat16;
    const int64_t element_bytes = at::elementSize(dtype);

    std::vector<Span> spans = grad_spans(grads, device_type);
    const at::Device device = grads[0].device();
    const Tensors& weights = stored[kWeight];
    for (int slot = 0; slot < kGrad; ++slot)
        TORCH_CHECK(stored[slot].size() == (present[slot] ? weights.size() : 0), "collage: layout ", layout,
                    " got the wrong number of tensors for ", names[slot]);

    auto span = spans.begin();
    for (size_t i = 0; i < weights.size(); ++i) {
        const int64_t size = weights[i].numel();
        for (int slot = 0; slot < kGrad; ++slot) {
            if (!present[slot]) continue;
            check_tensor(stored[slot][i], names[slot], dtype, device);
            TORCH_CHECK(stored[slot][i].numel() == size, "collage: ", names[slot], " has ", stored[slot][i].numel(),
                        " elements and its weight ", size);
        }
        for (int64_t offset = 0; offset < size; offset += span->size, ++span) {
            TORCH_CHECK(span != spans.end() && offset + span->size <= size,
                        "collage: the gradients do not cover a weight of ", size, " elements exactly");
            for (int slot = 0; slot < kGrad; ++slot)
                if (present[slot])
                    span->arrays[slot] = static_cast<char*>(stored[slot][i].data_ptr()) + offset * element_bytes;
        }
    }
    TORCH_CHECK(span == spans.end(), "collage: more gradient elements than weight elements");
    if (grad_scale) {
        check_tensor(*grad_scale, "grad_scale", at::kFloat, device);
        TORCH_CHECK(grad_scale->numel() == 1, "collage: grad_scale must have one element");
    }

    // Lets autograd notice a backward pass through weights that have since changed.
    for (const at::Tensor& weight : weights) weight.unsafeGetTensorImpl()->bump_version();
    const float* scale = grad_scale ? static_cast<const float*>(grad_scale->data_ptr()) : nullptr;
    const AdamWScalars scalars{s[0], s[1], s[2], s[3], s[4], s[5], s[6]};
    return {{kind, grad_type_of(grads[0]), scalars, scale}, std::move(spans), device};
}

}  // namespace collage
