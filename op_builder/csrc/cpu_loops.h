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
constexpr int kPerHandOn = 8 * kPerTile;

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

// Phase by phase over a few cache lines.
template <class Operation>
__attribute__((noinline)) void update_whole_lines(const Span span, int64_t begin, int64_t end, const Step& step) {
    Operation operation(step);
    const auto& storage = operation.storage;
    const uint32_t counter = span.counter + step.counter;
    Carried carried[kPerTile / kBlock];
    for (int64_t tile = begin; tile < end; tile += kPerTile) {
        const int blocks = (end - tile < kPerTile ? end - tile : kPerTile) / kBlock;
        for (int i = 0; i < blocks; ++i) {
            const Cursor cursor(storage, span, tile + i * kBlock);
            if (i % (kPerLine / kBlock) == 0) cursor.prefetch(storage);
            operation.advance_moments(cursor.at, carried[i]);
        }
        for (int i = 0; i < blocks; ++i) {
            const int64_t index = tile + i * kBlock;
            operation.store_moments(Cursor(storage, span, index).at, carried[i], counter + uint32_t(index));
        }
        for (int i = 0; i < blocks; ++i) operation.descend(Cursor(storage, span, tile + i * kBlock).at, carried[i]);
        for (int i = 0; i < blocks; ++i) {
            const int64_t index = tile + i * kBlock;
            operation.store_weight(Cursor(storage, span, index).at, carried[i], counter + uint32_t(index));
        }
        if constexpr (Operation::Measured::kOn)
            if (span.counted && (tile + kPerTile >= end || (tile + kPerTile - begin) % kPerHandOn == 0))
                operation.measures.hand_on(step.sums, 1);
    }
}

template <class Operation>
void update_loop(const Span& span, int64_t begin, int64_t end, const Step& step) {
    const int64_t tail = (end - begin) % kPerLine;
    if (end - tail > begin) update_whole_lines<Operation>(span, begin, end - tail, step);
    if (tail == 0) return;

    // The tail goes through the same code on a copy, so it cannot round differently. Its zeros add to no sum.
    const auto storage = Operation(step).storage;
    const Cursor real(storage, span, end - tail);
    char memory[kSlots][kPerLine * sizeof(float)] = {};
    Span padded{{}, kPerLine, span.counter + uint32_t(end - tail), span.counted};
    for (int slot = 0; slot < kSlots; ++slot) {
        padded.arrays[slot] = memory[slot];
        if (storage.bytes(slot)) memcpy(memory[slot], real.at[slot], tail * storage.bytes(slot));
    }
    update_whole_lines<Operation>(padded, 0, kPerLine, step);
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
            const Block x = Grad::load({grad + block * kBlock * Grad::kValueBytes});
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
