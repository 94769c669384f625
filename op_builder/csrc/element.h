// The element math of every kernel: storage formats, and AdamW on fp32 registers.
// Compile without contraction into FMA and without fast math. ds_collage/optim/torch_kernel.py mirrors it.
#pragma once

#include "lanes.h"
#include "span.h"

namespace collage {
namespace {

// Moments below this become zero, so rows without gradient never reach the slow subnormal range.
constexpr float kMomentFloor = 0x1p-100f;
// Below this nothing rounds to infinity, and a store needs no care for special values.
constexpr float kOrdinaryLimit = 0x1p127f;
constexpr uint32_t kUpperHalf = 0xffff0000u;
constexpr uint32_t kQuietNan = 0x7fc00000u;

// Processors disagree on the sign and payload of the NaN that they produce.
template <bool kOrdinary>
COLLAGE_INLINE Float one_nan(Float x) {
    if constexpr (kOrdinary) return x;
    return x == x ? x : to_float(Bits{} + kQuietNan);
}

// Nearest, ties to even. The bf16 number is the upper half of the result; the lower half is junk.
COLLAGE_INLINE Bits round_upper_half(Float x) {
    const Bits bits = to_bits(x);
    return bits + 0x7fffu + ((bits >> 16) & 1u);
}

COLLAGE_INLINE Bits pack_upper_halves(Bits even, Bits odd) { return (even >> 16) | (odd & kUpperHalf); }

// A format gives the bytes per element of its value and delta arrays, and loads and stores one block.
struct Bf16 {
    static constexpr int kValueBytes = 2, kDeltaBytes = 0;

    static COLLAGE_INLINE Block load(const char* value, const char* = nullptr) {
        const Bits words = read<Bits>(value);
        return {to_float(words << 16), to_float(words & kUpperHalf)};
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, char* value, char* = nullptr) {
        write(value, pack_upper_halves(round_upper_half(one_nan<kOrdinary>(x.even)),
                                       round_upper_half(one_nan<kOrdinary>(x.odd))));
    }
};

// The nearest bf16, and what it leaves over as a second bf16.
struct Bf16Pair {
    static constexpr int kValueBytes = 2, kDeltaBytes = 2;

    static COLLAGE_INLINE Block load(const char* value, const char* delta) {
        const Block high = Bf16::load(value), low = Bf16::load(delta);
        return {high.even + low.even, high.odd + low.odd};
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, char* value, char* delta) {
        const Bits even = round_upper_half(one_nan<kOrdinary>(x.even)) & kUpperHalf;
        const Bits odd = round_upper_half(one_nan<kOrdinary>(x.odd)) & kUpperHalf;
        write(value, (even >> 16) | odd);
        Bf16::store<true>({remainder<kOrdinary>(x.even, to_float(even)), remainder<kOrdinary>(x.odd, to_float(odd))},
                          delta);
    }

    // Infinity and NaN leave nothing over.
    template <bool kOrdinary>
    static COLLAGE_INLINE Float remainder(Float x, Float high) {
        if constexpr (kOrdinary) return x - high;
        return magnitude(high) < INFINITY ? x - high : Float{};
    }
};

struct Fp32 {
    static constexpr int kValueBytes = 4, kDeltaBytes = 0;

    static COLLAGE_INLINE Block load(const char* value, const char* = nullptr) {
        return deinterleave(read<Float>(value), read<Float>(value + sizeof(Float)));
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, char* value, char* = nullptr) {
        Float first, second;
        interleave(x, first, second);
        write(value, one_nan<kOrdinary>(first));
        write(value + sizeof(Float), one_nan<kOrdinary>(second));
    }
};

template <class WeightFormat, class ExpAvgFormat, class ExpAvgSqFormat, class GradFormat>
struct Storage {
    using Weight = WeightFormat;
    using ExpAvg = ExpAvgFormat;
    using ExpAvgSq = ExpAvgSqFormat;
    using Grad = GradFormat;

    static COLLAGE_CONSTEXPR int bytes(int slot) {
        return slot == kWeight          ? Weight::kValueBytes
               : slot == kWeightDelta   ? Weight::kDeltaBytes
               : slot == kExpAvg        ? ExpAvg::kValueBytes
               : slot == kExpAvgSq      ? ExpAvgSq::kValueBytes
               : slot == kExpAvgSqDelta ? ExpAvgSq::kDeltaBytes
                                        : Grad::kValueBytes;
    }
};

template <class Visitor>
auto with_grad_format(GradType type, Visitor visit) {
    return type == GradType::kBf16 ? visit(Bf16{}) : visit(Fp32{});
}

template <class Visitor>
auto with_storage(const AdamWStep& step, Visitor visit) {
    return with_grad_format(step.grad_type, [&](auto grad) {
        using Grad = decltype(grad);
        if (step.layout == Layout::kLight) return visit(Storage<Bf16Pair, Bf16, Bf16, Grad>{});
        if (step.layout == Layout::kPlus) return visit(Storage<Bf16Pair, Bf16, Bf16Pair, Grad>{});
        return visit(Storage<Fp32, Fp32, Fp32, Grad>{});
    });
}

COLLAGE_INLINE void adamw(Float& weight, Float& m, Float& v, Float grad, const AdamWScalars& s) {
    m = s.beta1 * m + s.one_minus_beta1 * grad;
    m = magnitude(m) < kMomentFloor ? Float{} : m;
    v = s.beta2 * v + s.one_minus_beta2 * grad * grad;
    v = v < kMomentFloor ? Float{} : v;
    // Decay joins the update first: applied to the weight alone, it would be rounded away.
    weight = weight - (s.step_size * (m / (square_root(v) + s.eps)) + s.decay * weight);
}

template <class S, bool kOrdinary>
COLLAGE_INLINE void store_block(char* const (&at)[kSlots], Block weight, Block m, Block v) {
    S::Weight::template store<kOrdinary>(weight, at[kWeight], at[kWeightDelta]);
    S::ExpAvg::template store<kOrdinary>(m, at[kExpAvg]);
    S::ExpAvgSq::template store<kOrdinary>(v, at[kExpAvgSq], at[kExpAvgSqDelta]);
}

template <class S>
struct AdamWBlock {
    const AdamWScalars scalars;
    const float grad_scale;

    COLLAGE_INLINE explicit AdamWBlock(const AdamWStep& step)
        : scalars(step.scalars), grad_scale(step.grad_scale ? *step.grad_scale : 1.0f) {}

    COLLAGE_INLINE void operator()(char* const (&at)[kSlots]) const {
        Block weight = S::Weight::load(at[kWeight], at[kWeightDelta]);
        Block m = S::ExpAvg::load(at[kExpAvg]);
        Block v = S::ExpAvgSq::load(at[kExpAvgSq], at[kExpAvgSqDelta]);
        const Block grad = S::Grad::load(at[kGrad]);

        adamw(weight.even, m.even, v.even, grad.even * grad_scale, scalars);
        adamw(weight.odd, m.odd, v.odd, grad.odd * grad_scale, scalars);

        // m needs no look: where it is infinite or NaN, so is the weight. Both stores agree on ordinary values.
        const Float largest = magnitude(weight.even) + magnitude(weight.odd) + (v.even + v.odd);
        if (__builtin_expect(all_below(largest, kOrdinaryLimit), 1)) store_block<S, true>(at, weight, m, v);
        else store_block<S, false>(at, weight, m, v);
    }
};

// AdamWBlock's memory traffic without its arithmetic. Flipping a last bit keeps the compiler from dropping it.
template <class S>
struct StreamBlock {
    COLLAGE_INLINE explicit StreamBlock(const AdamWStep&) {}

    COLLAGE_INLINE void operator()(char* const (&at)[kSlots]) const {
        const Bits last_bit = read<Bits>(at[kGrad]) & 1u;
        COLLAGE_UNROLL
        for (int slot = 0; slot < kGrad; ++slot) {
            if (S::bytes(slot) >= 2) write(at[slot], read<Bits>(at[slot]) ^ last_bit);
            if (S::bytes(slot) == 4) write(at[slot] + sizeof(Bits), read<Bits>(at[slot] + sizeof(Bits)) ^ last_bit);
        }
    }
};

}  // namespace
}  // namespace collage
