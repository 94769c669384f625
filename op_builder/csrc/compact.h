// AdamW in the compact modes. ds_collage/storage/codes.py and optim/torch_kernel.py mirror this bit for bit.
//
// The moments are stored as r = √v and u = m / r, each rounded up with the probability that makes it right on average.
#pragma once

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

// A number of one of those two formats is an fp32 with few bits, less that of the least. These hold it in that form.
COLLAGE_INLINE Float root_from(Bits offset) { return to_float(offset + to_bits(everywhere(kLeastRoot))); }

// a + max(a, least normal) is a normal number, whose binades are just the format's.
COLLAGE_INLINE Float ratio_from(Bits offset) {
    const Float lifted = to_float(offset + to_bits(everywhere(kLeastNormalRatio)));
    return smaller(lifted - kLeastNormalRatio, 0.5f * lifted);
}

// Only the bits from `shift` upwards, after adding a threshold that lies evenly below them.
COLLAGE_INLINE Bits rounded_at_random(Bits offset, Bits threshold, int shift) {
    return (offset + (threshold >> (32 - shift))) & (~0u << shift);
}

template <class S, class Measures>
struct CompactUpdate : Descent<S, Measures> {
    using Descent<S, Measures>::storage;
    Width width;
    AdamWScalars s;
    CompactScalars c;

    COLLAGE_INLINE explicit CompactUpdate(const Step& step)
        : Descent<S, Measures>(step), width{storage.second.value_bytes() == 2}, s(AdamW(step).s), c(step.compact) {}

    // Each element's two codes lie in the upper halves of `first` and `second`.
    COLLAGE_INLINE void advance(Bits first, Bits second, Float grad, Float& m, Float& v) const {
        const Bits root = width.wide ? second >> 3 : (second | (first & 0x70000u) >> 3) << 5;
        const Bits ratio = (first & (width.wide ? 0x7f0000u : 0x780000u)) << 3;
        const Float r = root_from(root), u = to_float(to_bits(ratio_from(ratio)) | (first << 8 & kSign));
        const Float scaled = s.root_one_minus_beta2 * grad;
        m = s.beta1 * (u * r) + s.one_minus_beta1 * grad;
        v = s.beta2 * (r * r) + scaled * scaled;
    }

    COLLAGE_INLINE void advance_moments(Addresses at, Carried& carried) const {
        const Bits first = read_bytes(at[kFirst]);
        const Bits second = width.wide ? read<Bits>(at[kSecond]) : read_bytes(at[kSecond]);
        const Block grad = storage.grad.load({at[kGrad]});
        advance(first << 16, second << 16, grad.even, carried.first.even, carried.second.even);
        advance(first, second & kUpperHalf, grad.odd, carried.first.odd, carried.second.odd);
    }

    // Turns m into the direction to move in, and v into AdamW's own. Gives the codes in the lower halves.
    COLLAGE_INLINE void round(Float& m, Float& v, Bits place, Bits& first, Bits& second) const {
        const Float root = larger(square_root(v), everywhere(kLeastRoot)), top = everywhere(width.top_root());
        const Bits root_offset = to_bits(smaller(root, top)) - to_bits(everywhere(kLeastRoot));
        const Bits root_code = rounded_at_random(root_offset, place + c.root_phase, width.root_shift());
        const Float r = root_from(root_code);

        // Beyond r's range u stays the true ratio, so both moments shrink alike.
        const Float due = magnitude(m) / (root > top ? root : r);
        const Float size = smaller(due, everywhere(width.top_ratio()));
        const Float normal = larger(size, everywhere(kLeastNormalRatio));
        const Bits ratio_offset = to_bits(size + normal) - to_bits(everywhere(kLeastNormalRatio));
        const Bits ratio_code = rounded_at_random(ratio_offset, place + c.ratio_phase, width.ratio_shift());

        // The weight moves at once by all that the lost part of m would have moved it. Where that could be too far,
        // it moves by a share: the limit over u's step. Cutting only the long moves short would leave a bias.
        const Float over_step = to_float((uint32_t(254 + 23 - width.ratio_shift()) << 23) - (to_bits(normal) & kExponent));
        const Float gain = smaller(c.limit * over_step, everywhere(c.gain));
        const Float amends = smaller(gain * (due - ratio_from(ratio_code)), everywhere(c.limit));
        const Bits sign = m < 0 ? Bits{} + kSign : Bits{};
        const Float denominator = root + s.eps;
        if constexpr (Measures::kOn) v = m / denominator;
        m = (m + to_float(to_bits(amends * r) ^ sign)) / denominator;

        first = sign >> 24 | ratio_code >> 19 | (width.wide ? Bits{} : root_code >> 18 & 7u);
        second = root_code >> (width.wide ? 13 : 21);
    }

    COLLAGE_INLINE void store_moments(Addresses at, Carried& carried, uint32_t counter) const {
        const Bits place = thresholds(counter * kElementStride);
        Bits first[2], second[2];
        round(carried.first.even, carried.second.even, place, first[0], second[0]);
        round(carried.first.odd, carried.second.odd, place + kElementStride, first[1], second[1]);
        write_bytes(at[kFirst], first[0] | first[1] << 16);
        if (width.wide) write(at[kSecond], second[0] | second[1] << 16);
        else write_bytes(at[kSecond], second[0] | second[1] << 16);
    }

    COLLAGE_INLINE void descend(Addresses at, Carried& carried) const {
        this->descend_along(at, carried, {carried.second.even, carried.second.odd});
    }

    COLLAGE_INLINE void store_weight(Addresses at, const Carried& carried, uint32_t counter) {
        Descent<S, Measures>::store_weight(at, carried, counter * kElementStride + c.weight_phase);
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

using AnyCompact = Storage<OneOf<Bf16Remainder, Bf16Byte, Bf16Dithered>, OneOf<Code8>, OneOf<Code16, Code8>, OneOf<Bf16, Fp16, Fp32>>;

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
