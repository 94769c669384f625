// The CPU loops, compiled once per instruction set by the file that includes them.
#pragma once

#include "cpu_kernels.h"
#include "element.h"

namespace collage {
namespace {

constexpr int kPrefetchBytes = 1024;

template <class S, template <class> class Operation>
void update_loop(const Span& span, int64_t begin, int64_t end, const AdamWStep& step) {
    const Operation<S> operation(step);
    const Span local = span;  // stores through char* would make the compiler reload the pointers
    char* at[kSlots];
    int64_t index = begin;
    for (; index + kBlock <= end; index += kBlock) {
        COLLAGE_UNROLL
        for (int slot = 0; slot < kSlots; ++slot) {
            at[slot] = local.arrays[slot] + index * S::bytes(slot);
            if (S::bytes(slot) && kLanes > 1) __builtin_prefetch(at[slot] + kPrefetchBytes);
        }
        operation(at);
    }
    if (index == end) return;

    // The tail goes through the same operation on a padded copy, so it cannot round differently.
    char padded[kSlots][kBlock * sizeof(float)] = {};
    for (int slot = 0; slot < kSlots; ++slot) {
        const int bytes = S::bytes(slot);
        at[slot] = padded[slot];
        if (bytes) memcpy(padded[slot], local.arrays[slot] + index * bytes, (end - index) * bytes);
    }
    operation(at);
    for (int slot = 0; slot < kGrad; ++slot) {
        const int bytes = S::bytes(slot);
        if (bytes) memcpy(local.arrays[slot] + index * bytes, padded[slot], (end - index) * bytes);
    }
}

// Element i joins running sum i mod kSums whatever the vector width, so every path adds in the same order.
constexpr int kSums = 32;

struct SquareSums {
#if COLLAGE_LANES == 1
    using Doubles = double;
#else
    typedef double Doubles __attribute__((vector_size(4 * kLanes)));
#endif
    static constexpr int kPerBlock = kLanes * sizeof(double) / sizeof(Doubles);
    Doubles even[kSums / kBlock][kPerBlock] = {}, odd[kSums / kBlock][kPerBlock] = {};

    static COLLAGE_INLINE void add_squares(Doubles (&sums)[kPerBlock], Float x) {
#if COLLAGE_LANES == 1
        sums[0] += double(x) * double(x);
#else
        typedef double Wide __attribute__((vector_size(8 * kLanes)));
        const Wide wide = __builtin_convertvector(x, Wide);
        for (int half = 0; half < 2; ++half) {
            const Doubles part = read<Doubles>(reinterpret_cast<const char*>(&wide) + half * sizeof(Doubles));
            sums[half] += part * part;
        }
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
