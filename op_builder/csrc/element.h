// The element math of every kernel: AdamW, SGD and the metrics, on fp32 registers.
// Compile without contraction into FMA and without fast math. ds_collage/optim/torch_kernel.py mirrors it.
#pragma once

#include "storage.h"

namespace collage {
namespace {

using Addresses = char* const (&)[kSlots];

// Moments this small become zero, so rows without gradient never reach the slow subnormal range.
COLLAGE_INLINE Float floored(Float moment) { return magnitude(moment) < kOrdinaryLow ? Float{} : moment; }

// A rule advances the moments, and gives the direction of the update.
struct AdamW {
    static constexpr bool kReadsWeight = false;
    AdamWScalars s;

    // The gradient's scale is folded into the two factors that meet the gradient anyway.
    COLLAGE_INLINE explicit AdamW(const Step& step) : s(step.scalars.adamw) {
        if (step.grad_scale) s.one_minus_beta1 *= *step.grad_scale, s.root_one_minus_beta2 *= *step.grad_scale;
    }

    COLLAGE_INLINE void advance(Float& m, Float& v, Float grad, Float) const {
        m = floored(s.beta1 * m + s.one_minus_beta1 * grad);
        const Float root = s.root_one_minus_beta2 * grad;
        v = s.beta2 * v + root * root;
        v = v < kOrdinaryLow ? Float{} : v;
    }

    COLLAGE_INLINE Float direction(Float m, Float v) const { return m / (square_root(v) + s.eps); }

    static COLLAGE_INLINE Float size(Float m, Float v) { return magnitude(m) + v; }
};

struct Sgd {
    static constexpr bool kReadsWeight = true;
    SgdScalars s;
    float scale;

    COLLAGE_INLINE explicit Sgd(const Step& step) : s(step.scalars.sgd), scale(step.grad_scale ? *step.grad_scale : 1) {}

    // SGD stores no first moment, so that place hands on the decayed gradient.
    COLLAGE_INLINE void advance(Float& decayed, Float& buffer, Float grad, Float weight) const {
        decayed = scale * grad + s.l2 * weight;
        buffer = floored(s.momentum * buffer + s.one_minus_dampening * decayed);
    }

    COLLAGE_INLINE Float direction(Float decayed, Float buffer) const {
        return s.from_grad * decayed + s.from_buffer * buffer;
    }

    static COLLAGE_INLINE Float size(Float, Float buffer) { return magnitude(buffer); }
};

struct NoSums {
    static constexpr bool kOn = false;
};

// In fp32, so a loop hands them on to doubles every few hundred elements.
struct Sums {
    static constexpr bool kOn = true;
    Float sums[kSums] = {};

    COLLAGE_INLINE void add(Float update, Float old, Float now, Float old_visible, Float now_visible) {
        const Float intended = update == 0 ? Float{} : everywhere(1);
        sums[kWeightSquares] += now * now;
        sums[kUpdateSquares] += update * update;
        sums[kProjection] += update * (now - old);
        sums[kVisibleProjection] += update * (now_visible - old_visible);
        sums[kUpdates] += intended;
        sums[kLost] += now == old ? intended : Float{};
        sums[kVisibleLost] += now_visible == old_visible ? intended : Float{};
    }

    COLLAGE_INLINE void hand_on(double* totals, int stride) {
        COLLAGE_UNROLL
        for (int sum = 0; sum < kSums; ++sum) {
            for (int lane = 0; lane < kLanes; ++lane)
                totals[sum * stride] += read<float>(reinterpret_cast<const char*>(&sums[sum]) + 4 * lane);
            sums[sum] = Float{};
        }
    }
};

// What one phase of an update hands to the next: the moments, then the direction, then the new weight and its descent.
struct Carried {
    Block first, second;
};

// Vector by vector: GCC copies a whole struct in narrower pieces, and a wide load then stalls on them.
COLLAGE_INLINE void set(Block& to, Float even, Float odd) { to.even = even, to.odd = odd; }

// An update has four phases. Each is a short chain of dependent operations, so a CPU overlaps many blocks of one.
// The two ways to store agree on ordinary values, so it does not matter which elements share a block.
// These are the last two, for the weight.
template <class S, class Measures>
struct Descent {
    using Measured = Measures;
    S storage;
    float step_size, decay;
    Measures measures;

    COLLAGE_INLINE explicit Descent(const Step& step)
        : storage(step.formats), step_size(step.scalars.step_size), decay(step.scalars.decay) {}

    // The metrics judge the move by `intended`, a direction too.
    COLLAGE_INLINE void descend_along(Addresses at, Carried& carried, Block intended) const {
        const Block& direction = carried.first;
        const Block old = storage.weight.load({at[kWeight], at[kWeightDelta]});
        // Decay joins the update first: applied to the weight alone, it would be rounded away.
        const Block descent{step_size * direction.even + decay * old.even, step_size * direction.odd + decay * old.odd};
        set(carried.first, old.even - descent.even, old.odd - descent.odd);
        if constexpr (Measures::kOn)
            set(carried.second, step_size * intended.even + decay * old.even, step_size * intended.odd + decay * old.odd);
    }

    COLLAGE_INLINE void store_weight(Addresses at, const Carried& carried, uint32_t counter) {
        const Place place{at[kWeight], at[kWeightDelta], counter};
        const Block weight{carried.first.even, carried.first.odd};
        const Block old = Measures::kOn ? storage.weight.load(place) : Block{};
        const Block old_visible = Measures::kOn ? storage.weight.load_visible(place) : Block{};
        const Float even = magnitude(weight.even), odd = magnitude(weight.odd);
        const Float least = even < odd ? even : odd;
        if (COLLAGE_LIKELY(all(below(everywhere(kOrdinaryLow), least) & below(even + odd, everywhere(kOrdinaryHigh)))))
            storage.weight.template store<true>(weight, place);
        else
            storage.weight.template store<false>(weight, place);
        if constexpr (Measures::kOn) {
            const Block now = storage.weight.load(place), now_visible = storage.weight.load_visible(place);
            const Block& descent = carried.second;
            measures.add(-descent.even, old.even, now.even, old_visible.even, now_visible.even);
            measures.add(-descent.odd, old.odd, now.odd, old_visible.odd, now_visible.odd);
        }
    }
};

template <class S, class Rule, class Measures>
struct Update : Descent<S, Measures> {
    using Descent<S, Measures>::storage;
    Rule rule;

    COLLAGE_INLINE explicit Update(const Step& step) : Descent<S, Measures>(step), rule(step) {}

    COLLAGE_INLINE void advance_moments(Addresses at, Carried& carried) const {
        Block first = storage.first.load({at[kFirst]}), second = storage.second.load({at[kSecond], at[kSecondDelta]});
        const Block grad = storage.grad.load({at[kGrad]});
        const Block weight = Rule::kReadsWeight ? storage.weight.load({at[kWeight], at[kWeightDelta]}) : Block{};
        rule.advance(first.even, second.even, grad.even, weight.even);
        rule.advance(first.odd, second.odd, grad.odd, weight.odd);
        set(carried.first, first.even, first.odd), set(carried.second, second.even, second.odd);
    }

    COLLAGE_INLINE void store_moments(Addresses at, Carried& carried, uint32_t) const {
        const Place first_at{at[kFirst]}, second_at{at[kSecond], at[kSecondDelta]};
        const Block first{carried.first.even, carried.first.odd}, second{carried.second.even, carried.second.odd};
        set(carried.first, rule.direction(first.even, second.even), rule.direction(first.odd, second.odd));
        const Float size = Rule::size(first.even, second.even) + Rule::size(first.odd, second.odd);
        if (COLLAGE_LIKELY(all(below(size, everywhere(kOrdinaryHigh))))) {
            storage.first.template store<true>(first, first_at);
            storage.second.template store<true>(second, second_at);
        } else {
            storage.first.template store<false>(first, first_at);
            storage.second.template store<false>(second, second_at);
        }
    }

    COLLAGE_INLINE void descend(Addresses at, Carried& carried) const {
        this->descend_along(at, carried, {carried.first.even, carried.first.odd});
    }
};

// Calls visit with a null pointer to the Update that runs this step.
template <class Visitor>
auto with_plain_update(const Step& step, Visitor visit) {
    const bool sgd = step.algorithm == Algorithm::kSgd;
    if (sgd && step.sums) return visit(static_cast<Update<AnyStorage, Sgd, Sums>*>(nullptr));
    if (sgd) return visit(static_cast<Update<AnyStorage, Sgd, NoSums>*>(nullptr));
    if (step.sums) return visit(static_cast<Update<AnyStorage, AdamW, Sums>*>(nullptr));
    return with_adamw_storage(step.formats,
                              [&]<class S>(S*) { return visit(static_cast<Update<S, AdamW, NoSums>*>(nullptr)); });
}

}  // namespace
}  // namespace collage
