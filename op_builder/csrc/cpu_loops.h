// The CPU loops, compiled once per instruction set by the file that includes them.
#pragma once

#include "cpu_kernels.h"
#include "element.h"

namespace collage {
namespace {

// On Ice Lake with AVX-512, 9% faster than no prefetch, and level with 2048.
constexpr int kPrefetchBytes = 1024;
constexpr int kPerLine = 32;  // 16-bit elements in a cache line

template <class S>
struct Cursor {
    char* at[kSlots];

    COLLAGE_INLINE Cursor(const Span& span, int64_t index) {
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot) at[slot] = span.arrays[slot] + index * S::bytes(slot);
    }

    COLLAGE_INLINE void prefetch() const {
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot)
            for (int line = 0; line < S::bytes(slot) / 2; ++line)
                __builtin_prefetch(at[slot] + kPrefetchBytes + 64 * line);
    }
};

// The weights run one cache line behind the moments, so their direction is ready when they need it.
template <class S, class Operation>
COLLAGE_INLINE void update_whole_lines(const Span span, int64_t begin, int64_t end, const Operation operation) {
    constexpr int kBlocks = kPerLine / kBlock;
    Block directions[kBlocks];
    for (int block = 0; block < kBlocks; ++block)
        directions[block] = operation.moments(Cursor<S>(span, begin + block * kBlock).at);
    for (int64_t line = begin + kPerLine; line < end; line += kPerLine) {
        Cursor<S>(span, line).prefetch();
        _Pragma("GCC unroll 2")
        for (int block = 0; block < kBlocks; ++block) {
            const Block next = operation.moments(Cursor<S>(span, line + block * kBlock).at);
            operation.weights(Cursor<S>(span, line - kPerLine + block * kBlock).at, directions[block]);
            directions[block] = next;
        }
    }
    for (int block = 0; block < kBlocks; ++block)
        operation.weights(Cursor<S>(span, end - kPerLine + block * kBlock).at, directions[block]);
}

template <class S, template <class> class Operation>
void update_loop(const Span& span, int64_t begin, int64_t end, const AdamWStep& step) {
    const Operation<S> operation(step);
    const int64_t tail = (end - begin) % kPerLine;
    if (end - tail > begin) update_whole_lines<S>(span, begin, end - tail, operation);
    if (tail == 0) return;

    // The tail goes through the same operation on a padded copy, so it cannot round differently.
    const Cursor<S> real(span, end - tail);
    char memory[kSlots][kPerLine * sizeof(float)] = {};
    Span padded{{}, kPerLine};
    for (int slot = 0; slot < kSlots; ++slot) {
        padded.arrays[slot] = memory[slot];
        if (S::bytes(slot)) memcpy(memory[slot], real.at[slot], tail * S::bytes(slot));
    }
    for (int index = 0; index < tail; index += kBlock) {
        const Cursor<S> block(padded, index);
        operation.weights(block.at, operation.moments(block.at));
    }
    for (int slot = 0; slot < kGrad; ++slot)
        if (S::bytes(slot)) memcpy(real.at[slot], memory[slot], tail * S::bytes(slot));
}

// Element i joins running sum i mod kSums whatever the vector width, so every path adds in the same order.
constexpr int kSums = 32;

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
    Doubles even[kSums / kBlock][kPerBlock] = {}, odd[kSums / kBlock][kPerBlock] = {};

    static COLLAGE_INLINE void add_squares(Doubles (&sums)[kPerBlock], Float x) {
#if COLLAGE_LANES == 1
        sums[0] += double(x) * double(x);
#else
        const Doubles low = widen<0>(x), high = widen<1>(x);
        sums[0] += low * low, sums[1] += high * high;
#endif
    }

    template <class Grad>
    COLLAGE_INLINE void add(const char* grad) {
        COLLAGE_UNROLL
        for (int block = 0; block < kSums / kBlock; ++block) {
            const Block x = Grad::load(grad + block * kBlock * Grad::kValueBytes);
            add_squares(even[block], x.even);
            add_squares(odd[block], x.odd);
        }
    }

    COLLAGE_INLINE double total() const {
        double sums[kSums], total = 0;
        memcpy(sums, even, sizeof even);
        memcpy(sums + kSums / 2, odd, sizeof odd);
        for (double sum : sums) total += sum;
        return total;
    }
};

template <class Grad>
double sum_of_squares_loop(const char* grad, int64_t size) {
    constexpr int kBytes = Grad::kValueBytes;
    SquareSums sums;
    int64_t index = 0;
    for (; index + kSums <= size; index += kSums) {
        __builtin_prefetch(grad + index * kBytes + 2 * kPrefetchBytes);
        sums.add<Grad>(grad + index * kBytes);
    }
    char padded[kSums * kBytes] = {};
    memcpy(padded, grad + index * kBytes, (size - index) * kBytes);
    sums.add<Grad>(padded);
    return sums.total();
}

template <template <class> class Operation>
void run_update(const Span& span, int64_t begin, int64_t end, const AdamWStep& step) {
    with_storage(step, [&](auto storage) { update_loop<decltype(storage), Operation>(span, begin, end, step); });
}

double run_sum_of_squares(const char* grad, int64_t size, GradType type) {
    return with_grad_format(type, [&](auto format) { return sum_of_squares_loop<decltype(format)>(grad, size); });
}

constexpr CpuKernels kernels_named(const char* name) {
    return {name, run_update<AdamWBlock>, run_sum_of_squares, run_update<StreamBlock>};
}

}  // namespace
}  // namespace collage
