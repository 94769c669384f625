// How values are stored. ds_collage/storage/formats.py mirrors this bit for bit.
#pragma once

#include "lanes.h"
#include "span.h"

namespace collage {
namespace {

// Ordinary values lie between these two, or are a moment of zero. Neither they nor their δ are subnormal, and
// nothing overflows, so they can be stored without care for special values.
constexpr float kOrdinaryLow = 0x1p-100f, kOrdinaryHigh = 0x1p110f;
constexpr uint32_t kUpperHalf = 0xffff0000u, kSign = 0x80000000u, kExponent = 0x7f800000u;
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

// Where one block of a value lies.
struct Place {
    char* value;
    char* delta = nullptr;
    uint32_t counter = 0;
};

// A format gives the bytes per element of its two arrays, loads and stores one block, and names the format that
// reads its value array alone.
struct Absent {
    static constexpr Format kFormat = Format::kAbsent;
    static constexpr int kValueBytes = 0, kDeltaBytes = 0;
    using Visible = Absent;

    static COLLAGE_INLINE Block load(Place) { return {Float{}, Float{}}; }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block, Place) {}
};

struct Bf16 {
    static constexpr Format kFormat = Format::kBf16;
    static constexpr int kValueBytes = 2, kDeltaBytes = 0;
    static constexpr bool kHasFp32Range = true;
    using Visible = Bf16;

    static COLLAGE_INLINE Block widened(Bits words) { return {to_float(words << 16), to_float(words & kUpperHalf)}; }
    static COLLAGE_INLINE Block load(Place at) { return widened(read<Bits>(at.value)); }

    // Half the gap to the next number of this format, as a bf16. `size` has no sign.
    static COLLAGE_INLINE Halves half_step(Halves size) { return (size & ~0x7f) - (8 << 7); }

    // Returns what it stored.
    template <bool kOrdinary>
    static COLLAGE_INLINE Block store(Block x, Place at) {
        const Block nearest{nearest_bf16<kOrdinary>(x.even), nearest_bf16<kOrdinary>(x.odd)};
        write(at.value, (to_bits(nearest.even) >> 16) | to_bits(nearest.odd));
        return nearest;
    }
};

// In integer operations and exact sums, so that it needs no instruction that only some processors have.
struct Fp16 {
    static constexpr Format kFormat = Format::kFp16;
    static constexpr int kValueBytes = 2, kDeltaBytes = 0;
    static constexpr bool kHasFp32Range = false;
    using Visible = Fp16;

    static constexpr float kLeastNormal = 0x1p-14f, kOverflow = 0x1p16f;
    static constexpr uint32_t kRebias = (127 - 15) << 23;

    static COLLAGE_INLINE Float widened(Bits upper_half) {
        const Bits shifted = (upper_half & 0x7fff0000u) >> 3;
        const Float normal = to_float(shifted + kRebias);
        const Float subnormal = to_float(shifted | to_bits(everywhere(kLeastNormal))) - kLeastNormal;
        const Float finite = normal < kLeastNormal ? subnormal : normal;
        const Float size = normal < kOverflow ? finite : to_float(shifted | kExponent);
        return to_float(to_bits(size) | (upper_half & kSign));
    }

    static COLLAGE_INLINE Halves half_step(Halves size) {
        const Halves normal = size < 0x400 ? Halves{} + 0x400 : size;
        return ((normal & 0x7c00) >> 3) + ((127 - 15 - 11) << 7);
    }

    // Adding 2^13 times the value's binade leaves just fp16's significand, rounded to even, in the sum's last bits.
    template <bool kOrdinary>
    static COLLAGE_INLINE Bits narrowed(Float x) {
        const Float size = magnitude(x) < kOverflow ? magnitude(x) : everywhere(kOverflow);
        const Bits binade = to_bits(size < kLeastNormal ? everywhere(kLeastNormal) : size) & kExponent;
        const Bits shifter = binade + (13u << 23);
        const Bits significand = to_bits(size + to_float(shifter)) - shifter;
        const Bits exponent = (binade - to_bits(everywhere(kLeastNormal))) >> 13;
        const Bits upper_half = (exponent + significand) << 16 | (to_bits(x) & kSign);
        if constexpr (kOrdinary) return upper_half;
        return x == x ? upper_half : Bits{} + 0x7e000000u;
    }

    static COLLAGE_INLINE Block load(Place at) {
        const Bits words = read<Bits>(at.value);
        return {widened(words << 16), widened(words)};
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE Block store(Block x, Place at) {
        const Bits even = narrowed<kOrdinary>(x.even), odd = narrowed<kOrdinary>(x.odd);
        write(at.value, even >> 16 | odd);
        return {widened(even), widened(odd)};
    }
};

struct Fp32 {
    static constexpr Format kFormat = Format::kFp32;
    static constexpr int kValueBytes = 4, kDeltaBytes = 0;
    using Visible = Fp32;

    static COLLAGE_INLINE Block load(Place at) {
        return deinterleave(read<Float>(at.value), read<Float>(at.value + sizeof(Float)));
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, Place at) {
        Float first, second;
        interleave(x, first, second);
        write(at.value, one_nan<kOrdinary>(first));
        write(at.value + sizeof(Float), one_nan<kOrdinary>(second));
    }
};

// The nearest 16-bit number, and what it leaves over as a bf16. An fp16 δ would underflow.
template <class High, Format kName>
struct Pair {
    static constexpr Format kFormat = kName;
    static constexpr int kValueBytes = 2, kDeltaBytes = 2;
    using Visible = High;

    // A δ of more than half a step is left over from a value that someone else has since overwritten.
    static COLLAGE_INLINE Halves unless_stale(Halves high, Halves low) {
        const Halves towards_zero = (high ^ low) >> 15;  // -1, which takes a power of two to the finer steps below it
        return (low & 0x7fff) > High::half_step((high & 0x7fff) + towards_zero) ? Halves{} : low;
    }

    static COLLAGE_INLINE Block load(Place at) {
        const Block high = High::load(at);
        const Block low = Bf16::widened(by_halves<unless_stale>(read<Bits>(at.value), read<Bits>(at.delta)));
        return {high.even + low.even, high.odd + low.odd};
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, Place at) {
        constexpr bool kFinite = kOrdinary && High::kHasFp32Range;
        const Block high = High::template store<kOrdinary>(x, at);
        Bf16::store<kOrdinary>({rest<kFinite>(x.even, high.even), rest<kFinite>(x.odd, high.odd)}, {at.delta});
    }

    // Infinity and NaN leave nothing over.
    template <bool kFinite>
    static COLLAGE_INLINE Float rest(Float x, Float high) {
        if constexpr (kFinite) return x - high;
        return magnitude(high) < INFINITY ? x - high : Float{};
    }
};

using Bf16Pair = Pair<Bf16, Format::kBf16Pair>;
using Fp16Pair = Pair<Fp16, Format::kFp16Pair>;

// An fp32, as the nearest bf16 and the signed distance from it in fp32 steps. A tie goes away from zero: with ties to
// even, an even bf16 would have 65,537 neighbours to tell apart.
struct Bf16Remainder {
    static constexpr Format kFormat = Format::kBf16Remainder;
    static constexpr int kValueBytes = 2, kDeltaBytes = 2;
    using Visible = Bf16;

    // A weight that was set to zero from outside has no step below it, and must not wrap around to a NaN.
    static COLLAGE_INLINE Float joined(Float high, Bits upper_half) {
        const Bits sum = to_bits(high) + Bits(Signed(upper_half) >> 16);
        return Signed(sum ^ to_bits(high)) < 0 ? high : to_float(sum);
    }

    static COLLAGE_INLINE Block load(Place at) {
        const Block high = Bf16::load(at);
        const Bits low = read<Bits>(at.delta);
        return {joined(high.even, low << 16), joined(high.odd, low)};
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, Place at) {
        const Bits even = to_bits(one_nan<kOrdinary>(x.even)), odd = to_bits(one_nan<kOrdinary>(x.odd));
        write(at.value, (even + 0x8000u) >> 16 | ((odd + 0x8000u) & kUpperHalf));
        write(at.delta, (even & 0xffffu) | odd << 16);
    }
};

// Rounds up with a probability that makes the result right on average. The random bits are a hash of a counter.
struct Bf16Stochastic : Bf16 {
    static constexpr Format kFormat = Format::kBf16Stochastic;

    // A Weyl sequence through the multipliers of MurmurHash3's finalizer.
    static COLLAGE_INLINE Bits sixteen_random_bits(Bits counter) {
        Bits x = counter * 0x9e3779b9u;
        x = (x ^ x >> 16) * 0x85ebca6bu;
        x = (x ^ x >> 13) * 0xc2b2ae35u;
        return x >> 16;
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, Place at) {
        const Bits counter = at.counter + 2 * lane_numbers();
        const Bits even = to_bits(one_nan<kOrdinary>(x.even)) + sixteen_random_bits(counter);
        const Bits odd = to_bits(one_nan<kOrdinary>(x.odd)) + sixteen_random_bits(counter + 1);
        write(at.value, even >> 16 | (odd & kUpperHalf));
    }
};

// In the compact modes an element is rounded up at a threshold, a fraction of 32 bits that advances by this from one
// element to the next. A Place's counter is then the threshold of its first. These are those of the even elements.
constexpr uint32_t kElementStride = 0xc13fa9a9u;

COLLAGE_INLINE Bits thresholds(uint32_t first) { return first + lane_numbers() * (2 * kElementStride); }

// A Bf16Remainder whose last eight bits are rounded away at such thresholds.
struct Bf16Byte {
    static constexpr Format kFormat = Format::kBf16Byte;
    static constexpr int kValueBytes = 2, kDeltaBytes = 1;
    using Visible = Bf16;

    static COLLAGE_INLINE Block load(Place at) {
        const Block high = Bf16::load(at);
        const Bits low = read_bytes(at.delta);
        return {Bf16Remainder::joined(high.even, low << 24), Bf16Remainder::joined(high.odd, low << 8 & kUpperHalf)};
    }

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, Place at) {
        const Bits even = to_bits(one_nan<kOrdinary>(x.even)) + (thresholds(at.counter) >> 24);
        const Bits odd = to_bits(one_nan<kOrdinary>(x.odd)) + (thresholds(at.counter + kElementStride) >> 24);
        write(at.value, (even + 0x8000u) >> 16 | ((odd + 0x8000u) & kUpperHalf));
        write_bytes(at.delta, (even >> 8 & 0xffu) | (odd << 8 & 0xff0000u));
    }
};

// And one with no remainder at all.
struct Bf16Dithered : Bf16 {
    static constexpr Format kFormat = Format::kBf16Dithered;

    template <bool kOrdinary>
    static COLLAGE_INLINE void store(Block x, Place at) {
        const Bits even = to_bits(one_nan<kOrdinary>(x.even)) + (thresholds(at.counter) >> 16);
        const Bits odd = to_bits(one_nan<kOrdinary>(x.odd)) + (thresholds(at.counter + kElementStride) >> 16);
        write(at.value, even >> 16 | (odd & kUpperHalf));
    }
};

}  // namespace
}  // namespace collage
