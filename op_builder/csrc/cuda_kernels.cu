// Thin CUDA kernels around element.h. Plain C++ syntax throughout, so the tests can run this file on the host.
#include "cuda_kernels.h"

#define COLLAGE_LANES 1
#include "element.h"

namespace collage {
namespace {

constexpr int kThreads = 256;
constexpr int kPerThread = 8;  // one 128-bit access to each 16-bit array
constexpr int kTile = kThreads * kPerThread;
constexpr int kMaxGrid = 0x7fffffff;

// Many tensors per launch, described within the 4 KiB that every GPU allows for kernel arguments.
struct Batch {
    static constexpr int kCapacity = 56;
    Span spans[kCapacity];
    int64_t first_tile[kCapacity + 1];
    int8_t lead[kCapacity];  // elements between the previous 16-byte boundary and the span's start
    int count;
};
static_assert(sizeof(Batch) + sizeof(AdamWStep) <= 4096);

// A thread's eight elements start at `first`. At the edges of a span, only [from, to) of them exist.
struct Window {
    int span;
    int64_t first;
    int from, to;
};

COLLAGE_INLINE Window window_of(const Batch& batch, int64_t tile) {
    int low = 0, high = batch.count;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (batch.first_tile[middle] <= tile) low = middle;
        else high = middle;
    }
    const int64_t first = (tile - batch.first_tile[low]) * kTile + int(threadIdx.x) * kPerThread - batch.lead[low];
    const int64_t left = batch.spans[low].size - first;
    return {low, first, first < 0 ? int(-first) : 0, left < kPerThread ? int(left) : kPerThread};
}

// One array's window, in registers: every index into `words` is a constant once the loops are unrolled.
struct Registers {
    uint32_t words[kPerThread];

    static COLLAGE_INLINE bool whole_and_aligned(const char* array, int bytes, const Window& w) {
        return w.to - w.from == kPerThread && (reinterpret_cast<uintptr_t>(array) + w.first * bytes) % 16 == 0;
    }

    COLLAGE_INLINE char* element(int index, int bytes) { return reinterpret_cast<char*>(words) + index * bytes; }

    COLLAGE_INLINE void load(const char* array, int bytes, const Window& w) {
        if (whole_and_aligned(array, bytes, w)) {
            COLLAGE_UNROLL
            for (int i = 0; i < bytes / 2; ++i) {
                const uint4 v = reinterpret_cast<const uint4*>(array + w.first * bytes)[i];
                words[4 * i] = v.x, words[4 * i + 1] = v.y, words[4 * i + 2] = v.z, words[4 * i + 3] = v.w;
            }
            return;
        }
        COLLAGE_UNROLL
        for (int i = 0; i < kPerThread; ++i) words[i] = 0;
        COLLAGE_UNROLL
        for (int i = 0; i < kPerThread; ++i) {
            if (i < w.from || i >= w.to) continue;
            if (bytes == 4) words[i] = reinterpret_cast<const uint32_t*>(array)[w.first + i];
            else words[i / 2] |= uint32_t(reinterpret_cast<const uint16_t*>(array)[w.first + i]) << (i % 2 * 16);
        }
    }

    COLLAGE_INLINE void store(char* array, int bytes, const Window& w) const {
        if (whole_and_aligned(array, bytes, w)) {
            COLLAGE_UNROLL
            for (int i = 0; i < bytes / 2; ++i)
                reinterpret_cast<uint4*>(array + w.first * bytes)[i] = {words[4 * i], words[4 * i + 1],
                                                                        words[4 * i + 2], words[4 * i + 3]};
            return;
        }
        COLLAGE_UNROLL
        for (int i = 0; i < kPerThread; ++i) {
            if (i < w.from || i >= w.to) continue;
            if (bytes == 4) reinterpret_cast<uint32_t*>(array)[w.first + i] = words[i];
            else reinterpret_cast<uint16_t*>(array)[w.first + i] = uint16_t(words[i / 2] >> (i % 2 * 16));
        }
    }
};

template <class S, template <class> class Operation>
__global__ void __launch_bounds__(kThreads) update_kernel(const __grid_constant__ Batch batch, const AdamWStep step) {
    const Window window = window_of(batch, blockIdx.x);
    if (window.to <= window.from) return;
    const Span& span = batch.spans[window.span];
    const Operation<S> operation(step);

    Registers held[kSlots];
    COLLAGE_UNROLL
    for (int slot = 0; slot < kSlots; ++slot)
        if (S::bytes(slot)) held[slot].load(span.arrays[slot], S::bytes(slot), window);
    COLLAGE_UNROLL
    for (int index = 0; index < kPerThread; index += kBlock) {
        char* at[kSlots];
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot) at[slot] = held[slot].element(index, S::bytes(slot));
        operation.weights(at, operation.moments(at));
    }
    COLLAGE_UNROLL
    for (int slot = 0; slot < kGrad; ++slot)
        if (S::bytes(slot)) held[slot].store(span.arrays[slot], S::bytes(slot), window);
}

template <class Grad>
__global__ void __launch_bounds__(kThreads) sum_of_squares_kernel(const __grid_constant__ Batch batch, double* sums) {
    double sum = 0;
    for (int64_t tile = blockIdx.x; tile < batch.first_tile[batch.count]; tile += gridDim.x) {
        const Window window = window_of(batch, tile);
        if (window.to <= window.from) continue;
        Registers held;
        held.load(batch.spans[window.span].arrays[kGrad], Grad::kValueBytes, window);
        COLLAGE_UNROLL
        for (int index = 0; index < kPerThread; index += kBlock) {
            const Block x = Grad::load(held.element(index, Grad::kValueBytes));
            sum += double(x.even) * double(x.even) + double(x.odd) * double(x.odd);
        }
    }
    sums[blockIdx.x * kThreads + threadIdx.x] += sum;
}

// Windows are placed so that the array in `anchor` is aligned. Arrays at the same offset then are too.
struct Tiling {
    Slot anchor;
    int anchor_bytes;
    int max_grid;
};

template <class Kernel, class Argument>
cudaError_t launch(Kernel kernel, const Span* spans, int64_t count, Tiling tiling, Argument argument,
                   cudaStream_t stream) {
    for (int64_t next = 0; next < count;) {
        Batch batch{};
        for (; next < count && batch.count < Batch::kCapacity; ++next, ++batch.count) {
            const Span& span = batch.spans[batch.count] = spans[next];
            const int lead = reinterpret_cast<uintptr_t>(span.arrays[tiling.anchor]) % 16 / tiling.anchor_bytes;
            batch.lead[batch.count] = int8_t(lead);
            batch.first_tile[batch.count + 1] = batch.first_tile[batch.count] + (lead + span.size + kTile - 1) / kTile;
        }
        const int64_t tiles = batch.first_tile[batch.count];
        if (tiles > kMaxGrid) return cudaErrorInvalidConfiguration;  // 4 trillion elements
        cudaLaunchConfig_t config{};
        config.gridDim = dim3(unsigned(tiles < tiling.max_grid ? tiles : tiling.max_grid));
        config.blockDim = dim3(kThreads);
        config.stream = stream;
        const cudaError_t error = cudaLaunchKernelEx(&config, kernel, batch, argument);
        if (error != cudaSuccess) return error;
    }
    return cudaSuccess;
}

template <template <class> class Operation>
cudaError_t launch_update(const Span* spans, int64_t count, const AdamWStep& step, cudaStream_t stream) {
    return with_storage(step, [&](auto storage) {
        using S = decltype(storage);
        return launch(update_kernel<S, Operation>, spans, count, {kExpAvg, S::bytes(kExpAvg), kMaxGrid}, step, stream);
    });
}

}  // namespace

cudaError_t launch_adamw(const Span* spans, int64_t count, const AdamWStep& step, cudaStream_t stream) {
    return launch_update<AdamWBlock>(spans, count, step, stream);
}

cudaError_t launch_stream(const Span* spans, int64_t count, const AdamWStep& step, cudaStream_t stream) {
    return launch_update<StreamBlock>(spans, count, step, stream);
}

cudaError_t launch_sum_of_squares(const Span* spans, int64_t count, GradType type, double* partial_sums,
                                  cudaStream_t stream) {
    return with_grad_format(type, [&](auto format) {
        using Grad = decltype(format);
        const Tiling tiling{kGrad, Grad::kValueBytes, kCudaPartialSums / kThreads};
        return launch(sum_of_squares_kernel<Grad>, spans, count, tiling, partial_sums, stream);
    });
}

}  // namespace collage
