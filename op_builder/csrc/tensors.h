// Checks torch tensors and turns them into spans. Both bindings use it; no kernel does.
#pragma once

#include <ATen/core/Tensor.h>
#include <pybind11/stl.h>
#include <torch/csrc/utils/pybind.h>

#include <algorithm>
#include <array>
#include <optional>
#include <string>
#include <vector>

#include "span.h"

namespace collage {

using Tensors = std::vector<at::Tensor>;

// A row of Batch.segments.
struct Segment {
    int64_t size, rng_offset, in_metrics;
};

struct Call {
    Step step;  // without its sums, which each device gathers in its own way
    std::vector<Span> spans;
    at::Device device;
    std::optional<at::Tensor> sums;
};

inline void check_tensor(const at::Tensor& tensor, const char* name, at::ScalarType dtype, at::Device device) {
    TORCH_CHECK(tensor.scalar_type() == dtype, "collage: ", name, " must be ", dtype, ", not ", tensor.scalar_type());
    TORCH_CHECK(tensor.device() == device, "collage: ", name, " must be on ", device, ", not ", tensor.device());
    TORCH_CHECK(tensor.layout() == at::kStrided && tensor.is_contiguous(), "collage: ", name,
                " must be dense and contiguous");
    TORCH_CHECK(tensor.numel() == 0 || tensor.data_ptr(), "collage: ", name, " has no memory of its own");
}

inline Format grad_format(const at::Tensor& grad) {
    if (grad.scalar_type() == at::kBFloat16) return Format::kBf16;
    if (grad.scalar_type() == at::kHalf) return Format::kFp16;
    TORCH_CHECK(grad.scalar_type() == at::kFloat, "collage: a gradient must be BFloat16, Half or Float, not ",
                grad.scalar_type());
    return Format::kFp32;
}

inline Format stored_format(const Tensors& values, const Tensors& deltas = {}) {
    const auto dtype = [](const Tensors& list) {
        return list.empty() ? at::ScalarType::Undefined : list[0].scalar_type();
    };
    const auto is = [&](at::ScalarType value, at::ScalarType delta = at::ScalarType::Undefined) {
        return dtype(values) == value && dtype(deltas) == delta;
    };
    if (is(at::ScalarType::Undefined)) return Format::kAbsent;
    if (is(at::kBFloat16)) return Format::kBf16;
    if (is(at::kFloat)) return Format::kFp32;
    if (is(at::kBFloat16, at::kBFloat16)) return Format::kBf16Pair;
    if (is(at::kHalf, at::kBFloat16)) return Format::kFp16Pair;
    if (is(at::kBFloat16, at::kShort)) return Format::kBf16Remainder;
    if (is(at::kBFloat16, at::kChar)) return Format::kBf16Byte;
    if (is(at::kByte)) return Format::kCode8;
    if (is(at::kShort)) return Format::kCode16;
    TORCH_CHECK(false, "collage: no format stores a value in ", dtype(values), " with a δ in ", dtype(deltas));
}

inline Formats formats_of(const std::array<Tensors, kGrad>& stored, const at::Tensor& grad, bool stochastic,
                          bool compact, Algorithm algorithm) {
    using F = Format;
    Formats f{stored_format(stored[kWeight], stored[kWeightDelta]), stored_format(stored[kFirst]),
              stored_format(stored[kSecond], stored[kSecondDelta]), grad_format(grad)};
    const auto among = [](Format format, auto... choices) { return ((format == choices) || ...); };
    if (algorithm == Algorithm::kMuon) {
        TORCH_CHECK(among(f.weight, F::kBf16, F::kFp32, F::kBf16Byte, F::kBf16Remainder) && f.first == F::kAbsent &&
                        f.second == F::kAbsent,
                    "collage: these are not the tensors of Muon");
        return f;
    }
    if (compact) {
        TORCH_CHECK(among(f.weight, F::kBf16, F::kFp32, F::kBf16Byte, F::kBf16Remainder) && f.first == F::kCode8 &&
                        among(f.second, F::kCode8, F::kCode16),
                    "collage: these are not the tensors of a compact mode");
        if (f.weight == F::kBf16) f.weight = F::kBf16Dithered;
        return f;
    }
    TORCH_CHECK(among(f.weight, F::kBf16, F::kFp32, F::kBf16Pair, F::kFp16Pair, F::kBf16Remainder),
                "collage: a weight has the wrong dtype");
    TORCH_CHECK(
        among(f.first, F::kAbsent, F::kBf16, F::kFp32) && among(f.second, F::kAbsent, F::kBf16, F::kFp32, F::kBf16Pair),
        "collage: a moment must be BFloat16 or Float, and its δ BFloat16");
    TORCH_CHECK(!stochastic || f.weight == F::kBf16, "collage: only plain BFloat16 is rounded stochastically");
    if (stochastic) f.weight = F::kBf16Stochastic;
    return f;
}

inline std::vector<Span> grad_spans(const Tensors& grads, at::DeviceType device_type) {
    TORCH_CHECK(!grads.empty(), "collage: no gradients");
    TORCH_CHECK(grads[0].device().type() == device_type, "collage: this kernel runs on ", device_type, ", not on ",
                grads[0].device());
    std::vector<Span> spans;
    spans.reserve(grads.size());
    for (size_t i = 0; i < grads.size(); ++i) {
        check_tensor(grads[i], "a gradient", grads[0].scalar_type(), grads[0].device());
        if (grads[i].numel() == 0) continue;
        Span span{{}, grads[i].numel(), 0, true};
        span.arrays[kGrad] = static_cast<char*>(grads[i].data_ptr());
        spans.push_back(span);
    }
    return spans;
}

// Cuts the gradients' spans at the ends of the segments, and gives each piece its segment's RNG offset.
inline std::vector<Span> cut_at_segments(const std::vector<Span>& spans, int grad_bytes, pybind11::buffer table) {
    const pybind11::buffer_info rows = table.request();
    TORCH_CHECK(rows.ndim == 2 && rows.itemsize == 8 && rows.shape[1] == 3 && rows.strides[1] == 8,
                "collage: the segments must be rows of three int64");
    const Segment *next = static_cast<const Segment*>(rows.ptr), *const end = next + rows.shape[0];
    std::vector<Span> pieces;
    Segment left{};
    for (Span rest : spans)
        while (rest.size > 0) {
            while (left.size <= 0) {
                TORCH_CHECK(next != end, "collage: the segments do not cover the gradients");
                left = *next++;
            }
            Span& piece = pieces.emplace_back(rest);
            piece.size = std::min(rest.size, left.size);
            piece.rng_offset = uint32_t(left.rng_offset), piece.in_metrics = left.in_metrics;
            rest.arrays[kGrad] += piece.size * grad_bytes, rest.size -= piece.size;
            left.rng_offset += piece.size, left.size -= piece.size;
        }
    return pieces;
}

// The gradients, end to end, cover the weights, end to end: one for each, or many pieces for a flat ZeRO shard,
// which therefore never needs a flattened gradient.
inline void point_at(const std::array<Tensors, kGrad>& stored, std::vector<Span>& spans, at::Device device) {
    static const char* const names[kGrad] = {"a weight", "a weight's δ", "a moment", "a moment", "a moment's δ"};
    const Tensors& weights = stored[kWeight];
    for (int slot = 0; slot < kGrad; ++slot)
        TORCH_CHECK(stored[slot].empty() || stored[slot].size() == weights.size(),
                    "collage: the wrong number of tensors for ", names[slot]);

    auto span = spans.begin();
    for (size_t i = 0; i < weights.size(); ++i) {
        const int64_t size = weights[i].numel();
        for (int slot = 0; slot < kGrad; ++slot) {
            if (stored[slot].empty()) continue;
            check_tensor(stored[slot][i], names[slot], stored[slot][0].scalar_type(), device);
            TORCH_CHECK(stored[slot][i].numel() == size, "collage: ", names[slot], " has ", stored[slot][i].numel(),
                        " elements and its weight ", size);
        }
        for (int64_t offset = 0; offset < size; offset += span->size, ++span) {
            TORCH_CHECK(span != spans.end() && offset + span->size <= size,
                        "collage: the gradients do not cover a weight of ", size, " elements exactly");
            for (int slot = 0; slot < kGrad; ++slot)
                if (!stored[slot].empty())
                    span->arrays[slot] =
                        static_cast<char*>(stored[slot][i].data_ptr()) + offset * stored[slot][i].element_size();
        }
    }
    TORCH_CHECK(span == spans.end(), "collage: more gradient elements than weight elements");
}

template <class T = float>
T field(pybind11::handle object, const char* name) { return object.attr(name).cast<T>(); }

inline void read_scalars(Step& step, const std::string& algorithm, pybind11::handle s) {
    step.scalars = {field(s, "step_size"), field(s, "decay"), {}};
    if (algorithm == "AdamW") {
        step.algorithm = Algorithm::kAdamW;
        step.scalars.adamw = {field(s, "beta1"), field(s, "one_minus_beta1"), field(s, "beta2"),
                              field(s, "root_one_minus_beta2"), field(s, "eps")};
    } else if (algorithm == "Muon") {
        step.algorithm = Algorithm::kMuon;
    } else {
        TORCH_CHECK(algorithm == "SGD", "collage: unknown algorithm ", algorithm);
        step.algorithm = Algorithm::kSgd;
        step.scalars.sgd = {field(s, "l2"), field(s, "momentum"), field(s, "one_minus_dampening"),
                            field(s, "from_grad"), field(s, "from_buffer")};
    }
}

// Reads and checks the fields of Batch.kernel_arguments. Needs the GIL. `arguments` keeps the tensors alive.
inline Call checked_call(pybind11::handle arguments, at::DeviceType device_type) {
    const auto list = [&](const char* name) { return field<Tensors>(arguments, name); };
    const std::array<Tensors, kGrad> stored{list("weights"), list("weight_deltas"), list("first_moments"),
                                            list("second_moments"), list("second_moment_deltas")};
    const Tensors grads = list("grads");
    const auto grad_scale = field<std::optional<at::Tensor>>(arguments, "grad_scale");
    const auto sums = field<std::optional<at::Tensor>>(arguments, "sums");
    const auto rng_offset = field<std::optional<uint32_t>>(arguments, "rng_offset");
    const pybind11::object compact = arguments.attr("compact");
    std::vector<Span> spans = grad_spans(grads, device_type);
    if (const pybind11::object segments = arguments.attr("segments"); !segments.is_none())
        spans = cut_at_segments(spans, grads[0].element_size(), segments);
    const at::Device device = grads[0].device();
    Step step{};
    step.rng_offset = rng_offset.value_or(0);
    read_scalars(step, field<std::string>(arguments, "algorithm"), arguments.attr("scalars"));
    step.formats = formats_of(stored, grads[0], rng_offset.has_value(), !compact.is_none(), step.algorithm);
    if (!compact.is_none())
        step.compact = {field(compact, "gain"), field(compact, "gain_times_ratio"), field(compact, "largest_ratio"),
                        field<uint32_t>(compact, "weight_phase"), field<uint32_t>(compact, "root_phase"),
                        field<uint32_t>(compact, "ratio_phase")};
    point_at(stored, spans, device);
    if (grad_scale) {
        check_tensor(*grad_scale, "grad_scale", at::kFloat, device);
        TORCH_CHECK(grad_scale->numel() == 1, "collage: grad_scale must have one element");
        step.grad_scale = static_cast<const float*>(grad_scale->data_ptr());
    }
    if (sums) {
        check_tensor(*sums, "the sums", at::kDouble, device);
        TORCH_CHECK(sums->numel() == kSums, "collage: there must be ", int(kSums), " sums");
    }
    // Lets autograd notice a backward pass through weights that have since changed.
    for (const at::Tensor& weight : stored[kWeight]) weight.unsafeGetTensorImpl()->bump_version();
    return {step, std::move(spans), device, sums};
}

}  // namespace collage
