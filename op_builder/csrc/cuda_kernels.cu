// Thin GPU kernels around element.h. For ROCm, torch's hipify translates the names of CUDA's runtime.
#include "cuda_kernels.h"

#include <cuda_fp16.h>
#ifdef __NVCC__
#include <cuda_bf16.h>
#endif

#include <algorithm>
#include <vector>

#define COLLAGE_LANES 1
#include "stream.h"

// Spares each thread its own copy of a kernel argument. CUDA 12 still builds for GPUs that are too old for that.
#if !defined(__NVCC__) || (defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700)
#define COLLAGE_IN_PLACE
#else
#define COLLAGE_IN_PLACE __grid_constant__
#endif

namespace collage {
namespace {

constexpr int kThreads = 256;
constexpr int kPerThread = 8;  // one 128-bit access to each 16-bit array
constexpr int kTile = kThreads * kPerThread;
constexpr int kNormWindows = 4;  // that a thread of the norm loads before it waits for the first
constexpr int kMaxGrid = 0x7fffffff;
constexpr int kMaxSpan = 1 << 30;  // a longer one is cut, so that a thread counts in 32 bits

// Many tensors per launch, described within the 4 KiB that every GPU allows for kernel arguments.
struct Batch {
    static constexpr int kCapacity = 48;
    Span spans[kCapacity];
    int first_tile[kCapacity + 1];
    int8_t lead[kCapacity];        // elements between the previous 16-byte boundary and the span's start
    uint32_t fast_end[kCapacity];  // windows that start before this element may take the fast path
    int count;
};
static_assert(sizeof(Batch) + sizeof(Step) <= 4096);

__host__ __device__ constexpr int alignment(int bytes) { return bytes == 1 ? 8 : 16; }

// A thread's eight elements start at `first`. At the edges of a span, some of them do not exist.
struct Window {
    int span, first, left;

    COLLAGE_INLINE bool has(int index) const { return first >= -index && left > index; }

    COLLAGE_INLINE char* start(char* array, int bytes) const { return array + int64_t(first) * bytes; }

    COLLAGE_INLINE bool whole_and_aligned(char* array, int bytes) const {
        const uintptr_t address = reinterpret_cast<uintptr_t>(start(array, bytes));
        return first >= 0 && left >= kPerThread && address % alignment(bytes) == 0;
    }
};

template <int kTileSize = kTile>
COLLAGE_INLINE Window window_of(const Batch& batch, int tile) {
    int low = 0, high = batch.count;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (batch.first_tile[middle] <= tile) low = middle;
        else high = middle;
    }
    const int first = (tile - batch.first_tile[low]) * kTileSize + int(threadIdx.x) * kPerThread - batch.lead[low];
    return {low, first, int(batch.spans[low].size) - first};
}

// One array's window, in registers. The block at element i starts at words[i] whatever the element's size, so every
// index is a constant once the loops are unrolled.
struct Registers {
    uint32_t words[kPerThread] = {};

    COLLAGE_INLINE char* block(int index) { return reinterpret_cast<char*>(&words[index]); }

    COLLAGE_INLINE void load_whole(const char* from, int bytes) {
        if (bytes == 1) {
            const uint2 a = *reinterpret_cast<const uint2*>(from);
            words[0] = __byte_perm(a.x, 0, 0x4140), words[2] = __byte_perm(a.x, 0, 0x4342);
            words[4] = __byte_perm(a.y, 0, 0x4140), words[6] = __byte_perm(a.y, 0, 0x4342);
        } else if (bytes == 2) {
            const uint4 a = *reinterpret_cast<const uint4*>(from);
            words[0] = a.x, words[2] = a.y, words[4] = a.z, words[6] = a.w;
        } else if (bytes == 4) {
            const uint4 a = reinterpret_cast<const uint4*>(from)[0], b = reinterpret_cast<const uint4*>(from)[1];
            words[0] = a.x, words[1] = a.y, words[2] = a.z, words[3] = a.w;
            words[4] = b.x, words[5] = b.y, words[6] = b.z, words[7] = b.w;
        }
    }

    COLLAGE_INLINE void store_whole(char* to, int bytes) const {
        uint4* const wide = reinterpret_cast<uint4*>(to);
        if (bytes == 1) {
            *reinterpret_cast<uint2*>(to) = {__byte_perm(words[0], words[2], 0x6420),
                                             __byte_perm(words[4], words[6], 0x6420)};
        } else if (bytes == 2) {
            wide[0] = {words[0], words[2], words[4], words[6]};
        } else if (bytes == 4) {
            wide[0] = {words[0], words[1], words[2], words[3]};
            wide[1] = {words[4], words[5], words[6], words[7]};
        }
    }

    COLLAGE_INLINE void load(char* array, int bytes, const Window& w) {
        if (bytes == 0) return;
        if (w.whole_and_aligned(array, bytes)) return load_whole(w.start(array, bytes), bytes);
        COLLAGE_UNROLL
        for (int i = 0; i < kPerThread; ++i) {
            if (!w.has(i)) continue;
            if (bytes == 4) words[i] = reinterpret_cast<const uint32_t*>(array)[w.first + i];
            else if (bytes == 1) words[i & ~1] |= uint32_t(uint8_t(array[w.first + i])) << (i % 2 * 16);
            else words[i & ~1] |= uint32_t(reinterpret_cast<const uint16_t*>(array)[w.first + i]) << (i % 2 * 16);
        }
    }

    COLLAGE_INLINE void store(char* array, int bytes, const Window& w) const {
        if (bytes == 0) return;
        if (w.whole_and_aligned(array, bytes)) return store_whole(w.start(array, bytes), bytes);
        COLLAGE_UNROLL
        for (int i = 0; i < kPerThread; ++i) {
            if (!w.has(i)) continue;
            if (bytes == 4) reinterpret_cast<uint32_t*>(array)[w.first + i] = words[i];
            else if (bytes == 1) array[w.first + i] = char(words[i & ~1] >> (i % 2 * 16));
            else reinterpret_cast<uint16_t*>(array)[w.first + i] = uint16_t(words[i & ~1] >> (i % 2 * 16));
        }
    }
};

// Runs this phase on one block, and then the later phases.
template <bool kFast, int kPhase = 0, class Operation>
COLLAGE_INLINE RangeFlags run_phases(Operation& operation, Addresses at, typename Operation::Carried& carried,
                                     uint32_t rng_offset) {
    const RangeFlags flags = operation.template run<kFast>(Phase<kPhase>{}, at, carried, rng_offset);
    if constexpr (kPhase + 1 < Operation::kPhases)
        return flags | run_phases<kFast, kPhase + 1>(operation, at, carried, rng_offset);
    return flags;
}

template <bool kFast, class Operation>
COLLAGE_INLINE RangeFlags update_registers(Operation& operation, Registers (&held)[kSlots], uint32_t rng_offset) {
    RangeFlags flags{};
    COLLAGE_UNROLL
    for (int index = 0; index < kPerThread; index += kBlock) {
        char* at[kSlots];
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot) at[slot] = held[slot].block(index);
        typename Operation::Carried carried;
        flags = flags | run_phases<kFast>(operation, at, carried, rng_offset + index);
    }
    return flags;
}

// The fast path, for a whole window whose stored arrays are aligned. The gradient may lie anywhere, since its buffer is
// not ds-collage's. If a value is out of range, this writes nothing and returns false.
template <class Operation>
COLLAGE_INLINE bool update_fast(Operation& operation, const Span& span, const Window& window, uint32_t rng_offset) {
    const auto& storage = operation.storage;
    Registers held[kSlots];
    COLLAGE_UNROLL
    for (int slot = 0; slot < kGrad; ++slot)
        held[slot].load_whole(window.start(span.arrays[slot], storage.bytes(slot)), storage.bytes(slot));
    held[kGrad].load(span.arrays[kGrad], storage.bytes(kGrad), window);
    if (COLLAGE_RARELY(out_of_range(update_registers<true>(operation, held, rng_offset)))) return false;
    COLLAGE_UNROLL
    for (int slot = 0; slot < kGrad; ++slot)
        held[slot].store_whole(window.start(span.arrays[slot], storage.bytes(slot)), storage.bytes(slot));
    return true;
}

template <class Operation>
COLLAGE_INLINE void update_window(const Batch& batch, const Window& window, const Step& step) {
    const Span& span = batch.spans[window.span];
    Operation operation(step);
    const uint32_t rng_offset = span.rng_offset + step.rng_offset + uint32_t(window.first);
    if constexpr (!Operation::Measured::kOn)
        if (uint32_t(window.first) < batch.fast_end[window.span] && update_fast(operation, span, window, rng_offset))
            return;
    if (window.left <= 0) return;
    Registers held[kSlots];
    COLLAGE_UNROLL
    for (int slot = 0; slot < kSlots; ++slot) held[slot].load(span.arrays[slot], operation.storage.bytes(slot), window);
    update_registers<false>(operation, held, rng_offset);
    COLLAGE_UNROLL
    for (int slot = 0; slot < kGrad; ++slot) held[slot].store(span.arrays[slot], operation.storage.bytes(slot), window);
    if constexpr (Operation::Measured::kOn)
        if (span.in_metrics)
            operation.measures.flush(step.sums + blockIdx.x * kThreads + threadIdx.x, kCudaMeasuringThreads);
}

// How many thread blocks must fit on a multiprocessor. Left to choose, ptxas spills a register to fit one more.
template <class Operation>
constexpr int kLeastBlocks = decltype(Operation::storage)::kFixed ? 4 : 2;

// A thread block updates one tile. With metrics it loops, since the grid is then only as large as the array of sums.
template <class Operation>
__global__ void __launch_bounds__(kThreads, kLeastBlocks<Operation>)
    update_kernel(const COLLAGE_IN_PLACE Batch batch, const Step step) {
    int tile = blockIdx.x;
    do {
        update_window<Operation>(batch, window_of(batch, tile), step);
    } while (Operation::Measured::kOn && (tile += gridDim.x) < batch.first_tile[batch.count]);
}

// Many GPUs have few fp64 units, and a conversion would take one too. So x's bits are only moved into two doubles. One
// is 2^-896 x, and the other, with the exponent's leading bits set, is 2^896 x, or infinite or NaN if x is.
COLLAGE_INLINE double add_square(double sum, float x) {
    const int upper = int(to_bits(x)) >> 3, lower = int(to_bits(x) << 29);
    return fma(__hiloint2double(upper & 0x8fffffff, lower), __hiloint2double(upper | 0x70000000, lower), sum);
}

template <class Grad>
__global__ void __launch_bounds__(kThreads) sum_of_squares_kernel(const COLLAGE_IN_PLACE Batch batch, double* sums) {
    double sum = 0;
    for (int tile = blockIdx.x; tile < batch.first_tile[batch.count]; tile += gridDim.x) {
        const Window w = window_of<kNormWindows * kTile>(batch, tile);
        char* const grad = batch.spans[w.span].arrays[kGrad];
        Registers held[kNormWindows];
        COLLAGE_UNROLL
        for (int i = 0; i < kNormWindows; ++i)
            held[i].load(grad, Grad{}.value_bytes(), {0, w.first + i * kTile, w.left - i * kTile});
        COLLAGE_UNROLL
        for (int index = 0; index < kNormWindows * kPerThread; index += kBlock) {
            const Block x = Grad{}.load({held[index / kPerThread].block(index % kPerThread)});
            sum = add_square(add_square(sum, x.even), x.odd);
        }
    }
    sums[blockIdx.x * kThreads + threadIdx.x] += sum;
}

struct Tiling {
    Formats formats;
    int tile_size, max_grid;
    bool has_fast_path;
};

// Counts the arrays that are not aligned if windows start `lead` elements before the span.
int misaligned_arrays(const Span& span, Formats formats, int lead, int slots) {
    int count = 0;
    for (int slot = 0; slot < slots; ++slot)
        if (const int bytes = bytes_in(formats, slot))
            count += (reinterpret_cast<uintptr_t>(span.arrays[slot]) - lead * bytes) % alignment(bytes) != 0;
    return count;
}

// Places the windows so that most arrays are aligned, the stored ones first of all.
int best_lead(const Span& span, Formats formats) {
    int best = 0, least = 2 * kSlots;
    for (int lead = 0; lead < kPerThread && least > 0; ++lead) {
        const int cost = misaligned_arrays(span, formats, lead, kGrad) + misaligned_arrays(span, formats, lead, kSlots);
        if (cost < least) best = lead, least = cost;
    }
    return best;
}

std::vector<Span> cut_to_32_bits(const Span* spans, int64_t count, Formats formats) {
    std::vector<Span> parts;
    for (const Span* span = spans; span < spans + count; ++span)
        for (int64_t first = 0; first < span->size; first += kMaxSpan) {
            Span& part = parts.emplace_back(*span);
            for (int slot = 0; slot < kSlots; ++slot) part.arrays[slot] += first * bytes_in(formats, slot);
            part.size = std::min<int64_t>(span->size - first, kMaxSpan), part.rng_offset += uint32_t(first);
        }
    return parts;
}

template <class Argument>
cudaError_t launch(void (*kernel)(Batch, Argument), const Span* spans, int64_t count, Tiling tiling, Argument argument,
                   cudaStream_t stream) {
    const std::vector<Span> parts = cut_to_32_bits(spans, count, tiling.formats);
    for (size_t next = 0; next < parts.size();) {
        Batch batch{};
        for (int& i = batch.count; next < parts.size() && i < Batch::kCapacity; ++next, ++i) {
            const Span& span = batch.spans[i] = parts[next];
            const int lead = batch.lead[i] = int8_t(best_lead(span, tiling.formats));
            const bool fast = tiling.has_fast_path && !misaligned_arrays(span, tiling.formats, lead, kGrad);
            batch.fast_end[i] = fast && span.size >= kPerThread ? span.size - kPerThread + 1 : 0;
            const int tiles = (lead + span.size + tiling.tile_size - 1) / tiling.tile_size;
            batch.first_tile[i + 1] = batch.first_tile[i] + tiles;
        }
        const dim3 grid(std::min(batch.first_tile[batch.count], tiling.max_grid));
        void* arguments[] = {&batch, &argument};
        const cudaError_t error =
            cudaLaunchKernel(reinterpret_cast<const void*>(kernel), grid, dim3(kThreads), arguments, 0, stream);
        if (error != cudaSuccess) return error;
    }
    return cudaSuccess;
}

template <class Operation>
cudaError_t launch_operation(const Span* spans, int64_t count, const Step& step, cudaStream_t stream) {
    const int max_grid = Operation::Measured::kOn ? kCudaMeasuringThreads / kThreads : kMaxGrid;
    const bool huge_eps = step.algorithm == Algorithm::kAdamW && step.scalars.adamw.eps > kLargestFastEps;
    return launch(update_kernel<Operation>, spans, count, {step.formats, kTile, max_grid, !huge_eps}, step, stream);
}

}  // namespace

cudaError_t launch_update(const Span* spans, int64_t count, const Step& step, cudaStream_t stream) {
    return with_update(step,
                       [&]<class Chosen>(Chosen*) { return launch_operation<Chosen>(spans, count, step, stream); });
}

cudaError_t launch_stream(const Span* spans, int64_t count, const Step& step, cudaStream_t stream) {
    return with_stream(step,
                       [&]<class Chosen>(Chosen*) { return launch_operation<Chosen>(spans, count, step, stream); });
}

cudaError_t launch_sum_of_squares(const Span* spans, int64_t count, Format format, double* partial_sums,
                                  cudaStream_t stream) {
    return with_grad_format(format, [&]<class Grad>(Grad) {
        const Tiling tiling{{.grad = format}, kNormWindows * kTile, kCudaPartialSums / kThreads, false};
        return launch(sum_of_squares_kernel<Grad>, spans, count, tiling, partial_sums, stream);
    });
}

}  // namespace collage
