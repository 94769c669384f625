// The CPU loops, compiled once per instruction set by the file that includes them.
#pragma once

#include "cpu_kernels.h"
#include "stream.h"

namespace collage {
namespace {

// On Ice Lake with AVX-512, 9% faster than no prefetch, and level with 2048.
constexpr int kPrefetchBytes = 1024;
constexpr int kPerLine = 32;  // 16-bit elements in a cache line
// Out-of-range values come in runs, such as the rows of an embedding that get no gradient. So after the fast path has
// missed, this many elements take the slow path, and more if it then misses again at once. The metrics' partial sums
// are flushed as often.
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

COLLAGE_INLINE void copy_block(char* to, const char* from, int bytes) {
    typedef uint16_t Bytes __attribute__((vector_size(kBlock)));
    if (bytes == 1) write(to, read<Bytes>(from));
    if (bytes >= 2) write(to, read<Bits>(from));
    if (bytes == 4) write(to + sizeof(Bits), read<Bits>(from + sizeof(Bits)));
}

// A software pipeline: each turn runs every phase once, each on another block. So no instruction waits for one of
// the same turn, and the divider works beside the other units.
template <bool kFast, class Operation>
struct Pipeline {
    static constexpr int kLast = Operation::kPhases - 1;
    Operation& operation;
    const Span& span;
    uint32_t rng_offset;  // of the span's first element
    int64_t begin, end;
    typename Operation::Carried carried[kLast + 1] = {};

    // The fast path runs it on a copy, which stays in registers, and writes only if all values so far were in range.
    COLLAGE_INLINE bool run_last_phase(int64_t index, const RangeFlags& earlier) {
        const Cursor real(operation.storage, span, index);
        if constexpr (!kFast) {
            operation.template run<false>(Phase<kLast>{}, real.at, carried[kLast], rng_offset + index);
            return true;
        }
        alignas(Bits) char copies[kSlots][2 * sizeof(Bits)];
        char* at[kSlots];
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot)
            copy_block(at[slot] = copies[slot], real.at[slot], operation.storage.bytes(slot));
        const RangeFlags flags = operation.template run<true>(Phase<kLast>{}, at, carried[kLast], rng_offset + index);
        if (COLLAGE_RARELY(out_of_range(earlier | flags))) return false;
        COLLAGE_UNROLL
        for (int slot = 0; slot < kGrad; ++slot) copy_block(real.at[slot], at[slot], operation.storage.bytes(slot));
        return true;
    }

    // Runs the earlier phases on the blocks after the one at `index`. Past the end, phase 0 repeats the last block.
    // While the pipeline fills (kStart), a phase waits for its first block.
    template <bool kStart, int kPhase = kLast - 1>
    COLLAGE_INLINE RangeFlags run_ahead(int64_t index) {
        if constexpr (kPhase < 0) {
            return RangeFlags{};
        } else {
            int64_t own = index + (kLast - kPhase) * kBlock;
            if (kPhase == 0) own = own < end ? own : end - kBlock;
            RangeFlags flags;
            if (!kStart || own >= begin) {
                const Cursor cursor(operation.storage, span, own);
                flags = operation.template run<kFast>(Phase<kPhase>{}, cursor.at, carried[kPhase], rng_offset + own);
                carried[kPhase + 1] = carried[kPhase];
            }
            return flags | run_ahead<kStart, kPhase - 1>(index);
        }
    }

    // Returns the first element that was not updated.
    COLLAGE_INLINE int64_t run() {
        RangeFlags flags;
        int64_t index = begin - kLast * kBlock;
        for (; index < begin; index += kBlock) flags = flags | run_ahead<true>(index);
        for (; index < end && run_last_phase(index, flags); index += kBlock) {
            Cursor(operation.storage, span, index).prefetch(operation.storage);
            flags = run_ahead<false>(index);
        }
        return index;
    }
};

template <bool kFast, class Operation>
__attribute__((noinline)) int64_t update_blocks(const Span span, int64_t begin, int64_t end, const Step& step) {
    Operation operation(step);
    const uint32_t rng_offset = span.rng_offset + step.rng_offset;
    const int64_t done = Pipeline<kFast, Operation>{operation, span, rng_offset, begin, end}.run();
    if constexpr (Operation::Measured::kOn)
        if (span.in_metrics) operation.measures.flush(step.sums, 1);
    return done;
}

template <class Operation>
void update_whole_lines(const Span& span, int64_t begin, int64_t end, const Step& step) {
    for ([[maybe_unused]] const int64_t first = begin; begin < end;) {
        int64_t stretch = kSlowAfterMiss;
        // A kernel whose formats are chosen at run time has no fast path, which keeps the build short.
        if constexpr (decltype(Operation::storage)::kFixed) {
            const int64_t from = begin;
            if ((begin = update_blocks<true, Operation>(span, begin, end, step)) == end) return;
            if (begin == from && from != first) stretch = kSlowAfterSeveral;
        }
        begin = update_blocks<false, Operation>(span, begin, begin + stretch < end ? begin + stretch : end, step);
    }
}

template <class Operation>
void update_loop(const Span& span, int64_t begin, int64_t end, const Step& step) {
    const int64_t tail = (end - begin) % kPerLine;
    if (end - tail > begin) update_whole_lines<Operation>(span, begin, end - tail, step);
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
    update_blocks<false, Operation>(padded, 0, kPerLine, step);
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
            const Block x = Grad{}.load({grad + block * kBlock * Grad{}.value_bytes()});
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
    constexpr int kBytes = Grad{}.value_bytes();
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
