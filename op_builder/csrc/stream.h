// An Update's memory traffic without its arithmetic: the benchmark's speed limit. For 16-bit arrays only.
#pragma once

#include "compact.h"

namespace collage {
namespace {

template <class S>
struct Stream {
    using Measured = NoSums;
    static constexpr int kPhases = 1;
    S storage;
    NoSums measures;

    struct Carried {};

    COLLAGE_INLINE explicit Stream(const Step& step) : storage(step.formats) {}

    // Flipping a last bit keeps the compiler from dropping the traffic.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<0>, Addresses at, Carried&, uint32_t) const {
        const Bits last_bit = read<Bits>(at[kGrad]) & 1u;
        COLLAGE_UNROLL
        for (int slot = 0; slot < kGrad; ++slot)
            if (storage.bytes(slot)) write(at[slot], read<Bits>(at[slot]) ^ last_bit);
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
