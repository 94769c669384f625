// An Update's memory traffic without its arithmetic: the benchmark's limit. For arrays of 16 bits.
#pragma once

#include "compact.h"

namespace collage {
namespace {

template <class S>
struct Stream {
    using Measured = NoSums;
    static constexpr bool kMayDoubt = false, kStoringIsLong = false;
    S storage;
    NoSums measures;

    COLLAGE_INLINE explicit Stream(const Step& step) : storage(step.formats) {}

    // Flipping a last bit keeps the compiler from dropping the traffic.
    COLLAGE_INLINE void flip(Addresses at, int first_slot, int last_slot, Bits last_bit) const {
        COLLAGE_UNROLL
        for (int slot = first_slot; slot <= last_slot; ++slot)
            if (storage.bytes(slot)) write(at[slot], read<Bits>(at[slot]) ^ last_bit);
    }

    template <bool kOrdinary>
    COLLAGE_INLINE void advance_moments(Addresses at, Carried& last_bit) const {
        last_bit.first.even = to_float(read<Bits>(at[kGrad]) & 1u);
        flip(at, kFirst, kSecondDelta, to_bits(last_bit.first.even));
    }

    template <bool kOrdinary>
    COLLAGE_INLINE Doubts store_moments(Addresses, Carried&, uint32_t) const { return Doubts{}; }

    template <bool kOrdinary>
    COLLAGE_INLINE Doubts move_weight(Addresses at, const Carried& last_bit, uint32_t) const {
        flip(at, kWeight, kWeightDelta, to_bits(last_bit.first.even));
        return Doubts{};
    }
};

template <class Visitor>
auto with_stream(const Step& step, Visitor visit) {
    return with_first_fit<Light, Plus, Exact, AnyStorage>(
        step.formats, [&]<class S>(S*) { return visit(static_cast<Stream<S>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
