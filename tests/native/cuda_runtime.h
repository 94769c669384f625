// Stands in for CUDA's header, so that cuda_kernels.cu compiles for the host and a launch runs thread by thread.
#pragma once

#include <cmath>
#include <cstdint>

#define __global__
#define __grid_constant__
#define __launch_bounds__(threads)
#define COLLAGE_SIMULATED_DEVICE

// The device's instructions take a subnormal for zero, and give zero for one.
inline float flushed(float x) { return std::fpclassify(x) == FP_SUBNORMAL ? std::copysign(0.f, x) : x; }
inline float approx_reciprocal(float x) { return flushed(1 / flushed(x)); }
inline float approx_rsqrt(float x) { return 1 / std::sqrt(double(flushed(x))); }

// Each of the selector's four digits picks one of the eight bytes.
inline uint32_t __byte_perm(uint32_t low, uint32_t high, uint32_t selector) {
    const uint64_t bytes = uint64_t(high) << 32 | low;
    uint32_t picked = 0;
    for (int i = 0; i < 4; ++i) picked |= uint32_t(bytes >> 8 * (selector >> 4 * i & 7) & 0xff) << 8 * i;
    return picked;
}

// The alignment lets the sanitizer catch a 128-bit access that a GPU would fault on.
struct alignas(16) uint4 {
    uint32_t x, y, z, w;
};

struct alignas(8) uint2 {
    uint32_t x, y;
};

struct dim3 {
    unsigned x;
    dim3(unsigned x = 1) : x(x) {}
};

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
using cudaStream_t = void*;

struct cudaLaunchConfig_t {
    dim3 gridDim, blockDim;
    cudaStream_t stream;
};

inline dim3 gridDim, blockIdx, threadIdx;
inline int launches = 0;
// If not 0, only so many blocks at the end of a grid run.
inline unsigned last_blocks_only = 0;

template <class Kernel, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, Kernel kernel, const Arguments&... arguments) {
    if (config->gridDim.x == 0 || config->blockDim.x > 1024) return cudaErrorInvalidConfiguration;
    ++launches;
    gridDim = config->gridDim;
    for (blockIdx.x = last_blocks_only ? gridDim.x - last_blocks_only : 0; blockIdx.x < gridDim.x; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < config->blockDim.x; ++threadIdx.x) kernel(arguments...);
    return cudaSuccess;
}
