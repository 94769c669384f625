#if defined(__x86_64__)
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "cpu_kernels.h"

// Only what follows may use these instructions; the shared headers above may not.
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512bw"))), apply_to = function)
#else
// cpu_avx2.cpp explains the tuning.
#pragma GCC target("avx512f,avx512dq,avx512bw,tune=amdfam10")
#endif

#define COLLAGE_LANES 16
#include "cpu_loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const collage::CpuKernels collage::kAvx512 = kernels_named("avx512");
#endif
