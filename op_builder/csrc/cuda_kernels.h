// Launchers of the CUDA kernels. They queue work on `stream` and return the first launch error without waiting.
#pragma once

#include <cuda_runtime.h>

#include "span.h"

namespace collage {

// Each thread of a fixed grid owns one running sum: no atomics, so the total is the same on every run.
constexpr int kCudaPartialSums = 1024 * 256;
constexpr int kCudaMeasuringThreads = 512 * 256;

// step.sums is null, or has the shape [kSums][kCudaMeasuringThreads].
cudaError_t launch_update(const Span* spans, int64_t count, const Step& step, cudaStream_t stream);

// Reads and writes what launch_update does and computes nothing: the benchmark's limit.
cudaError_t launch_stream(const Span* spans, int64_t count, const Step& step, cudaStream_t stream);

// Adds the squares of the spans' gradients to partial_sums[kCudaPartialSums].
cudaError_t launch_sum_of_squares(const Span* spans, int64_t count, Format format, double* partial_sums,
                                  cudaStream_t stream);

}  // namespace collage
