// The element math of every kernel: storage formats, and AdamW on fp32 registers.
// Compile without contraction into FMA and without fast math. ds_collage/optim/torch_kernel.py mirrors it.
#pragma once

#include "lanes.h"
#include "span.h"

namespace collage {
namespace {

// Moments below this become zero, so rows without gradient never reach the slow subnormal range.
constexpr float kMomentFloor = 0x1p-100f;
// Ordinary values lie between these two, or are a moment of zero. Neither they nor their δ are subnormal, and
// nothing overflows, so they can be stored without care for special values.
constexpr float kOrdinaryLow = kMomentFloor, kOrdinaryHigh = 0x1p110f;
constexpr uint32_t kUpperHalf = 0xffff0000u;
constexpr uint32_t kQuietNan = 0x7fc00000u;

// Processors disagree on the sign and payload of the NaN that they produce.
template <bool kOrdinary>
COLLAGE_INLINE Float one_nan(Float x) {
    if constexpr (kOrdinary) return x;
    return x == x ? x : to_float(Bits{} + kQuietNan);
}

// The nearest bf16, ties to even. Veltkamp's split gives just that for ordinary values, in three operations not five.
template <bool kOrdinary>
COLLAGE_INLINE Float nearest_bf16(Float x) {
    if constexpr (kOrdinary) {
        const Float scaled = x * 65537.0f;
        return scaled - (scaled - x);
    } else {
        const Bits bits = to_bits(one_nan<false>(x));
        return to_float((bits + 0x7fffu + ((bits >> 16) & 1u)) & kUpperHalf);
    }
}

// A format gives the bytes per element of its value and delta arrays, and loads and stores one block.
struct Bf16 {
    static constexpr int kValueBytes = 2, kDeltaBytes = 0;

    static COLLAGE_INLINE Block load(const char* value, const char* = nullptr) {
        const Bits words = read<Bits>(value);
        return {to_float(words << 16), to_float(words & kUpperHalf)};
    }

    // Returns what it stored.
    template <bool kOrdinary>
    static COLLAGE_INLINE Block store(Block x, char* value, char* = nullptr) {
        const Block nearest{nearest_bf16<kOrdinary>(x.even), nearest_bf16<kOrdinary>(x.odd)};
        write(value, (to_bits(nearest.even) >> 16) | to_bits(nearest.odd));
        return nearest;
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
        const Block high = Bf16::store<kOrdinary>(x, value);
        Bf16::store<kOrdinary>({remainder<kOrdinary>(x.even, high.even), remainder<kOrdinary>(x.odd, high.odd)}, delta);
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

// The gradient's scale is folded into the two factors that meet the gradient anyway.
COLLAGE_INLINE AdamWScalars with_grad_scale(AdamWScalars s, const float* scale) {
    if (scale) s.one_minus_beta1 *= *scale, s.root_one_minus_beta2 *= *scale;
    return s;
}

// Returns the direction of the update.
COLLAGE_INLINE Float adamw_moments(Float& m, Float& v, Float grad, const AdamWScalars& s) {
    m = s.beta1 * m + s.one_minus_beta1 * grad;
    m = magnitude(m) < kMomentFloor ? Float{} : m;
    const Float root = s.root_one_minus_beta2 * grad;
    v = s.beta2 * v + root * root;
    v = v < kMomentFloor ? Float{} : v;
    return m / (square_root(v) + s.eps);
}

// Decay joins the update first: applied to the weight alone, it would be rounded away.
COLLAGE_INLINE Float adamw_weight(Float weight, Float direction, const AdamWScalars& s) {
    return weight - (s.step_size * direction + s.decay * weight);
}

using Addresses = char* const (&)[kSlots];

// An update has two halves, so that a CPU can do other work while the root and the division are under way.
// The two ways to store agree on ordinary values, so it does not matter which elements share a block.
template <class S>
struct AdamWBlock {
    const AdamWScalars scalars;

    COLLAGE_INLINE explicit AdamWBlock(const AdamWStep& step)
        : scalars(with_grad_scale(step.scalars, step.grad_scale)) {}

    COLLAGE_INLINE Block moments(Addresses at) const {
        Block m = S::ExpAvg::load(at[kExpAvg]), v = S::ExpAvgSq::load(at[kExpAvgSq], at[kExpAvgSqDelta]);
        const Block grad = S::Grad::load(at[kGrad]);
        const Block direction{adamw_moments(m.even, v.even, grad.even, scalars),
                              adamw_moments(m.odd, v.odd, grad.odd, scalars)};
        const Float sum = (magnitude(m.even) + magnitude(m.odd)) + (v.even + v.odd);
        if (COLLAGE_LIKELY(all(below(sum, everywhere(kOrdinaryHigh))))) {
            S::ExpAvg::template store<true>(m, at[kExpAvg]);
            S::ExpAvgSq::template store<true>(v, at[kExpAvgSq], at[kExpAvgSqDelta]);
        } else {
            S::ExpAvg::template store<false>(m, at[kExpAvg]);
            S::ExpAvgSq::template store<false>(v, at[kExpAvgSq], at[kExpAvgSqDelta]);
        }
        return direction;
    }

    COLLAGE_INLINE void weights(Addresses at, Block direction) const {
        const Block old = S::Weight::load(at[kWeight], at[kWeightDelta]);
        const Block weight{adamw_weight(old.even, direction.even, scalars),
                           adamw_weight(old.odd, direction.odd, scalars)};
        const Float even = magnitude(weight.even), odd = magnitude(weight.odd);
        const Float least = even < odd ? even : odd;
        if (COLLAGE_LIKELY(all(below(everywhere(kOrdinaryLow), least) & below(even + odd, everywhere(kOrdinaryHigh)))))
            S::Weight::template store<true>(weight, at[kWeight], at[kWeightDelta]);
        else
            S::Weight::template store<false>(weight, at[kWeight], at[kWeightDelta]);
    }
};

// AdamWBlock's memory traffic without its arithmetic. Flipping a last bit keeps the compiler from dropping it.
template <class S>
struct StreamBlock {
    COLLAGE_INLINE explicit StreamBlock(const AdamWStep&) {}

    static COLLAGE_INLINE void flip(Addresses at, int first_slot, int last_slot, Bits last_bit) {
        COLLAGE_UNROLL
        for (int slot = first_slot; slot <= last_slot; ++slot) {
            if (S::bytes(slot) >= 2) write(at[slot], read<Bits>(at[slot]) ^ last_bit);
            if (S::bytes(slot) == 4) write(at[slot] + sizeof(Bits), read<Bits>(at[slot] + sizeof(Bits)) ^ last_bit);
        }
    }

    COLLAGE_INLINE Block moments(Addresses at) const {
        const Bits last_bit = read<Bits>(at[kGrad]) & 1u;
        flip(at, kExpAvg, kExpAvgSqDelta, last_bit);
        return {to_float(last_bit), Float{}};
    }

    COLLAGE_INLINE void weights(Addresses at, Block last_bit) const {
        flip(at, kWeight, kWeightDelta, to_bits(last_bit.even));
    }
};

}  // namespace
}  // namespace collage
