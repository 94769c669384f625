// Runs the CUDA source on a simulated grid and every CPU kernel on the same bytes, and requires equal results.
// Prints a digest of them, so that builds for different processors can be compared.
#include <sys/mman.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "cpu_kernels.h"
#include "cuda_kernels.h"

using namespace collage;

namespace {

uint64_t digest = 0;

void require(bool condition, const char* what, const char* kernel) {
    if (condition) return;
    std::printf("FAILED: %s (%s)\n", what, kernel);
    std::exit(1);
}

int bytes_of(const AdamWStep& step, int slot) {
    if (slot == kGrad) return step.grad_type == GradType::kBf16 ? 2 : 4;
    if (step.layout == Layout::kFp32) return slot == kWeightDelta || slot == kExpAvgSqDelta ? 0 : 4;
    return slot == kExpAvgSqDelta && step.layout == Layout::kLight ? 0 : 2;
}

// Each array ends where its allocation does, so the sanitizer sees an overrun. What lies before it is compared.
struct Arrays {
    std::vector<std::vector<uint16_t>> memory;
    std::vector<Span> spans;

    Arrays(const AdamWStep& step, bool wild) {
        std::mt19937 random(1);
        std::vector<int64_t> sizes = {2047, 2048, 2049, 10007};
        for (int size = 1; size <= 130; ++size) sizes.push_back(size);
        for (int64_t size : sizes) {
            Span span{{}, size};
            const int shared_offset = random() % 8;
            const bool offsets_differ = random() % 2;
            for (int slot = 0; slot < kSlots; ++slot) {
                const int halves = bytes_of(step, slot) / 2, offset = offsets_differ ? random() % 8 : shared_offset;
                auto& array = memory.emplace_back((offset + size) * halves);
                const bool positive = slot == kExpAvgSq || slot == kExpAvgSqDelta;
                for (uint16_t& half : array) half = wild ? random() : (random() & (positive ? 0x7ff : 0x87ff)) | 0x3800;
                if (halves) span.arrays[slot] = reinterpret_cast<char*>(array.data() + offset * halves);
            }
            spans.push_back(span);
        }
    }
};

void compare(const AdamWStep& step, bool wild, const CpuKernels& cpu) {
    Arrays on_grid(step, wild), on_cpu(step, wild);
    launches = 0;
    require(launch_adamw(on_grid.spans.data(), on_grid.spans.size(), step, nullptr) == cudaSuccess, "launch", "cuda");
    require(launches == 3, "134 tensors take three launches", "cuda");
    require(on_grid.memory != on_cpu.memory, "the kernel changes something", "cuda");
    for (const Span& span : on_cpu.spans) cpu.adamw(span, 0, span.size, step);
    require(on_grid.memory == on_cpu.memory, "equal bits", cpu.name);
    if (&cpu == &kPortable)
        for (const auto& array : on_cpu.memory)
            for (uint16_t half : array) digest = digest * 1000003 + half;

    std::vector<double> sums(kCudaPartialSums);
    launch_sum_of_squares(on_grid.spans.data(), on_grid.spans.size(), step.grad_type, sums.data(), nullptr);
    double grid_total = 0, cpu_total = 0;
    for (double sum : sums) grid_total += sum;
    for (const Span& span : on_cpu.spans)
        cpu_total += cpu.sum_of_squares(span.arrays[kGrad], span.size, step.grad_type);
    const bool both_overflow = !std::isfinite(grid_total) && !std::isfinite(cpu_total);
    require(wild ? both_overflow : std::abs(grid_total / cpu_total - 1) < 1e-12, "equal norms", cpu.name);
}

// Only the pages at the far end are ever touched.
void beyond_32_bits(const AdamWStep& step) {
    const int64_t size = (int64_t(1) << 32) + 5;
    Span span{{}, size};
    for (char*& array : span.arrays) {
        array = static_cast<char*>(mmap(nullptr, 2 * size, PROT_READ | PROT_WRITE,
                                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
        require(array != MAP_FAILED, "reserving address space", "cuda");
    }
    const auto element = [&](int slot, int64_t index) -> uint16_t& {
        return reinterpret_cast<uint16_t*>(span.arrays[slot])[index];
    };
    for (int64_t index = size - 100; index < size; ++index) element(kGrad, index) = 0x3f80;
    last_blocks_only = 2;
    require(launch_adamw(&span, 1, step, nullptr) == cudaSuccess, "launch", "cuda");
    for (int64_t index = size - 100; index < size; ++index)
        require(element(kWeight, index) != 0, "elements beyond 2^32 are updated", "cuda");
}

}  // namespace

int main() {
    const float scale = 0.3f;
    const AdamWScalars scalars{0.9f, 0.1f, 0.999f, 0.001f, 1e-3f, 1e-8f, 1e-4f};
    const CpuKernels* found[3];
    for (int i = 0, count = supported_cpu_kernels(found); i < count; ++i) {
        for (Layout layout : {Layout::kLight, Layout::kPlus, Layout::kFp32})
            for (GradType grad_type : {GradType::kBf16, GradType::kFp32})
                for (bool wild : {false, true}) compare({layout, grad_type, scalars, &scale}, wild, *found[i]);
        std::printf("%s ", found[i]->name);
    }
    beyond_32_bits({Layout::kPlus, GradType::kBf16, scalars, nullptr});
    std::printf("%llx\n", static_cast<unsigned long long>(digest));
}
