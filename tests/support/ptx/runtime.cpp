// The real CUDA bindings, made to take host tensors, and a CUDA runtime that hands each launch to Python.
#include <ATen/ops/zeros.h>
#include <cuda_runtime.h>

#include <map>

#include "tensors.h"

namespace c10::cuda {
struct CUDAGuard {
    explicit CUDAGuard(Device) {}
};
inline cudaStream_t getCurrentCUDAStream() { return nullptr; }
}  // namespace c10::cuda

#define C10_CUDA_CHECK(call) TORCH_CHECK((call) == cudaSuccess, "a launch failed")
#define kCUDA kCPU
#include "cuda_bindings.cpp"

static auto& kernel_names() {
    static std::map<const void*, const char*> names;
    return names;
}

extern "C" {
bool (*run_kernel)(const char* name, unsigned grid_size, unsigned block_size, void** arguments);

cudaError_t cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments, size_t, cudaStream_t) {
    return run_kernel(kernel_names().at(kernel), grid.x, block.x, arguments) ? cudaSuccess : cudaErrorLaunchFailure;
}

// What nvcc's host code calls when it is loaded. It refers to a few more functions, which are never called.
void __cudaRegisterFunction(void**, const char* kernel, char*, const char* name) { kernel_names()[kernel] = name; }
void** __cudaRegisterFatBinary(void*) { return nullptr; }
void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaPopCallConfiguration() { abort(); }
void __cudaGetKernel() { abort(); }
void __cudaLaunchKernel() { abort(); }
}
