// AdamW in the compact modes. ds_collage/storage/codes.py and optim/torch_kernel.py mirror this bit for bit.
//
// The moments are stored as r = √v and u = m / r, each with unbiased stochastic rounding.
#pragma once

#include "element.h"

namespace collage {
namespace {

// r is a float with 6 bits of exponent, from kLeastRoot. u has a sign, 3 bits of exponent, and subnormals.
constexpr float kLeastRoot = 0x1p-48f, kRootLimit = 0x1p16f, kRatioLimit = 8;
// Times this, u is an fp16 whose two leading bits of exponent are zero, so the processor's conversions encode it.
// The update works with u, m and the direction at that scale.
constexpr float kRatioScale = 0x1p-10f;
constexpr float kRootScale = 0x1p-15f;  // of a decoded r

// Wide is 16 bits for r and 8 for u. Narrow is 11 and 5: there r's last three bits fill up u's byte.
struct Width {
    bool wide;

    COLLAGE_INLINE int root_shift() const { return wide ? 13 : 18; }  // the bits that r's code drops from an fp32
    COLLAGE_INLINE int ratio_shift() const { return wide ? 6 : 9; }   // and u's from an fp16
    COLLAGE_INLINE float top_root() const { return kRootLimit * (wide ? 1 - 0x1p-11f : 1 - 0x1p-6f); }
    COLLAGE_INLINE float top_ratio() const { return kRatioScale * kRatioLimit * (wide ? 1 - 0x1p-5f : 1 - 0x1p-2f); }
};

// The upper half of x, in both halves of a lane.
COLLAGE_INLINE Bits splat_bf16(float x) { return (to_bits(splat(x)) >> 16) * 0x10001u; }

COLLAGE_INLINE Float clamp(Float x, Float limit) { return max(min(x, limit), -limit); }

template <class S, class Measures>
struct CompactUpdate : Descent<S, Measures, true> {
    using Base = Descent<S, Measures, true>;
    using Base::storage;
    static constexpr int kPhases = 4;
    Width width;
    AdamWScalars s;
    CompactScalars c;
    float least_addend;

    struct Element {
        Float m, v;
        Float r, inverse;  // √v rounded, and 1 / (√v + ε)
        Float kept, u;     // m as far as the format's range can hold it, and kept / r before it is rounded
        Float direction;
    };

    struct Carried {
        Element even, odd;
        Bits first, second;  // the new codes
    };

    COLLAGE_INLINE explicit CompactUpdate(const Step& step)
        : Base(step), width{storage.second.value_bytes() == 2}, s(AdamW(step).s), c(step.compact) {
        least_addend = (1 - s.beta2) * (kLeastRoot * kLeastRoot);
        s.beta1 *= 1 / kRootScale, s.beta2 *= 1 / (kRootScale * kRootScale);
        s.one_minus_beta1 *= kRatioScale, this->step_size *= 1 / kRatioScale;
    }

    // r's code is the leading bits of an fp32, minus those of the least root. Setting one bit of the exponent is
    // cheaper than adding those, and gives r times kRootScale. A narrow r fits a bf16.
    COLLAGE_INLINE Block scaled_roots(Addresses at, Bits first) const {
        if (!width.wide) return from_bf16(read_bytes(at[kSecond]) << 5 | (first & 0x70007u) << 2 | 0x20002000u);
        const Bits second = read<Bits>(at[kSecond]);
        return {to_float((second << 13 & 0x1fffe000u) | 0x20000000u),
                to_float((second >> 3 & 0x1fffe000u) | 0x20000000u)};
    }

    // What is added to v holds it at the least root's square, and so keeps rows without gradient on the fast path.
    COLLAGE_INLINE void advance(Element& x, Float u, Float r, Float grad) const {
        const Float scaled = s.root_one_minus_beta2 * grad;
        x.m = fused(splat(s.beta1), u * r, s.one_minus_beta1 * grad);
        x.v = fused(s.beta2 * r, r, fused(scaled, scaled, splat(least_addend)));
    }

    // Decodes and advances the moments.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<0>, Addresses at, Carried& x, uint32_t) const {
        const Bits first = read_bytes(at[kFirst]);
        // The addition carries the sign past the two bits of exponent that u lacks.
        const Block u = from_fp16(((first << 6) + 0x60006000u) & (width.wide ? 0x9fc09fc0u : 0x9e009e00u));
        const Block r = scaled_roots(at, first), grad = storage.grad.load({at[kGrad]});
        advance(x.even, u.even, r.even, grad.even), advance(x.odd, u.odd, r.odd, grad.odd);
        return RangeFlags{};
    }

    template <bool kFast>
    COLLAGE_INLINE void round_root(Element& x, Bits threshold) const {
        // A NaN becomes the least root. It shows in m too.
        const Float root = root_of<kFast>(kFast ? x.v : max(x.v, splat(kLeastRoot * kLeastRoot)));
        const Float top = splat(width.top_root());
        const int shift = width.root_shift();
        x.r = to_float((to_bits(kFast ? root : min(root, top)) + (threshold >> (32 - shift))) & (~0u << shift));
        x.inverse = reciprocal<kFast>(root + s.eps);
        // Beyond r's range u stays the true ratio, so both moments shrink alike.
        if constexpr (!kFast) x.kept = clamp(root > top ? x.m * (1 / root * top) : x.m, c.largest_ratio * x.r);
        x.u = (kFast ? x.m : x.kept) * reciprocal<kFast>(x.r);
        if constexpr (!kFast) x.u = clamp(x.u, splat(width.top_ratio()));
    }

    // Rounds and encodes r. The fast path needs v below 2^31, so that r is in range.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<1>, Addresses, Carried& x, uint32_t rng_offset) const {
        const Thresholds up = thresholds(rng_offset, c.root_phase);
        const Bits least = to_bits(splat(kLeastRoot));
        round_root<kFast>(x.even, up.even), round_root<kFast>(x.odd, up.odd);
        x.second = width.wide ? (to_bits(x.even.r) >> 13) + (to_bits(x.odd.r) << 3) - ((least >> 13) + (least << 3))
                              : upper_halves({x.even.r, x.odd.r}) - splat_bf16(kLeastRoot);
        return range_flags<31 - 128>(upper_halves({x.even.v, x.odd.v}));
    }

    // Error feedback: the weight moves now by all that the rounded-away part of m would have moved it. Where that
    // could exceed the limit, the gain is lowered instead, since clipping only the long moves would leave a bias.
    template <bool kFast>
    COLLAGE_INLINE void add_feedback(Element& x, Float rounded) const {
        const Bits over_binade = to_bits(splat(c.gain_times_ratio)) + to_bits(splat(1)) - (to_bits(x.u) & kExponent);
        const Float gain = to_float(min(over_binade, to_bits(splat(c.gain))));
        x.direction = fused(gain, add_exact_product(-rounded, x.r, kFast ? x.m : x.kept), x.m) * x.inverse;
    }

    // Rounds and encodes u. On the fast path, one that is out of range sets a leading bit of its exponent.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<2>, Addresses, Carried& x, uint32_t rng_offset) const {
        const Thresholds up = thresholds(rng_offset, c.ratio_phase);
        const int shift = width.ratio_shift();
        const uint32_t dropped = ((1u << shift) - 1) * 0x10001u;
        const Bits dither = upper_halves(up.even, up.odd) >> (16 - shift) & dropped;
        const Bits words = (to_fp16({x.even.u, x.odd.u}).words + dither) & ~dropped;
        const Block rounded = from_fp16(words);
        add_feedback<kFast>(x.even, rounded.even), add_feedback<kFast>(x.odd, rounded.odd);
        x.first = (words >> 8 & 0x800080u) | words >> 6;
        return {words | words << 1};
    }

    // Stores the codes, and moves the weight.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<3>, Addresses at, const Carried& x, uint32_t rng_offset) {
        if (width.wide) {
            write_bytes(at[kFirst], x.first), write(at[kSecond], x.second);
        } else {
            write_bytes(at[kFirst], x.first | (x.second >> 2 & 0x70007u)), write_bytes(at[kSecond], x.second >> 5);
        }
        const Block direction{x.even.direction, x.odd.direction};
        const Block intended = Measures::kOn ? Block{x.even.m * x.even.inverse, x.odd.m * x.odd.inverse} : direction;
        return this->template move_weight<kFast>(at, direction, intended, rng_offset);
    }
};

// Formats that give only the size of a code. CompactUpdate decodes them.
template <Format kName, int kBytes>
struct Coded {
    static constexpr Format kFormat = kName;
    static constexpr int kValueBytes = kBytes, kDeltaBytes = 0;
};
using Code8 = Coded<Format::kCode8, 1>;
using Code16 = Coded<Format::kCode16, 2>;

using AnyCompact = Storage<OneOf<Bf16Remainder, Bf16Byte, Bf16Dithered, Fp32>, OneOf<Code8>, OneOf<Code16, Code8>,
                           OneOf<Bf16, Fp16, Fp32>>;

// Calls visit with a null pointer to the operation that runs this step.
template <class Visitor>
auto with_update(const Step& step, Visitor visit) {
    if (step.formats.first != Format::kCode8) return with_plain_update(step, visit);
    if (step.sums) return visit(static_cast<CompactUpdate<AnyCompact, Sums>*>(nullptr));
    return with_first_match<FixedStorage<Bf16Remainder, Code8, Code16, Bf16>,
                          FixedStorage<Bf16Byte, Code8, Code16, Bf16>,
                          FixedStorage<Bf16Byte, Code8, Code8, Bf16>,
                          FixedStorage<Bf16Dithered, Code8, Code8, Bf16>,
                          FixedStorage<Fp32, Code8, Code16, Fp32>,
                          FixedStorage<Fp32, Code8, Code8, Fp32>,
                          AnyCompact>(
        step.formats, [&]<class S>(S*) { return visit(static_cast<CompactUpdate<S, NoSums>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
