// AdamW in the compact modes. ds_collage/storage/codes.py and optim/torch_kernel.py mirror this bit for bit.
//
// The moments are stored as r = √v and u = m / r, each rounded up with the probability that makes it right on average.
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

// A number of one of those two formats is an fp32 with few bits, less that of the least. The rest is its offset.
COLLAGE_INLINE Float root_from(Bits offset) { return to_float(offset + to_bits(everywhere(kLeastRoot))); }
COLLAGE_INLINE Bits offset_of(Float root) { return to_bits(root) - to_bits(everywhere(kLeastRoot)); }

// a + max(a, least normal) is a normal number, whose binades are just the format's.
COLLAGE_INLINE Float lifted(Float ratio) { return ratio + larger(ratio, everywhere(kLeastNormalRatio)); }
COLLAGE_INLINE Float lowered(Float lifted) { return smaller(lifted - kLeastNormalRatio, 0.5f * lifted); }

// The bf16 of a power of two, in both halves of a lane.
COLLAGE_INLINE Bits twice(float x) { return to_bits(everywhere(x)) | to_bits(everywhere(x)) >> 16; }

// Only the bits from `shift` upwards, after adding a threshold that lies evenly below them.
COLLAGE_INLINE Float rounded_at_random(Float x, Bits threshold, int shift) {
    return to_float((to_bits(x) + (threshold >> (32 - shift))) & (~0u << shift));
}

template <class S, class Measures>
struct CompactUpdate : Descent<S, Measures> {
    using Descent<S, Measures>::storage;
    static constexpr bool kStoringIsLong = true;
    Width width;
    AdamWScalars s;
    CompactScalars c;

    COLLAGE_INLINE explicit CompactUpdate(const Step& step)
        : Descent<S, Measures>(step), width{storage.second.value_bytes() == 2}, s(AdamW(step).s), c(step.compact) {}

    // `r` has u's sign.
    COLLAGE_INLINE void advance(Float lifted_ratio, Float r, Float grad, Float& m, Float& v) const {
        const Float scaled = s.root_one_minus_beta2 * grad;
        m = s.beta1 * (lowered(lifted_ratio) * r) + s.one_minus_beta1 * grad;
        v = s.beta2 * (r * r) + scaled * scaled;
    }

    // All but a wide r fit a bf16, so two elements are decoded at once.
    COLLAGE_INLINE Block signed_roots(Addresses at, Bits first) const {
        const Bits signs = first << 8 & 0x80008000u;
        if (!width.wide)
            return from_bf16((read_bytes(at[kSecond]) << 5 | (first & 0x70007u) << 2 | signs) + twice(kLeastRoot));
        const Bits second = read<Bits>(at[kSecond]);
        return {root_from((second & 0xffffu) << 13 | signs << 16), root_from((second >> 16) << 13 | (signs & kSign))};
    }

    template <bool kOrdinary>
    COLLAGE_INLINE void advance_moments(Addresses at, Carried& carried) const {
        const Bits first = read_bytes(at[kFirst]);
        const Block ratio = from_bf16(((first & (width.wide ? 0x7f007fu : 0x780078u)) << 3) + twice(kLeastNormalRatio));
        const Block root = signed_roots(at, first), grad = storage.grad.load({at[kGrad]});
        advance(ratio.even, root.even, grad.even, carried.first.even, carried.second.even);
        advance(ratio.odd, root.odd, grad.odd, carried.first.odd, carried.second.odd);
    }

    // Turns m into the direction to move in, and v into AdamW's own. Gives r, and u lifted and with its sign.
    template <bool kOrdinary>
    COLLAGE_INLINE void round(Float& m, Float& v, Bits place, Float& r, Float& ratio) const {
        const Float root = larger(root_of<kOrdinary>(v), everywhere(kLeastRoot)), top = everywhere(width.top_root());
        r = rounded_at_random(kOrdinary ? root : smaller(root, top), place + c.root_phase, width.root_shift());

        // Beyond r's range u stays the true ratio, so both moments shrink alike.
        const Float due = quotient<kOrdinary>(magnitude(m), kOrdinary ? r : root > top ? root : r);
        const Float size = smaller(due, everywhere(width.top_ratio()));
        const Float rounded = rounded_at_random(lifted(size), place + c.ratio_phase, width.ratio_shift());

        // The weight moves at once by all that the lost part of m would have moved it. Where that could be too far,
        // it moves by a share: the limit over u's step. Cutting only the long moves short would leave a bias.
        const Bits binade = to_bits(larger(size, everywhere(kLeastNormalRatio))) & kExponent;
        const Float over_step = to_float((uint32_t(254 + 23 - width.ratio_shift()) << 23) - binade);
        const Float gain = smaller(c.limit * over_step, everywhere(c.gain));
        const Float amends = smaller(gain * (due - lowered(rounded)), everywhere(c.limit));
        const Bits sign = kOrdinary ? to_bits(m) & kSign : m < 0 ? Bits{} + kSign : Bits{};
        const Float denominator = root + s.eps;
        if constexpr (Measures::kOn) v = m / denominator;
        m = quotient<kOrdinary>(m + to_float(to_bits(amends * r) ^ sign), denominator);
        ratio = to_float(to_bits(rounded) | sign);
    }

    // Ordinary here is an m from 2^-70, so that what is left of it after its amends can be divided, a v below 2^31,
    // so that r is in range, and an ε that does not make a quotient subnormal.
    COLLAGE_INLINE Doubts doubts_about_moments(const Carried& moments) const {
        return doubts_about<-70>(upper_halves(moments.first)) | doubts_about<-97>(upper_halves(moments.second)) |
               (s.eps < kRootLimit ? 0u : ~0u);
    }

    template <bool kOrdinary>
    COLLAGE_INLINE Doubts store_moments(Addresses at, Carried& carried, uint32_t counter) const {
        const Bits place = thresholds(counter * kElementStride);
        const Doubts doubts = doubts_about_moments(carried);
        Block r, ratio;
        round<kOrdinary>(carried.first.even, carried.second.even, place, r.even, ratio.even);
        round<kOrdinary>(carried.first.odd, carried.second.odd, place + kElementStride, r.odd, ratio.odd);
        const Bits ratios = upper_halves(ratio) - twice(kLeastNormalRatio);
        const Bits first = (ratios >> 8 & 0x800080u) | (ratios >> 3 & 0x7f007fu);
        if (width.wide) {
            write_bytes(at[kFirst], first);
            write(at[kSecond], halves_of(offset_of(r.even) >> 13, offset_of(r.odd) << 3));
        } else {
            const Bits roots = upper_halves(r) - twice(kLeastRoot);
            write_bytes(at[kFirst], first | (roots >> 2 & 0x70007u));
            write_bytes(at[kSecond], roots >> 5 & 0xff00ffu);
        }
        return doubts;
    }

    template <bool kOrdinary>
    COLLAGE_INLINE Doubts move_weight(Addresses at, const Carried& carried, uint32_t counter) {
        const uint32_t threshold = counter * kElementStride + c.weight_phase;
        return this->template move_along<kOrdinary>(at, carried.first, carried.second, threshold);
    }
};

// These only say how large the codes are.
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
    return with_first_fit<FixedStorage<Bf16Remainder, Code8, Code16, Bf16>,
                          FixedStorage<Bf16Byte, Code8, Code16, Bf16>,
                          FixedStorage<Bf16Byte, Code8, Code8, Bf16>,
                          FixedStorage<Bf16Dithered, Code8, Code8, Bf16>,
                          AnyCompact>(
        step.formats, [&]<class S>(S*) { return visit(static_cast<CompactUpdate<S, NoSums>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
