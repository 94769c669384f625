// One set of single-threaded loops per instruction set. All are in every build; the processor picks at run time.
#pragma once

#include "span.h"

namespace collage {

struct CpuKernels {
    const char* name;
    void (*update)(const Span& span, int64_t begin, int64_t end, const Step& step);
    double (*sum_of_squares)(char* grad, int64_t size, Format format);
    // Reads and writes what update does and computes nothing: the benchmark's limit.
    void (*stream)(const Span& span, int64_t begin, int64_t end, const Step& step);
};

extern const CpuKernels kAvx512, kAvx2, kNeon, kPortable;

// Fastest first. Returns how many of them this processor can run.
inline int supported_cpu_kernels(const CpuKernels* (&found)[3]) {
    int count = 0;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw")) found[count++] = &kAvx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))  // those have F16C too
        found[count++] = &kAvx2;
#elif defined(__aarch64__)
    found[count++] = &kNeon;
#endif
    found[count++] = &kPortable;
    return count;
}

}  // namespace collage
