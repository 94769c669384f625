// An Update's memory traffic without its arithmetic: the benchmark's speed limit. For 16-bit arrays only.
#pragma once

#include "compact.h"

namespace collage {
namespace {

template <class S>
struct Stream {
    using Measured = NoSums;
    using Carried = Bits;
    static constexpr bool kChecksRange = false;
    static constexpr int kPhases = 2;
    S storage;
    NoSums measures;

    COLLAGE_INLINE explicit Stream(const Step& step) : storage(step.formats) {}

    // Flipping a last bit keeps the compiler from dropping the traffic.
    COLLAGE_INLINE void flip(Addresses at, int first_slot, int last_slot, Bits last_bit) const {
        COLLAGE_UNROLL
        for (int slot = first_slot; slot <= last_slot; ++slot)
            if (storage.bytes(slot)) write(at[slot], read<Bits>(at[slot]) ^ last_bit);
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<0>, Addresses at, Carried& last_bit, uint32_t) const {
        last_bit = read<Bits>(at[kGrad]) & 1u;
        flip(at, kFirst, kSecondDelta, last_bit);
        return RangeFlags{};
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<1>, Addresses at, Carried last_bit, uint32_t) const {
        flip(at, kWeight, kWeightDelta, last_bit);
        return RangeFlags{};
    }
};

template <class Visitor>
auto with_stream(const Step& step, Visitor visit) {
    return with_first_match<Light, Plus, Exact, AnyStorage>(
        step.formats, [&]<class S>(S*) { return visit(static_cast<Stream<S>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
