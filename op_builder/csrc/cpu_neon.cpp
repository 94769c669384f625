#if defined(__aarch64__)
#include <arm_neon.h>

#define COLLAGE_LANES 4
#include "cpu_loops.h"

const collage::CpuKernels collage::kNeon = kernels_named("neon");
#endif
