// Correctly rounded roots and quotients. The fast paths are for operands with which no step under- or overflows.
// On NVIDIA's GPUs they are the steps that nvcc itself takes, without its test and branch for other operands.
#pragma once

#include "lanes.h"

namespace collage {
namespace {

template <bool kFast>
COLLAGE_INLINE Float root_of(Float x) {
#ifdef __CUDA_ARCH__
    if constexpr (kFast) {
        float approx;
        asm("rsqrt.approx.ftz.f32 %0, %1;" : "=f"(approx) : "f"(x));
        const float guess = x * approx;
        return fmaf(fmaf(-guess, guess, x), 0.5f * approx, guess);
    }
#endif
    return square_root(x);
}

template <bool kFast>
COLLAGE_INLINE Float reciprocal(Float x) {
#ifdef __CUDA_ARCH__
    if constexpr (kFast) {
        float approx;
        asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(approx) : "f"(x));
        return fmaf(approx, fmaf(-x, approx, 1), approx);
    }
#endif
    return 1 / x;
}

template <bool kFast>
COLLAGE_INLINE Float quotient(Float x, Float divisor) {
#ifdef __CUDA_ARCH__
    if constexpr (kFast) {
        const float inverse = reciprocal<true>(divisor), guess = x * inverse;
        return fmaf(inverse, fmaf(-divisor, guess, x), guess);
    }
#endif
    return x / divisor;
}

// Above this, AdamW's ε could make a quotient subnormal, so a GPU takes the slow path.
constexpr float kLargestFastEps = 0x1p16f;

}  // namespace
}  // namespace collage
