// Runs every CPU kernel on the same bytes, and requires the results of the portable kernel's slow path.
// Prints a digest of them, so that builds for different processors can be compared.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "cpu_kernels.h"

using namespace collage;

namespace {

uint64_t digest = 0;
std::vector<const CpuKernels*> cpus;

void require(bool condition, const char* what, const char* kernel) {
    if (condition) return;
    std::printf("FAILED: %s (%s)\n", what, kernel);
    std::exit(1);
}

// Sprinkled values have an odd one here and there, which the fast path's range flags must not miss.
enum class Values { kTame, kSprinkled, kWild };

// Any bits, a zero, or a size at which the fast path, the floor or a format end.
uint16_t odd_value(std::mt19937& random) {
    constexpr int exponents[] = {0,   1,   26,  27,  29,  30,  31,  32,  56,  57,  78, 79,
                                 141, 142, 143, 157, 158, 159, 160, 238, 239, 254, 255};
    constexpr int significands[] = {0, 1, 0x40, 0x7f};
    if (random() % 2) return random() % 2 ? random() : random() & 0x8000;
    const int sign = random() & 0x8000, exponent = exponents[random() % std::size(exponents)];
    return sign | exponent << 7 | significands[random() % 4];
}

// Each array ends where its allocation does, so the sanitizer sees an overrun. What lies before it is compared.
struct Arrays {
    std::vector<std::vector<uint8_t>> memory;
    std::vector<Span> spans;

    Arrays(const Step& step, Values values) {
        const bool wild = values == Values::kWild;
        std::mt19937 random(1);
        std::vector<int64_t> sizes = {2047, 2048, 2049, values == Values::kSprinkled ? 30011 : 10007};
        for (int size = 1; size <= 100; ++size) sizes.push_back(size);
        for (int64_t size : sizes) {
            Span span{{}, size, uint32_t(random()), size % 5 != 0};
            const int shared_offset = random() % 8;
            const bool offsets_differ = random() % 2 && size < 10000;
            for (int slot = 0; slot < kSlots; ++slot) {
                const int bytes = bytes_in(step.formats, slot), offset = offsets_differ ? random() % 8 : shared_offset;
                auto& array = memory.emplace_back((offset + size) * bytes);
                const bool positive = slot == kSecond || slot == kSecondDelta;
                for (size_t i = 0; i < array.size(); ++i)
                    array[i] = wild || i % 2 == 0 ? random() : (random() & (positive ? 0x07 : 0x87)) | 0x38;
                if (bytes) span.arrays[slot] = reinterpret_cast<char*>(array.data() + offset * bytes);
            }
            for (int64_t index = 0; values == Values::kSprinkled && index < size; index += 1 + random() % 200)
                for (int slot = 0; slot < kSlots; ++slot) {
                    const int bytes = bytes_in(step.formats, slot), written = std::min(bytes, 2);
                    const uint16_t value = odd_value(random);
                    if (bytes && random() % 4)
                        std::memcpy(span.arrays[slot] + (index + 1) * bytes - written, &value, written);
                }
            spans.push_back(span);
        }
    }
};

// A call for fewer elements than a cache line holds takes the slow path. One for a few lines starts on the fast path.
constexpr int kSlowCall = 31, kShortCall = 96, kWholeCall = 1 << 30;

std::vector<double> update(const CpuKernels& cpu, Arrays& arrays, Step step, bool measured, int64_t at_once) {
    std::vector<double> sums(kSums);
    step.sums = measured ? sums.data() : nullptr;
    for (const Span& span : arrays.spans)
        for (int64_t begin = 0; begin < span.size; begin += at_once)
            cpu.update(span, begin, std::min(span.size, begin + at_once), step);
    return sums;
}

void compare(const Step& step, Values values, bool measured) {
    const Arrays before(step, values);
    Arrays expected(step, values);
    const std::vector<double> expected_sums = update(kPortable, expected, step, measured, kSlowCall);
    require(expected.memory != before.memory, "the kernel changes something", kPortable.name);
    for (const auto& array : expected.memory)
        for (uint8_t byte : array) digest = digest * 1000003 + byte;

    for (const CpuKernels* cpu : cpus) {
        Arrays found(step, values);
        const int64_t at_once = values == Values::kSprinkled ? kShortCall : kWholeCall;
        const std::vector<double> sums = update(*cpu, found, step, measured, at_once);
        require(found.memory == expected.memory, "equal bits", cpu->name);
        require(!measured || sums[kUpdates] > 0, "the sums are gathered", cpu->name);
        for (int sum = 0; sum < kSums; ++sum)
            require(std::abs(sums[sum] - expected_sums[sum]) <= 1e-4 * std::abs(sums[sum]), "equal sums", cpu->name);
    }
}

void compare_norms(const Step& step, Values values, const CpuKernels& cpu) {
    const Arrays arrays(step, values);
    for (const Span& span : arrays.spans) {
        const double found = cpu.sum_of_squares(span.arrays[kGrad], span.size, step.formats.grad),
                     expected = kPortable.sum_of_squares(span.arrays[kGrad], span.size, step.formats.grad);
        require(found == expected || (std::isnan(found) && std::isnan(expected)), "equal norms", cpu.name);
    }
}

}  // namespace

int main() {
    const float scale = 0.3f;
    Scalars adamw{1e-3f, 1e-4f, {}}, sgd{1e-3f, 0, {}};
    adamw.adamw = {0.9f, 0.1f, 0.999f, 0.001f, 1e-8f};
    sgd.sgd = {0.01f, 0.9f, 1, 1, 0.9f};
    const CpuKernels* found[3];
    cpus.assign(found, found + supported_cpu_kernels(found));

    using enum Format;
    using enum Values;
    const Formats plus{kBf16Pair, kBf16, kBf16Pair, kBf16}, fp16{kFp16Pair, kBf16, kBf16Pair, kFp16};
    const Formats fp32{kFp32, kFp32, kFp32, kFp32};
    const std::vector<Formats> all{plus,
                                   fp16,
                                   fp32,
                                   {kBf16Pair, kBf16, kBf16, kBf16},
                                   {kBf16Pair, kBf16, kBf16, kFp32},
                                   {kBf16Pair, kBf16, kBf16Pair, kFp32},
                                   {kBf16Remainder, kBf16, kBf16Pair, kBf16},
                                   {kBf16Remainder, kBf16, kBf16Pair, kFp32},
                                   {kFp16Pair, kBf16, kBf16, kFp16},
                                   {kBf16, kBf16, kBf16, kBf16},
                                   {kBf16, kFp32, kFp32, kBf16},
                                   {kBf16Stochastic, kBf16, kBf16, kBf16}};
    for (Formats formats : all)
        for (Values values : {kTame, kSprinkled, kWild}) {
            const bool wild = values != kTame;
            compare({Algorithm::kAdamW, formats, adamw, 77, &scale}, values, false);
            if (!wild) compare({Algorithm::kAdamW, formats, adamw, 77, &scale}, values, true);
            const Formats with_sgd{formats.weight, kAbsent, wild ? formats.second : kAbsent, formats.grad};
            compare({Algorithm::kSgd, with_sgd, sgd, 77, &scale}, values, !wild);
        }
    const std::vector<Formats> compact{{kBf16Remainder, kCode8, kCode16, kBf16},
                                       {kBf16Byte, kCode8, kCode16, kBf16},
                                       {kBf16Byte, kCode8, kCode8, kBf16},
                                       {kBf16Dithered, kCode8, kCode8, kBf16},
                                       {kBf16Byte, kCode8, kCode8, kFp32}};
    const CompactScalars dither{9, 14 / 1024.f, 9 / 1024.f, 0x12345678, 0x9abcdef0, 77};
    for (Formats formats : compact) {
        const Step step{Algorithm::kAdamW, formats, adamw, 0, &scale, nullptr, dither};
        for (Values values : {kTame, kSprinkled, kWild}) compare(step, values, false);
        compare(step, kTame, true);
    }
    for (Format weight : {kBf16Remainder, kBf16Byte, kBf16, kFp32}) {
        const Step step{Algorithm::kMuon, {weight, kAbsent, kAbsent, kBf16}, adamw, 0, nullptr, nullptr, dither};
        for (Values values : {kTame, kSprinkled, kWild}) compare(step, values, values == kTame);
    }
    // With these, tame values reach the top of r's range, and quotients that are subnormal but still move the weight.
    Scalars large_roots = adamw, large_eps = adamw;
    large_roots.adamw.root_one_minus_beta2 = 0x1p16f / scale;
    large_eps.adamw.eps = 1e38f, large_eps.step_size = 1e36f;
    for (Formats formats : {plus, compact[1], compact[2]})
        for (const Scalars& scalars : {large_roots, large_eps})
            compare({Algorithm::kAdamW, formats, scalars, 0, &scale, nullptr, dither}, kTame, false);
    for (const CpuKernels* cpu : cpus) {
        for (Formats formats : {plus, fp16, fp32})
            for (Values values : {kTame, kWild}) compare_norms({Algorithm::kAdamW, formats}, values, *cpu);
        std::printf("%s ", cpu->name);
    }
    std::printf("%llx\n", static_cast<unsigned long long>(digest));
}
