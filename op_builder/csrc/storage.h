// The formats of a step's arrays, fixed when a kernel is compiled or chosen when it runs.
#pragma once

#include "formats.h"

namespace collage {
namespace {

// With a single choice nothing is left to decide at run time. With more, every element takes the same branch.
template <class... Choices>
struct OneOf {
    static constexpr bool kFixed = sizeof...(Choices) == 1;
    Format chosen;

    static constexpr bool has(Format format) { return ((format == Choices::kFormat) || ...); }

    template <class Choice>
    COLLAGE_INLINE constexpr bool is() const { return kFixed || chosen == Choice::kFormat; }

    COLLAGE_INLINE constexpr int value_bytes() const { return ((is<Choices>() ? Choices::kValueBytes : 0) + ...); }
    COLLAGE_INLINE int delta_bytes() const { return ((is<Choices>() ? Choices::kDeltaBytes : 0) + ...); }

    template <bool kFast>
    COLLAGE_INLINE Block load(Place at, RangeFlags& flags) const {
        Block x{};
        (void)((is<Choices>() && (x = Choices::template load<kFast>(at, flags), true)) || ...);
        return x;
    }

    COLLAGE_INLINE Block load(Place at) const {
        RangeFlags unused;
        return load<false>(at, unused);
    }

    COLLAGE_INLINE Block load_visible(Place at) const {
        Block x{};
        (void)((is<Choices>() && (x = OneOf<typename Choices::Visible>{}.load(at), true)) || ...);
        return x;
    }

    template <bool kFast>
    COLLAGE_INLINE RangeFlags store(Block x, Place at) const {
        RangeFlags flags{};
        (void)((is<Choices>() && (flags = Choices::template store<kFast>(x, at), true)) || ...);
        return flags;
    }
};

template <class Weight, class First, class Second, class Grad>
struct Storage {
    static constexpr bool kFixed = Weight::kFixed && First::kFixed && Second::kFixed && Grad::kFixed;
    Weight weight;
    First first;
    Second second;
    Grad grad;

    COLLAGE_INLINE explicit Storage(Formats f) : weight{f.weight}, first{f.first}, second{f.second}, grad{f.grad} {}

    static constexpr bool has(Formats f) {
        return Weight::has(f.weight) && First::has(f.first) && Second::has(f.second) && Grad::has(f.grad);
    }

    COLLAGE_INLINE int bytes(int slot) const {
        return slot == kWeight        ? weight.value_bytes()
               : slot == kWeightDelta ? weight.delta_bytes()
               : slot == kFirst       ? first.value_bytes()
               : slot == kSecond      ? second.value_bytes()
               : slot == kSecondDelta ? second.delta_bytes()
                                      : grad.value_bytes();
    }
};

template <class... Fixed>
using FixedStorage = Storage<OneOf<Fixed>...>;

// Serves every combination. A kernel for each would take minutes to compile.
using AnyStorage = Storage<OneOf<Bf16Pair, Bf16Remainder, Fp16Pair, Bf16, Bf16Stochastic, Fp32>,
                           OneOf<Absent, Bf16, Fp32>, OneOf<Bf16Pair, Bf16, Absent, Fp32>, OneOf<Bf16, Fp16, Fp32>>;

// Calls visit with a null pointer to the first of the types that has the formats, or else to the last.
template <class Candidate, class... Rest, class Visitor>
auto with_first_match(Formats formats, Visitor visit) {
    if constexpr (sizeof...(Rest) > 0)
        if (!Candidate::has(formats)) return with_first_match<Rest...>(formats, visit);
    return visit(static_cast<Candidate*>(nullptr));
}

using Light = FixedStorage<Bf16Pair, Bf16, Bf16, Bf16>;
using Plus = FixedStorage<Bf16Pair, Bf16, Bf16Pair, Bf16>;
using Exact = FixedStorage<Bf16Remainder, Bf16, Bf16Pair, Bf16>;

// The combinations for which AdamW has a kernel of its own.
template <class Visitor>
auto with_adamw_storage(Formats formats, Visitor visit) {
    return with_first_match<Light, Plus, Exact,
                          FixedStorage<Bf16Pair, Bf16, Bf16, Fp32>,
                          FixedStorage<Bf16Pair, Bf16, Bf16Pair, Fp32>,
                          FixedStorage<Bf16Remainder, Bf16, Bf16Pair, Fp32>,
                          FixedStorage<Fp16Pair, Bf16, Bf16, Fp16>,
                          FixedStorage<Fp16Pair, Bf16, Bf16Pair, Fp16>,
                          FixedStorage<Bf16, Bf16, Bf16, Bf16>,
                          FixedStorage<Fp32, Bf16, Bf16Pair, Fp32>,
                          AnyStorage>(formats, visit);
}

template <class Visitor>
auto with_grad_format(Format format, Visitor visit) {
    if (format == Format::kBf16) return visit(OneOf<Bf16>{});
    return format == Format::kFp16 ? visit(OneOf<Fp16>{}) : visit(OneOf<Fp32>{});
}

}  // namespace
}  // namespace collage
