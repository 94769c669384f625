// What the bindings hand to a kernel: raw arrays and scalars, free of torch and of any instruction set.
#pragma once

#include <cstdint>

namespace collage {

enum Slot { kWeight, kWeightDelta, kExpAvg, kExpAvgSq, kExpAvgSqDelta, kGrad, kSlots };

enum class Layout { kLight, kPlus, kFp32 };

enum class GradType { kBf16, kFp32 };

// Consecutive elements of one parameter. A slot that the layout lacks is null.
struct Span {
    char* arrays[kSlots];
    int64_t size;
};

// Prepared in double on the host, with both bias corrections folded into step_size and eps.
struct AdamWScalars {
    float beta1, one_minus_beta1;
    float beta2, root_one_minus_beta2;
    float step_size, eps, decay;
};

struct AdamWStep {
    Layout layout;
    GradType grad_type;
    AdamWScalars scalars;
    // Unscaling and clipping in one factor. It stays on the kernel's device, so nobody waits for it. Null means 1.
    const float* grad_scale;
};

}  // namespace collage
