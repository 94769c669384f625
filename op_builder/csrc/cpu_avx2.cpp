#if defined(__x86_64__)
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "cpu_kernels.h"

// Only what follows may use these instructions; the shared headers above may not.
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c"))), apply_to = function)
#else
// Under most tunings GCC 12 builds each vector constant anew in the loop, in three instructions. This one loads it.
#pragma GCC target("avx2,fma,f16c,tune=amdfam10")
#endif

#define COLLAGE_LANES 8
#include "cpu_loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const collage::CpuKernels collage::kAvx2 = kernels_named("avx2");
#endif
