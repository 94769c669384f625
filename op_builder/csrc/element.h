// The element math of every kernel: AdamW, SGD, Muon and the metrics, on fp32 registers.
// Compile without fast math, and without fusing more than `fused` does.
// ds_collage/optim/torch_kernel.py mirrors it.
#pragma once

#include "division.h"
#include "storage.h"

namespace collage {
namespace {

using Addresses = char* const (&)[kSlots];

// Moments this small become zero, so rows without gradient never reach the slow subnormal range.
constexpr float kLeastMoment = 0x1p-100f;

COLLAGE_INLINE Float floored(Float moment) { return magnitude(moment) < kLeastMoment ? Float{} : moment; }

COLLAGE_INLINE float grad_scale_of(const Step& step) { return step.grad_scale ? *step.grad_scale : 1; }

// A rule advances the moments, and gives the direction of the update.
struct AdamW {
    static constexpr bool kReadsWeight = false;
    AdamWScalars s;

    // The gradient's scale is folded into the two factors that meet the gradient anyway.
    COLLAGE_INLINE explicit AdamW(const Step& step) : s(step.scalars.adamw) {
        const float scale = grad_scale_of(step);
        s.one_minus_beta1 *= scale, s.root_one_minus_beta2 *= scale;
    }

    // A negative v sets no range flag itself, but its root makes the weight a NaN, which does.
    template <bool kFast>
    COLLAGE_INLINE void advance(Float& m, Float& v, Float grad, Float) const {
        const Float root = s.root_one_minus_beta2 * grad;
        m = s.beta1 * m + s.one_minus_beta1 * grad;
        v = s.beta2 * v + root * root;
        if constexpr (!kFast) m = floored(m), v = v < kLeastMoment ? Float{} : v;
    }

    template <bool kFast>
    COLLAGE_INLINE Float direction(Float m, Float v) const { return quotient<kFast>(m, root_of<kFast>(v) + s.eps); }

    static COLLAGE_INLINE Float size(Float m, Float v) { return magnitude(m) + v; }
};

struct Sgd {
    static constexpr bool kReadsWeight = true;
    SgdScalars s;
    float scale;

    COLLAGE_INLINE explicit Sgd(const Step& step) : s(step.scalars.sgd), scale(grad_scale_of(step)) {}

    // SGD stores no first moment, so that slot carries the gradient with weight decay added.
    template <bool kFast>
    COLLAGE_INLINE void advance(Float& decayed, Float& buffer, Float grad, Float weight) const {
        decayed = scale * grad + s.l2 * weight;
        buffer = floored(s.momentum * buffer + s.one_minus_dampening * decayed);
    }

    template <bool kFast>
    COLLAGE_INLINE Float direction(Float decayed, Float buffer) const {
        return s.from_grad * decayed + s.from_buffer * buffer;
    }

    static COLLAGE_INLINE Float size(Float, Float buffer) { return magnitude(buffer); }
};

struct NoSums {
    static constexpr bool kOn = false;
};

// The metrics' partial sums. They are fp32, so a loop flushes them to doubles every few hundred elements.
struct Sums {
    static constexpr bool kOn = true;
    Float sums[kSums] = {};

    COLLAGE_INLINE void add(Float update, Float old, Float now, Float old_visible, Float now_visible) {
        const Float intended = update == 0 ? Float{} : splat(1);
        sums[kWeightSquares] += now * now;
        sums[kUpdateSquares] += update * update;
        sums[kProjection] += update * (now - old);
        sums[kVisibleProjection] += update * (now_visible - old_visible);
        sums[kUpdates] += intended;
        sums[kLost] += now == old ? intended : Float{};
        sums[kVisibleLost] += now_visible == old_visible ? intended : Float{};
    }

    COLLAGE_INLINE void flush(double* totals, int stride) {
        COLLAGE_UNROLL
        for (int sum = 0; sum < kSums; ++sum) {
            for (int lane = 0; lane < kLanes; ++lane)
                totals[sum * stride] += read<float>(reinterpret_cast<const char*>(&sums[sum]) + 4 * lane);
            sums[sum] = Float{};
        }
    }
};

// Vector by vector: GCC copies a whole struct in narrower pieces, and a wide load then stalls on them.
COLLAGE_INLINE void set(Block& to, Float even, Float odd) { to.even = even, to.odd = odd; }

// An operation updates a block in phases, which pass on a `Carried`. Each phase is a short chain of dependent
// instructions, so a CPU overlaps several blocks. Only the last writes to the arrays. The fast and slow paths agree on
// values in range, so it does not matter which elements take the slow path together.
template <int kNumber>
struct Phase {};

// The last part of every update: moves the weight along a direction. kFused saves an instruction and a rounding.
template <class S, class Measures, bool kFused = false>
struct Descent {
    using Measured = Measures;
    S storage;
    float step_size, decay;
    uint32_t weight_phase;
    Measures measures;

    COLLAGE_INLINE explicit Descent(const Step& step)
        : storage(step.formats), step_size(step.scalars.step_size), decay(step.scalars.decay),
          weight_phase(step.compact.weight_phase) {}

    // Decay joins the update first: applied to the weight alone, it would be rounded away.
    COLLAGE_INLINE Float descent(Float direction, Float weight) const {
        return kFused ? fused(splat(step_size), direction, decay * weight) : step_size * direction + decay * weight;
    }

    // `intended` is the direction without error feedback, which the metrics compare the move with.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags move_weight(Addresses at, const Block& direction, const Block& intended,
                                          uint32_t rng_offset) {
        const Place place{at[kWeight], at[kWeightDelta], rng_offset, weight_phase};
        RangeFlags of_old;
        const Block old = storage.weight.template load<kFast>(place, of_old);
        const Block old_visible = Measures::kOn ? storage.weight.load_visible(place) : Block{};
        const Block moved{old.even - descent(direction.even, old.even), old.odd - descent(direction.odd, old.odd)};
        const RangeFlags flags = storage.weight.template store<true>(moved, place);
        if (!kFast && COLLAGE_RARELY(out_of_range(flags))) storage.weight.template store<false>(moved, place);
        if constexpr (Measures::kOn) {
            const Block now = storage.weight.load(place), visible = storage.weight.load_visible(place);
            measures.add(-descent(intended.even, old.even), old.even, now.even, old_visible.even, visible.even);
            measures.add(-descent(intended.odd, old.odd), old.odd, now.odd, old_visible.odd, visible.odd);
        }
        return of_old | flags;
    }
};

template <class S, class Rule, class Measures>
struct Update : Descent<S, Measures> {
    using Descent<S, Measures>::storage;
    static constexpr int kPhases = 3;
    Rule rule;

    struct Carried {
        Block first, second, direction;
    };

    COLLAGE_INLINE explicit Update(const Step& step) : Descent<S, Measures>(step), rule(step) {}

    // Advances the moments.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<0>, Addresses at, Carried& x, uint32_t) const {
        RangeFlags flags;
        Block first = storage.first.load({at[kFirst]});
        Block second = storage.second.template load<kFast>({at[kSecond], at[kSecondDelta]}, flags);
        const Block grad = storage.grad.load({at[kGrad]});
        const Place of_weight{at[kWeight], at[kWeightDelta]};
        const Block weight = Rule::kReadsWeight ? storage.weight.template load<kFast>(of_weight, flags) : Block{};
        rule.template advance<kFast>(first.even, second.even, grad.even, weight.even);
        rule.template advance<kFast>(first.odd, second.odd, grad.odd, weight.odd);
        set(x.first, first.even, first.odd), set(x.second, second.even, second.odd);
        return flags;
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<1>, Addresses, Carried& x, uint32_t) const {
        set(x.direction, rule.template direction<kFast>(x.first.even, x.second.even),
            rule.template direction<kFast>(x.first.odd, x.second.odd));
        return RangeFlags{};
    }

    // Stores the moments, and moves the weight.
    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<2>, Addresses at, const Carried& x, uint32_t rng_offset) {
        const auto& [first, second, direction] = x;
        // A floored moment can be stored by the fast path unless it is huge, so rows without gradient stay quick.
        const Float size = Rule::size(first.even, second.even) + Rule::size(first.odd, second.odd);
        const bool huge = !kFast && COLLAGE_RARELY(any(size < 0x1p110f ? Bits{} : ~Bits{}));
        const auto flags = huge ? store_moments<false>(at, first, second) : store_moments<true>(at, first, second);
        return flags | this->template move_weight<kFast>(at, direction, direction, rng_offset);
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags store_moments(Addresses at, const Block& first, const Block& second) const {
        return storage.first.template store<kFast>(first, {at[kFirst]}) |
               storage.second.template store<kFast>(second, {at[kSecond], at[kSecondDelta]});
    }
};

// Muon's matrix products take far longer than this, so one general kernel serves all its formats.
using AnyMuon =
    Storage<OneOf<Bf16Remainder, Bf16Byte, Bf16, Fp32>, OneOf<Absent>, OneOf<Absent>, OneOf<Bf16, Fp16, Fp32>>;

// Moves the weight along a direction that is given in the gradient's place.
template <class Measures>
struct GivenUpdate : Descent<AnyMuon, Measures> {
    static constexpr int kPhases = 1;

    struct Carried {};

    COLLAGE_INLINE explicit GivenUpdate(const Step& step) : Descent<AnyMuon, Measures>(step) {}

    template <bool kFast>
    COLLAGE_INLINE RangeFlags run(Phase<0>, Addresses at, const Carried&, uint32_t rng_offset) {
        const Block direction = this->storage.grad.load({at[kGrad]});
        return this->template move_weight<kFast>(at, direction, direction, rng_offset);
    }
};

// Calls visit with a null pointer to the operation that runs this step, unless its moments are codes.
template <class Visitor>
auto with_plain_update(const Step& step, Visitor visit) {
    if (step.algorithm == Algorithm::kMuon && step.sums) return visit(static_cast<GivenUpdate<Sums>*>(nullptr));
    if (step.algorithm == Algorithm::kMuon) return visit(static_cast<GivenUpdate<NoSums>*>(nullptr));
    const bool sgd = step.algorithm == Algorithm::kSgd;
    if (sgd && step.sums) return visit(static_cast<Update<AnyStorage, Sgd, Sums>*>(nullptr));
    if (sgd)
        return with_first_match<FixedStorage<Bf16Pair, Absent, Bf16Pair, Bf16>, AnyStorage>(
            step.formats, [&]<class S>(S*) { return visit(static_cast<Update<S, Sgd, NoSums>*>(nullptr)); });
    if (step.sums) return visit(static_cast<Update<AnyStorage, AdamW, Sums>*>(nullptr));
    return with_adamw_storage(step.formats,
                              [&]<class S>(S*) { return visit(static_cast<Update<S, AdamW, NoSums>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
