// An Update's memory traffic without its arithmetic: the benchmark's limit. For arrays of 16 bits.
#pragma once

#include "element.h"

namespace collage {
namespace {

template <class S>
struct Stream {
    using Measured = NoSums;
    S storage;

    COLLAGE_INLINE explicit Stream(const Step& step) : storage(step.formats) {}

    // Flipping a last bit keeps the compiler from dropping the traffic.
    COLLAGE_INLINE void flip(Addresses at, int first_slot, int last_slot, Bits last_bit) const {
        COLLAGE_UNROLL
        for (int slot = first_slot; slot <= last_slot; ++slot)
            if (storage.bytes(slot)) write(at[slot], read<Bits>(at[slot]) ^ last_bit);
    }

    COLLAGE_INLINE Block moments(Addresses at) const {
        const Bits last_bit = read<Bits>(at[kGrad]) & 1u;
        flip(at, kFirst, kSecondDelta, last_bit);
        return {to_float(last_bit), Float{}};
    }

    COLLAGE_INLINE void weights(Addresses at, Block last_bit, uint32_t) const {
        flip(at, kWeight, kWeightDelta, to_bits(last_bit.even));
    }
};

template <class Visitor>
auto with_stream(const Step& step, Visitor visit) {
    return with_first_fit<Light, Plus, Exact, AnyStorage>(
        step.formats, [&]<class S>(S*) { return visit(static_cast<Stream<S>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
