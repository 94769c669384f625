// What the bindings hand to a kernel: raw arrays and scalars, free of torch and of any instruction set.
#pragma once

#include <cstdint>

namespace collage {

// AdamW has both moments. SGD keeps its momentum where AdamW has the second, which may have a δ. Muon's kernel has
// no moment, and gets its direction in the gradient's place.
enum Slot { kWeight, kWeightDelta, kFirst, kSecond, kSecondDelta, kGrad, kSlots };

// formats.h or compact.h has a struct for each.
enum class Format : uint8_t {
    kAbsent, kBf16, kFp16, kFp32, kBf16Pair, kFp16Pair, kBf16Remainder, kBf16Stochastic,
    kBf16Byte, kBf16Dithered, kCode8, kCode16,  // of the compact modes
};

struct Formats {
    Format weight, first, second, grad;
};

// Returns a slot's bytes per element, for the host. A kernel asks its Storage, which knows at compile time.
constexpr int bytes_in(Formats formats, int slot) {
    const Format format = slot <= kWeightDelta ? formats.weight
                          : slot == kFirst     ? formats.first
                          : slot == kGrad      ? formats.grad
                                               : formats.second;
    if (slot != kWeightDelta && slot != kSecondDelta)
        return format == Format::kAbsent ? 0 : format == Format::kCode8 ? 1 : format == Format::kFp32 ? 4 : 2;
    if (format == Format::kBf16Byte) return 1;
    return format == Format::kBf16Pair || format == Format::kFp16Pair || format == Format::kBf16Remainder ? 2 : 0;
}

// Consecutive elements of one parameter. A slot that the formats lack is null.
struct Span {
    char* arrays[kSlots];
    int64_t size;
    uint32_t rng_offset;  // of its first element, for stochastic rounding
    bool in_metrics;      // false for padding and for a replica that another rank counts
};

enum class Algorithm : uint8_t { kAdamW, kSgd, kMuon };

// Prepared in double on the host, with both bias corrections folded into step_size and eps.
struct AdamWScalars {
    float beta1, one_minus_beta1, beta2, root_one_minus_beta2, eps;
};

struct SgdScalars {
    float l2, momentum, one_minus_dampening, from_grad, from_buffer;
};

struct Scalars {
    float step_size, decay;
    union {
        AdamWScalars adamw;
        SgdScalars sgd;
    };
};

// ds_collage/optim/batch.py explains these.
struct CompactScalars {
    float gain, gain_times_ratio, largest_ratio;
    uint32_t weight_phase, root_phase, ratio_phase;
};

// The sums behind the metrics. "Visible" is the weight that the model computes with, without its δ.
enum Sum { kWeightSquares, kUpdateSquares, kProjection, kVisibleProjection, kUpdates, kLost, kVisibleLost, kSums };

struct Step {
    Algorithm algorithm;
    Formats formats;
    Scalars scalars;
    uint32_t rng_offset;  // added to each span's
    // Unscaling and clipping in one factor. It stays on the kernel's device, so nobody waits for it. Null means 1.
    const float* grad_scale;
    // Where to add the sums. Null runs a kernel that was compiled without them.
    double* sums;
    CompactScalars compact;
};

}  // namespace collage
