#define COLLAGE_LANES 1
#include "cpu_loops.h"

const collage::CpuKernels collage::kPortable = kernels_named("portable");
