// The CPU loops, compiled once per instruction set by the file that includes them.
#pragma once

#include "cpu_kernels.h"
#include "stream.h"

namespace collage {
namespace {

// On Ice Lake with AVX-512, 9% faster than no prefetch, and level with 2048.
constexpr int kPrefetchBytes = 1024;
constexpr int kPerLine = 32;  // 16-bit elements in a cache line
constexpr int kPerTile = 4 * kPerLine;
constexpr int kPerFlush = 1024;
// Out-of-range values come in runs, such as the rows of an embedding that get no gradient. So after the fast path has
// missed, this many elements go straight to the slow path, and more after several misses in a row.
constexpr int kSlowAfterMiss = 1024, kSlowAfterSeveral = 16384;

struct Cursor {
    char* at[kSlots];

    template <class S>
    COLLAGE_INLINE Cursor(const S& storage, const Span& span, int64_t index) {
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot) at[slot] = span.arrays[slot] + index * storage.bytes(slot);
    }

    template <class S>
    COLLAGE_INLINE void prefetch(const S& storage) const {
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot) {
            if (storage.bytes(slot)) __builtin_prefetch(at[slot] + kPrefetchBytes);
            if (storage.bytes(slot) == 4) __builtin_prefetch(at[slot] + kPrefetchBytes + 64);
        }
    }
};

// What a tile held before the fast path overwrote it.
struct Backup {
    alignas(64) char arrays[kGrad][kPerTile * sizeof(float)];

    template <class S>
    COLLAGE_INLINE void keep(const S& storage, Addresses at, int block, int first_slot, int last_slot) {
        COLLAGE_UNROLL
        for (int slot = first_slot; slot <= last_slot; ++slot) {
            const int bytes = storage.bytes(slot);
            char* const to = arrays[slot] + block * kBlock * bytes;
            if (bytes == 1) memcpy(to, at[slot], kBlock);
            if (bytes >= 2) write(to, read<Bits>(at[slot]));
            if (bytes == 4) write(to + sizeof(Bits), read<Bits>(at[slot] + sizeof(Bits)));
        }
    }

    template <class S>
    COLLAGE_INLINE void restore(const S& storage, Addresses at, int blocks) const {
        for (int slot = 0; slot < kGrad; ++slot)
            if (storage.bytes(slot)) memcpy(at[slot], arrays[slot], blocks * kBlock * storage.bytes(slot));
    }
};

// A few cache lines of each array.
struct Tile {
    const Span& span;
    int64_t first;
    int blocks;
    uint32_t rng_offset;  // of the span's first element
};

// Runs this phase over the whole tile, and then the later phases.
template <bool kFast, int kPhase = 0, class Operation>
COLLAGE_INLINE RangeFlags run_phases(Operation& operation, const Tile& tile, typename Operation::Carried* carried,
                                 Backup& backup) {
    constexpr bool kKeeps = kFast && Operation::kChecksRange, kLast = kPhase == Operation::kPhases - 1;
    const auto& storage = operation.storage;
    RangeFlags flags{};
    for (int i = 0; i < tile.blocks; ++i) {
        const int64_t index = tile.first + i * kBlock;
        const Cursor cursor(storage, tile.span, index);
        if (kPhase == 0 && i % (kPerLine / kBlock) == 0) cursor.prefetch(storage);
        if (kKeeps && kPhase == 0) backup.keep(storage, cursor.at, i, kFirst, kSecondDelta);
        if (kKeeps && kLast) backup.keep(storage, cursor.at, i, kWeight, kWeightDelta);
        flags |= operation.template run<kFast>(Phase<kPhase>{}, cursor.at, carried[i], tile.rng_offset + index);
    }
    if constexpr (!kLast) flags |= run_phases<kFast, kPhase + 1>(operation, tile, carried, backup);
    return flags;
}

// Updates a tile. If the fast path meets a value out of range, restores the tile and returns false.
template <bool kFast, class Operation>
COLLAGE_INLINE bool update_tile(Operation& operation, const Tile& tile) {
    static_assert(!kFast || !Operation::Measured::kOn, "a discarded tile would stay in the sums");
    typename Operation::Carried carried[kPerTile / kBlock];
    Backup backup;
    const RangeFlags flags = run_phases<kFast>(operation, tile, carried, backup);
    if (!kFast || !Operation::kChecksRange || !COLLAGE_RARELY(out_of_range(flags))) return true;
    backup.restore(operation.storage, Cursor(operation.storage, tile.span, tile.first).at, tile.blocks);
    return false;
}

template <class Operation>
__attribute__((noinline)) void update_whole_lines(const Span span, int64_t begin, int64_t end, int64_t slow_until,
                                                  const Step& step) {
    Operation operation(step);
    // Where formats are chosen at run time, the backup costs more than the fast path saves.
    constexpr bool kAlwaysSlow = !decltype(operation.storage)::kFixed;
    const uint32_t rng_offset = span.rng_offset + step.rng_offset;
    [[maybe_unused]] bool missed = false;
    for (int64_t first = begin; first < end; first += kPerTile) {
        const Tile tile{span, first, int(end - first < kPerTile ? end - first : kPerTile) / kBlock, rng_offset};
        if constexpr (!kAlwaysSlow)
            if (first >= slow_until) {
                const int stretch = missed ? kSlowAfterSeveral : kSlowAfterMiss;
                missed = !update_tile<true>(operation, tile);
                if (missed) slow_until = first + stretch;
            }
        if (kAlwaysSlow || first < slow_until) update_tile<false>(operation, tile);
        if constexpr (Operation::Measured::kOn)
            if (span.in_metrics && (first + kPerTile >= end || (first + kPerTile - begin) % kPerFlush == 0))
                operation.measures.flush(step.sums, 1);
    }
}

template <class Operation>
void update_loop(const Span& span, int64_t begin, int64_t end, const Step& step) {
    const int64_t tail = (end - begin) % kPerLine;
    if (end - tail > begin) update_whole_lines<Operation>(span, begin, end - tail, begin, step);
    if (tail == 0) return;

    // The tail goes through the slow path on a copy, padded with zeros. They add to no sum.
    const auto storage = Operation(step).storage;
    const Cursor real(storage, span, end - tail);
    char memory[kSlots][kPerLine * sizeof(float)] = {};
    Span padded{{}, kPerLine, span.rng_offset + uint32_t(end - tail), span.in_metrics};
    for (int slot = 0; slot < kSlots; ++slot) {
        padded.arrays[slot] = memory[slot];
        if (storage.bytes(slot)) memcpy(memory[slot], real.at[slot], tail * storage.bytes(slot));
    }
    update_whole_lines<Operation>(padded, 0, kPerLine, kPerLine, step);
    for (int slot = 0; slot < kGrad; ++slot)
        if (storage.bytes(slot)) memcpy(real.at[slot], memory[slot], tail * storage.bytes(slot));
}

// Element i joins running sum i mod kRunningSums whatever the vector width, so every path adds in the same order.
constexpr int kRunningSums = 32;

// Half of the lanes as doubles. Written out, since GCC takes a generic conversion through the stack on AVX2.
#if COLLAGE_LANES == 16
using Doubles = __m512d;
template <int kHalf>
COLLAGE_INLINE Doubles widen(Float x) { return _mm512_cvtps_pd(_mm512_extractf32x8_ps(x, kHalf)); }
#elif COLLAGE_LANES == 8
using Doubles = __m256d;
template <int kHalf>
COLLAGE_INLINE Doubles widen(Float x) { return _mm256_cvtps_pd(_mm256_extractf128_ps(x, kHalf)); }
#elif COLLAGE_LANES == 4
using Doubles = float64x2_t;
template <int kHalf>
COLLAGE_INLINE Doubles widen(Float x) { return vcvt_f64_f32(kHalf ? vget_high_f32(x) : vget_low_f32(x)); }
#else
using Doubles = double;
#endif

struct SquareSums {
    static constexpr int kPerBlock = kLanes * sizeof(double) / sizeof(Doubles);
    Doubles even[kRunningSums / kBlock][kPerBlock] = {}, odd[kRunningSums / kBlock][kPerBlock] = {};

    static COLLAGE_INLINE void add_squares(Doubles (&sums)[kPerBlock], Float x) {
#if COLLAGE_LANES == 1
        sums[0] += double(x) * double(x);
#else
        const Doubles low = widen<0>(x), high = widen<1>(x);
        sums[0] += low * low, sums[1] += high * high;
#endif
    }

    template <class Grad>
    COLLAGE_INLINE void add(char* grad) {
        COLLAGE_UNROLL
        for (int block = 0; block < kRunningSums / kBlock; ++block) {
            const Block x = Grad::template load<false>({grad + block * kBlock * Grad::kValueBytes});
            add_squares(even[block], x.even);
            add_squares(odd[block], x.odd);
        }
    }

    COLLAGE_INLINE double total() const {
        double sums[kRunningSums], total = 0;
        memcpy(sums, even, sizeof even);
        memcpy(sums + kRunningSums / 2, odd, sizeof odd);
        for (double sum : sums) total += sum;
        return total;
    }
};

template <class Grad>
double sum_of_squares_loop(char* grad, int64_t size) {
    constexpr int kBytes = Grad::kValueBytes;
    SquareSums sums;
    int64_t index = 0;
    for (; index + kRunningSums <= size; index += kRunningSums) {
        __builtin_prefetch(grad + index * kBytes + 2 * kPrefetchBytes);
        sums.add<Grad>(grad + index * kBytes);
    }
    char padded[kRunningSums * kBytes] = {};
    memcpy(padded, grad + index * kBytes, (size - index) * kBytes);
    sums.add<Grad>(padded);
    return sums.total();
}

void run_update(const Span& span, int64_t begin, int64_t end, const Step& step) {
    with_update(step, [&]<class Operation>(Operation*) { update_loop<Operation>(span, begin, end, step); });
}

void run_stream(const Span& span, int64_t begin, int64_t end, const Step& step) {
    with_stream(step, [&]<class Operation>(Operation*) { update_loop<Operation>(span, begin, end, step); });
}

double run_sum_of_squares(char* grad, int64_t size, Format format) {
    return with_grad_format(format, [&]<class Grad>(Grad) { return sum_of_squares_loop<Grad>(grad, size); });
}

constexpr CpuKernels kernels_named(const char* name) { return {name, run_update, run_sum_of_squares, run_stream}; }

}  // namespace
}  // namespace collage
