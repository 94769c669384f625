// Correctly rounded roots and quotients. The fast paths are for operands with which no step under- or
// overflows. On CUDA they are then the steps that nvcc itself takes, without its test and branch for other operands.
#pragma once

#include "lanes.h"

namespace collage {
namespace {

#ifdef __CUDACC__
COLLAGE_INLINE float approx_reciprocal(float x) {
    asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}

COLLAGE_INLINE float approx_rsqrt(float x) {
    asm("rsqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}
#endif

// The tests' simulated device brings its own two approximations.
COLLAGE_INLINE Float fast_root(Float x) {
#ifdef COLLAGE_GPU
    const float reciprocal = approx_rsqrt(x), guess = x * reciprocal;
    return fmaf(fmaf(-guess, guess, x), 0.5f * reciprocal, guess);
#else
    return square_root(x);
#endif
}

template <bool kFast>
COLLAGE_INLINE Float quotient(Float x, Float divisor) {
#ifdef COLLAGE_GPU
    if constexpr (kFast) {
        const float approx = approx_reciprocal(divisor), reciprocal = fmaf(approx, fmaf(-divisor, approx, 1), approx);
        const float guess = x * reciprocal;
        return fmaf(reciprocal, fmaf(-divisor, guess, x), guess);
    }
#endif
    return x / divisor;
}

}  // namespace
}  // namespace collage
