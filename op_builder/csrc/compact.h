// AdamW in the compact modes. ds_collage/storage/codes.py and optim/torch_kernel.py mirror this bit for bit.
//
// The moments are stored as r = √v and u = m / r, each with unbiased stochastic rounding.
#pragma once

#include "division.h"
#include "element.h"

namespace collage {
namespace {

// r is a float with 6 bits of exponent, from kLeastRoot. u has a sign and 3, and even steps below kLeastNormalRatio.
constexpr float kLeastRoot = 0x1p-48f, kRootLimit = 0x1p16f, kLeastNormalRatio = 0x1p-4f, kRatioLimit = 8;

// Wide is 16 bits for r and 8 for u. Narrow is 11 and 5: there r's last three bits fill up u's byte.
struct Width {
    bool wide;

    COLLAGE_INLINE int root_shift() const { return wide ? 13 : 18; }
    COLLAGE_INLINE int ratio_shift() const { return wide ? 19 : 22; }
    COLLAGE_INLINE float top_root() const { return kRootLimit * (wide ? 1 - 0x1p-11f : 1 - 0x1p-6f); }
    COLLAGE_INLINE float top_ratio() const { return kRatioLimit * (wide ? 1 - 0x1p-5f : 1 - 0x1p-2f); }
};

// A code is the leading bits of an fp32, minus the bits of the format's smallest number.
COLLAGE_INLINE Float root_from(Bits offset) { return to_float(offset + to_bits(splat(kLeastRoot))); }
COLLAGE_INLINE Bits offset_of(Float root) { return to_bits(root) - to_bits(splat(kLeastRoot)); }

// a + max(a, least normal) is a normal number, whose binades are just the format's.
COLLAGE_INLINE Float lifted(Float ratio) { return ratio + max(ratio, splat(kLeastNormalRatio)); }
COLLAGE_INLINE Float lowered(Float lifted) { return min(lifted - kLeastNormalRatio, 0.5f * lifted); }

// The upper half of x, in both halves of a lane.
COLLAGE_INLINE Bits splat_bf16(float x) { return upper_halves({splat(x), splat(x)}); }

// Rounds stochastically: adds a uniform threshold below bit `shift`, and clears those bits.
COLLAGE_INLINE Float rounded_at_random(Float x, Bits threshold, int shift) {
    return to_float((to_bits(x) + (threshold >> (32 - shift))) & (~0u << shift));
}

template <class S, class Measures>
struct CompactUpdate : Descent<S, Measures> {
    using Descent<S, Measures>::storage;
    static constexpr int kPhases = 4;
    Width width;
    AdamWScalars s;
    CompactScalars c;

    struct Element {
        Float m, v;
        Float root, r, exact_ratio;  // √v, √v rounded, and |u| before it is rounded
        Float corrected;             // m, plus the error feedback for rounding u
    };

    struct Carried {
        Element even, odd;
    };

    COLLAGE_INLINE explicit CompactUpdate(const Step& step)
        : Descent<S, Measures>(step), width{storage.second.value_bytes() == 2}, s(AdamW(step).s), c(step.compact) {}

    // All but a wide r fit a bf16, so two elements are decoded at once.
    COLLAGE_INLINE Block signed_roots(Addresses at, Bits first) const {
        const Bits signs = first << 8 & 0x80008000u;
        if (!width.wide)
            return from_bf16((read_bytes(at[kSecond]) << 5 | (first & 0x70007u) << 2 | signs) + splat_bf16(kLeastRoot));
        const Bits second = read<Bits>(at[kSecond]);
        return {root_from((second & 0xffffu) << 13 | signs << 16), root_from((second >> 16) << 13 | (signs & kSign))};
    }

    // `r` has u's sign.
    COLLAGE_INLINE void advance(Element& x, Float lifted_ratio, Float r, Float grad) const {
        const Float scaled = s.root_one_minus_beta2 * grad;
        x.m = s.beta1 * (lowered(lifted_ratio) * r) + s.one_minus_beta1 * grad;
        x.v = s.beta2 * (r * r) + scaled * scaled;
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<0>, Addresses at, Carried& x, uint32_t) const {
        const Bits first = read_bytes(at[kFirst]);
        const Bits ratio_bits = first & (width.wide ? 0x7f007fu : 0x780078u);
        const Block ratio = from_bf16((ratio_bits << 3) + splat_bf16(kLeastNormalRatio));
        const Block root = signed_roots(at, first), grad = storage.grad.load({at[kGrad]});
        advance(x.even, ratio.even, root.even, grad.even), advance(x.odd, ratio.odd, root.odd, grad.odd);
        return RangeFlags{};
    }

    template <bool kFast>
    COLLAGE_INLINE void round_root(Element& x, Bits threshold) const {
        const Float root = kFast ? fast_root(x.v) : max(square_root(x.v), splat(kLeastRoot));
        const Float top = splat(width.top_root());
        const Float r = rounded_at_random(kFast ? root : min(root, top), threshold, width.root_shift());
        x.root = root, x.r = r;
        // Beyond r's range u stays the true ratio, so both moments shrink alike.
        x.exact_ratio = quotient<kFast>(magnitude(x.m), kFast ? r : root > top ? root : r);
    }

    // The fast path needs |m| from 2^-70, so that it can still be divided after error feedback, and v from 2^-96
    // to 2^31, so that r is in range.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<1>, Addresses, Carried& x, uint32_t rng_offset) const {
        const Bits threshold = thresholds(rng_offset * kElementStride + c.root_phase);
        round_root<kFast>(x.even, threshold), round_root<kFast>(x.odd, threshold + kElementStride);
        const Bits m = upper_halves({x.even.m, x.odd.m}), v = upper_halves({x.even.v, x.odd.v});
        return range_flags<-70>(m) | range_flags<-96>(v) | range_flags<31 - 128>(v);
    }

    // Rounds u, and returns it lifted and with its sign.
    template <bool kFast>
    COLLAGE_INLINE Float round_ratio(Element& x, Bits threshold) const {
        const Float size = min(x.exact_ratio, splat(width.top_ratio()));
        const Float rounded = rounded_at_random(lifted(size), threshold, width.ratio_shift());

        // Error feedback: the weight moves now by all that the rounded-away part of m would have moved it. Where that
        // could exceed the limit, the gain is lowered instead, since clipping only the long moves would leave a bias.
        const Bits binade = to_bits(max(size, splat(kLeastNormalRatio))) & kExponent;
        const Float over_step = to_float((uint32_t(254 + 23 - width.ratio_shift()) << 23) - binade);
        const Float gain = min(c.limit * over_step, splat(c.gain));
        const Float feedback = min(gain * (x.exact_ratio - lowered(rounded)), splat(c.limit));
        const Bits sign = kFast ? to_bits(x.m) & kSign : x.m < 0 ? Bits{} + kSign : Bits{};
        x.corrected = x.m + to_float(to_bits(feedback * x.r) ^ sign);
        return to_float(to_bits(rounded) | sign);
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<2>, Addresses at, Carried& x, uint32_t rng_offset) const {
        const Bits threshold = thresholds(rng_offset * kElementStride + c.ratio_phase);
        const Block u{round_ratio<kFast>(x.even, threshold),
                      round_ratio<kFast>(x.odd, threshold + kElementStride)};
        const Bits ratios = upper_halves(u) - splat_bf16(kLeastNormalRatio);
        const Bits first = (ratios >> 8 & 0x800080u) | ratios >> 3;
        if (width.wide) {
            write_bytes(at[kFirst], first);
            write(at[kSecond], halves_of(offset_of(x.even.r) >> 13, offset_of(x.odd.r) << 3));
        } else {
            const Bits roots = upper_halves({x.even.r, x.odd.r}) - splat_bf16(kLeastRoot);
            write_bytes(at[kFirst], first | (roots >> 2 & 0x70007u));
            write_bytes(at[kSecond], roots >> 5);
        }
        return RangeFlags{};
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<3>, Addresses at, const Carried& x, uint32_t rng_offset) {
        const Block divisor{x.even.root + s.eps, x.odd.root + s.eps};
        const Block direction{quotient<kFast>(x.even.corrected, divisor.even),
                              quotient<kFast>(x.odd.corrected, divisor.odd)};
        const Block intended = Measures::kOn ? Block{x.even.m / divisor.even, x.odd.m / divisor.odd} : direction;
        const uint32_t threshold = rng_offset * kElementStride + c.weight_phase;
        // So large an ε could make a quotient subnormal.
        const RangeFlags eps_flags = range_flags<16 - 128>(splat_bf16(s.eps));
        return eps_flags | this->template move_weight<kFast>(at, direction, intended, threshold);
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

using AnyCompact =
    Storage<OneOf<Bf16Remainder, Bf16Byte, Bf16Dithered>, OneOf<Code8>, OneOf<Code16, Code8>, OneOf<Bf16, Fp16, Fp32>>;

// Calls visit with a null pointer to the operation that runs this step.
template <class Visitor>
auto with_update(const Step& step, Visitor visit) {
    if (step.formats.first != Format::kCode8) return with_plain_update(step, visit);
    if (step.sums) return visit(static_cast<CompactUpdate<AnyCompact, Sums>*>(nullptr));
    return with_first_match<FixedStorage<Bf16Remainder, Code8, Code16, Bf16>,
                          FixedStorage<Bf16Byte, Code8, Code16, Bf16>,
                          FixedStorage<Bf16Byte, Code8, Code8, Bf16>,
                          FixedStorage<Bf16Dithered, Code8, Code8, Bf16>,
                          AnyCompact>(
        step.formats, [&]<class S>(S*) { return visit(static_cast<CompactUpdate<S, NoSums>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
