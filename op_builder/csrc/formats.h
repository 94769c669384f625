// How values are stored. ds_collage/storage/formats.py mirrors this bit for bit.
//
// Nearly all magnitudes lie between 2^-95 and 2^33, where no value or δ is subnormal, no moment is floored and nothing
// overflows. So every function here has a fast path (kFast) that is right only in that range, and `load` and
// `store` add to range flags. If they show a value out of range, the caller discards the result and runs the slow path.
#pragma once

#include "conversions.h"
#include "span.h"

namespace collage {
namespace {

struct RangeFlags {
    // Only the top bit of each half's exponent counts, so that one subtraction tests 128 binades and `|` gathers tests.
    Bits exponents{};
    Bits distance{};  // the greatest of Pair::distance

    COLLAGE_INLINE RangeFlags operator|(const RangeFlags& other) const {
        return {exponents | other.exponents, max(distance, other.distance)};
    }
};

constexpr uint32_t kFullStep = 0x10000;  // from one bf16 to the next, in fp32 steps

template <int kLeastExponent = -95>
COLLAGE_INLINE RangeFlags range_flags(Bits bf16_words) {
    return {bf16_words - ((127 + kLeastExponent) << 7) * 0x10001u};
}

COLLAGE_INLINE bool out_of_range(const RangeFlags& flags) {
    return any((flags.exponents & 0x40004000u) | (max(flags.distance, Bits{} + kFullStep) ^ kFullStep));
}

// Processors disagree on the sign and payload of the NaN that they produce.
template <bool kFast>
COLLAGE_INLINE Block canonical_nan(Block x) {
    if constexpr (kFast) return x;
    const Float quiet = to_float(Bits{} + 0x7fc00000u);
    return {x.even == x.even ? x.even : quiet, x.odd == x.odd ? x.odd : quiet};
}

// The addresses of one block of a value and of its δ.
struct Place {
    char* value;
    char* delta = nullptr;
    uint32_t rng_offset = 0;  // of its first element
    uint32_t phase = 0;       // in a compact mode, this step's threshold at an RNG offset of 0
};

// A format gives the bytes per element of its two arrays, loads and stores one block, and names the format that
// reads its value array alone.
struct Absent {
    static constexpr Format kFormat = Format::kAbsent;
    static constexpr int kValueBytes = 0, kDeltaBytes = 0;
    using Visible = Absent;

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place, RangeFlags&) { return {Float{}, Float{}}; }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block, Place) { return RangeFlags{}; }
};

struct Bf16 {
    static constexpr Format kFormat = Format::kBf16;
    static constexpr int kValueBytes = 2, kDeltaBytes = 0;
    using Visible = Bf16;

    static constexpr int kSignificandBits = 7;

    template <bool kFast>
    static COLLAGE_INLINE Narrowed narrowed(Block x) {
        return kFast ? to_bf16_fast(x) : to_bf16(canonical_nan<false>(x));
    }

    static COLLAGE_INLINE RangeFlags flags(Block, Bits words) { return range_flags(words); }

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place at, RangeFlags& flags) { return from_bf16(read<Bits>(at.value)); }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        const Bits words = narrowed<kFast>(x).words;
        write(at.value, words);
        return flags(x, words);
    }
};

// Gradients, and the visible part of an Fp16Pair.
struct Fp16 {
    static constexpr Format kFormat = Format::kFp16;
    static constexpr int kValueBytes = 2, kDeltaBytes = 0;
    using Visible = Fp16;

    static constexpr int kSignificandBits = 10;
    static constexpr float kLeastHalfStep = 0x1p-25f;  // its subnormals have equal steps, while fp32's get ever finer

    template <bool kFast>
    static COLLAGE_INLINE Narrowed narrowed(Block x) {
        const Narrowed raw = to_fp16(x);
        if constexpr (kFast) return raw;
        const Bits quiet = Bits{} + 0x7e007e00u;
        return {halves_of(x.even == x.even ? raw.words : quiet, x.odd == x.odd ? raw.words : quiet), raw.value};
    }

    // For fp16 the fast path's range ends at 2^15.
    static COLLAGE_INLINE RangeFlags flags(Block x, Bits) {
        return range_flags(upper_halves(x)) | range_flags<15 - 128>(upper_halves(x));
    }

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place at, RangeFlags& flags) { return from_fp16(read<Bits>(at.value)); }
};

struct Fp32 {
    static constexpr Format kFormat = Format::kFp32;
    static constexpr int kValueBytes = 4, kDeltaBytes = 0;
    using Visible = Fp32;

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place at, RangeFlags& flags) {
        return deinterleave(read<Float>(at.value), read<Float>(at.value + sizeof(Float)));
    }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        Float first, second;
        interleave(canonical_nan<kFast>(x), first, second);
        write(at.value, first);
        write(at.value + sizeof(Float), second);
        return range_flags(upper_halves(x));
    }
};

// Stores the nearest 16-bit number, and its rounding error as a bf16 δ. An fp16 δ would underflow.
template <class High, Format kName>
struct Pair {
    static constexpr Format kFormat = kName;
    static constexpr int kValueBytes = 2, kDeltaBytes = 2;
    using Visible = High;

    // How far δ takes the value, scaled so that half a step down is 0 and half a step up is kFullStep. Counting fp32
    // steps makes that right at a power of two too, where the steps below are finer.
    static COLLAGE_INLINE Bits distance(Float high, Float low) {
        constexpr uint32_t kHalfStep = 1u << (22 - High::kSignificandBits);
        const Bits steps = to_bits(high + low) - to_bits(high) + kHalfStep;
        if constexpr (2 * kHalfStep == kFullStep) return steps;
        else return (magnitude(low) <= High::kLeastHalfStep ? Bits{} : steps) > 2 * kHalfStep ? ~Bits{} : Bits{};
    }

    // A δ of more than half a step is stale: left over from a value that someone else has since overwritten.
    template <bool kFast>
    static COLLAGE_INLINE Float joined(Float high, Float low, RangeFlags& flags) {
        if constexpr (!kFast) return high + (distance(high, low) > kFullStep ? Float{} : low);
        flags.distance = max(flags.distance, distance(high, low));
        return high + low;
    }

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place at, RangeFlags& flags) {
        const Block high = High::template load<kFast>(at, flags), low = from_bf16(read<Bits>(at.delta));
        return {joined<kFast>(high.even, low.even, flags), joined<kFast>(high.odd, low.odd, flags)};
    }

    // Infinity and NaN get a δ of zero.
    template <bool kFast>
    static COLLAGE_INLINE Float rest(Float x, Float high) {
        if constexpr (kFast) return x - high;
        return magnitude(high) < INFINITY ? x - high : Float{};
    }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        const Narrowed high = High::template narrowed<kFast>(x);
        const Block low{rest<kFast>(x.even, high.value.even), rest<kFast>(x.odd, high.value.odd)};
        write(at.value, high.words);
        write(at.delta, (kFast ? to_bf16_fast(low) : to_bf16(low)).words);
        return High::flags(x, high.words);
    }
};

using Bf16Pair = Pair<Bf16, Format::kBf16Pair>;
using Fp16Pair = Pair<Fp16, Format::kFp16Pair>;

// Stores the upper halves of two fp32, to which the caller has added what rounds them.
COLLAGE_INLINE RangeFlags store_upper_halves(Bits even, Bits odd, Place at) {
    write(at.value, upper_halves(even, odd));
    return range_flags(upper_halves(even, odd));
}

// An fp32, as the nearest bf16 and the signed distance from it in fp32 steps. A tie goes away from zero: with ties to
// even, an even bf16 would have 65,537 neighbours to tell apart.
struct Bf16Remainder {
    static constexpr Format kFormat = Format::kBf16Remainder;
    static constexpr int kValueBytes = 2, kDeltaBytes = 2;
    using Visible = Bf16;

    // A weight that was set to zero from outside has no step below it. On the fast path it wraps to a NaN.
    static COLLAGE_INLINE Float plus_steps(Float high, Bits upper_half) {
        const Bits sum = to_bits(high) + Bits(Signed(upper_half) >> 16);
        return Signed(sum ^ to_bits(high)) < 0 ? high : to_float(sum);
    }

    template <bool kFast>
    static COLLAGE_INLINE Block joined(Bits high, Bits low) {
        const Block nearest = from_bf16(high);
        if constexpr (!kFast) return {plus_steps(nearest.even, low << 16), plus_steps(nearest.odd, low)};
        const Bits truncated = high - (low >> 15 & 0x10001u);  // a negative δ means that it was rounded up
        return {to_float(lower_halves(low, truncated)), to_float(upper_halves(low, truncated))};
    }

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place at, RangeFlags&) {
        return joined<kFast>(read<Bits>(at.value), read<Bits>(at.delta));
    }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        const Block clean = canonical_nan<kFast>(x);
        const Bits even = to_bits(clean.even), odd = to_bits(clean.odd);
        write(at.delta, lower_halves(even, odd));
        return store_upper_halves(even + 0x8000u, odd + 0x8000u, at);
    }
};

// Stochastic rounding, which is unbiased. The random bits are a hash of the element's RNG offset.
struct Bf16Stochastic : Bf16 {
    static constexpr Format kFormat = Format::kBf16Stochastic;

    // A Weyl sequence through the multipliers of MurmurHash3's finalizer.
    static COLLAGE_INLINE Bits sixteen_random_bits(Bits rng_offset) {
        Bits x = rng_offset * 0x9e3779b9u;
        x = (x ^ x >> 16) * 0x85ebca6bu;
        x = (x ^ x >> 13) * 0xc2b2ae35u;
        return x >> 16;
    }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        const Block clean = canonical_nan<kFast>(x);
        const Bits rng_offset = at.rng_offset + 2 * lane_numbers();
        return store_upper_halves(to_bits(clean.even) + sixteen_random_bits(rng_offset),
                                  to_bits(clean.odd) + sixteen_random_bits(rng_offset + 1), at);
    }
};

// In the compact modes an element is rounded up at a threshold, a fraction of 32 bits that advances by this from one
// element to the next.
constexpr uint32_t kElementStride = 0xc13fa9a9u;

struct Thresholds {
    Bits even, odd;
};

COLLAGE_INLINE Thresholds thresholds(uint32_t rng_offset, uint32_t phase) {
    const Bits even = (rng_offset * kElementStride + phase) + lane_numbers() * (2 * kElementStride);
    return {even, even + kElementStride};
}

// A Bf16Remainder whose last eight bits are rounded away at such thresholds.
struct Bf16Byte {
    static constexpr Format kFormat = Format::kBf16Byte;
    static constexpr int kValueBytes = 2, kDeltaBytes = 1;
    using Visible = Bf16;

    template <bool kFast>
    static COLLAGE_INLINE Block load(Place at, RangeFlags&) {
        // The metrics take the slow path and read back what was stored. A GPU's registers then hold more than bytes.
        const Bits low = (kFast ? read_bytes(at.delta) : read_bytes(at.delta) & 0x00ff00ffu) << 8;
        return Bf16Remainder::joined<kFast>(read<Bits>(at.value), low);
    }

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        const Block clean = canonical_nan<kFast>(x);
        const Thresholds up = thresholds(at.rng_offset, at.phase);
        const Bits even = to_bits(clean.even) + (up.even >> 24), odd = to_bits(clean.odd) + (up.odd >> 24);
        write_bytes(at.delta, lower_halves(even, odd) >> 8);
        return store_upper_halves(even + 0x8000u, odd + 0x8000u, at);
    }
};

// A bf16 without any δ, rounded at such thresholds too.
struct Bf16Dithered : Bf16 {
    static constexpr Format kFormat = Format::kBf16Dithered;

    template <bool kFast>
    static COLLAGE_INLINE RangeFlags store(Block x, Place at) {
        const Block clean = canonical_nan<kFast>(x);
        const Thresholds up = thresholds(at.rng_offset, at.phase);
        return store_upper_halves(to_bits(clean.even) + (up.even >> 16), to_bits(clean.odd) + (up.odd >> 16), at);
    }
};

}  // namespace
}  // namespace collage
