// Correctly rounded roots and quotients. The ordinary forms are for operands with which nothing in them under- or
// overflows. On CUDA they are then the steps that nvcc itself takes, without its test and branch for other operands.
#pragma once

#include "lanes.h"

namespace collage {
namespace {

#ifdef __CUDACC__
COLLAGE_INLINE float rough_reciprocal(float x) {
    asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}

COLLAGE_INLINE float rough_reciprocal_root(float x) {
    asm("rsqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}
#endif

// The tests' simulated device brings its own two rough functions.
COLLAGE_INLINE Float ordinary_root(Float x) {
#ifdef COLLAGE_GPU
    const float reciprocal = rough_reciprocal_root(x), guess = x * reciprocal;
    return fmaf(fmaf(-guess, guess, x), 0.5f * reciprocal, guess);
#else
    return square_root(x);
#endif
}

template <bool kOrdinary>
COLLAGE_INLINE Float quotient(Float x, Float divisor) {
#ifdef COLLAGE_GPU
    if constexpr (kOrdinary) {
        const float rough = rough_reciprocal(divisor), reciprocal = fmaf(rough, fmaf(-divisor, rough, 1), rough);
        const float guess = x * reciprocal;
        return fmaf(reciprocal, fmaf(-divisor, guess, x), guess);
    }
#endif
    return x / divisor;
}

}  // namespace
}  // namespace collage
