// Float and Bits: one 32-bit lane on a GPU and the portable path, or a vector of COLLAGE_LANES of them.
// Every operation here is exact or correctly rounded, which is why all paths agree bit for bit.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

// For ROCm, torch's hipify turns this test into one for HIP. What only NVIDIA's GPUs have is under __CUDA_ARCH__.
#ifdef __CUDACC__
#define COLLAGE_GPU
#define COLLAGE_INLINE __device__ __forceinline__
#define COLLAGE_UNROLL _Pragma("unroll")
#else
#define COLLAGE_INLINE inline __attribute__((always_inline))
#define COLLAGE_UNROLL _Pragma("GCC unroll 16")
#endif

#define COLLAGE_RARELY(condition) __builtin_expect(condition, 0)

// Internal linkage, or the linker could give the portable path a function compiled for AVX-512.
namespace collage {
namespace {

constexpr int kLanes = COLLAGE_LANES;

#if COLLAGE_LANES == 1
using Float = float;
using Bits = uint32_t;
using Signed = int32_t;
#else
typedef float Float __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));
typedef int32_t Signed __attribute__((vector_size(4 * kLanes)));
#endif

template <class T>
COLLAGE_INLINE T read(const void* from) {
    T value;
    memcpy(&value, from, sizeof value);
    return value;
}

template <class T>
COLLAGE_INLINE void write(void* to, T value) {
    memcpy(to, &value, sizeof value);
}

COLLAGE_INLINE Bits to_bits(Float x) { return read<Bits>(&x); }
COLLAGE_INLINE Float to_float(Bits x) { return read<Float>(&x); }

#if COLLAGE_LANES == 1
COLLAGE_INLINE Float magnitude(Float x) { return fabsf(x); }
#else
COLLAGE_INLINE Float magnitude(Float x) { return to_float(to_bits(x) & 0x7fffffffu); }
#endif

#if COLLAGE_LANES == 16
COLLAGE_INLINE Float square_root(Float x) { return _mm512_sqrt_ps(x); }
COLLAGE_INLINE bool any(Bits x) { return _mm512_test_epi32_mask(__m512i(x), __m512i(x)) != 0; }
#elif COLLAGE_LANES == 8
COLLAGE_INLINE Float square_root(Float x) { return _mm256_sqrt_ps(x); }
COLLAGE_INLINE bool any(Bits x) { return !_mm256_testz_si256(__m256i(x), __m256i(x)); }
#elif COLLAGE_LANES == 4
COLLAGE_INLINE Float square_root(Float x) { return vsqrtq_f32(x); }
COLLAGE_INLINE bool any(Bits x) { return vmaxvq_u32(x) != 0; }
#else
COLLAGE_INLINE Float square_root(Float x) { return sqrtf(x); }
COLLAGE_INLINE bool any(Bits x) { return x != 0; }
#endif

// These return the limit if x is NaN. The limit is never NaN.
#if COLLAGE_LANES == 16
COLLAGE_INLINE Float min(Float x, Float limit) { return _mm512_min_ps(x, limit); }
COLLAGE_INLINE Float max(Float x, Float limit) { return _mm512_max_ps(x, limit); }
#elif COLLAGE_LANES == 8
COLLAGE_INLINE Float min(Float x, Float limit) { return _mm256_min_ps(x, limit); }
COLLAGE_INLINE Float max(Float x, Float limit) { return _mm256_max_ps(x, limit); }
#elif defined(COLLAGE_GPU)
COLLAGE_INLINE Float min(Float x, Float limit) { return fminf(x, limit); }
COLLAGE_INLINE Float max(Float x, Float limit) { return fmaxf(x, limit); }
#else
COLLAGE_INLINE Float min(Float x, Float limit) { return x < limit ? x : limit; }
COLLAGE_INLINE Float max(Float x, Float limit) { return x > limit ? x : limit; }
#endif

COLLAGE_INLINE Bits min(Bits a, Bits b) { return a < b ? a : b; }
COLLAGE_INLINE Bits max(Bits a, Bits b) { return a > b ? a : b; }

COLLAGE_INLINE Float splat(float x) { return x - Float{}; }

// a × b + c, rounded once.
COLLAGE_INLINE Float fused(Float a, Float b, Float c) {
#if COLLAGE_LANES == 16
    return _mm512_fmadd_ps(a, b, c);
#elif COLLAGE_LANES == 8
    return _mm256_fmadd_ps(a, b, c);
#elif COLLAGE_LANES == 4
    return vfmaq_f32(c, a, b);
#else
    return fmaf(a, b, c);
#endif
}

// The same for a product that is exact. The portable path then need not call fmaf, which may be done in software.
COLLAGE_INLINE Float add_exact_product(Float a, Float b, Float c) {
#if COLLAGE_LANES == 1 && !defined(COLLAGE_GPU)
    return a * b + c;
#else
    return fused(a, b, c);
#endif
}

// Each of these takes one 16-bit half from `even` for the lower half of a lane, and one from `odd` for the upper.
#if COLLAGE_LANES == 16
COLLAGE_INLINE __m512i swapped_halves() { return _mm512_set4_epi32(0x0d0c0f0e, 0x09080b0a, 0x05040706, 0x01000302); }
COLLAGE_INLINE Bits halves_of(Bits even, Bits odd) {
    return Bits(_mm512_mask_blend_epi16(0xaaaaaaaa, __m512i(even), __m512i(odd)));
}
COLLAGE_INLINE Bits upper_halves(Bits even, Bits odd) {
    return Bits(_mm512_mask_shuffle_epi8(__m512i(odd), 0x3333333333333333, __m512i(even), swapped_halves()));
}
COLLAGE_INLINE Bits lower_halves(Bits even, Bits odd) {
    return Bits(_mm512_mask_shuffle_epi8(__m512i(even), 0xcccccccccccccccc, __m512i(odd), swapped_halves()));
}
#elif defined(COLLAGE_GPU)
COLLAGE_INLINE Bits halves_of(Bits even, Bits odd) { return __byte_perm(even, odd, 0x7610); }
COLLAGE_INLINE Bits upper_halves(Bits even, Bits odd) { return __byte_perm(even, odd, 0x7632); }
COLLAGE_INLINE Bits lower_halves(Bits even, Bits odd) { return __byte_perm(even, odd, 0x5410); }
#else
COLLAGE_INLINE Bits halves_of(Bits even, Bits odd) {
#if COLLAGE_LANES == 8
    return Bits(_mm256_blend_epi16(__m256i(even), __m256i(odd), 0xaa));
#else
    return (even & 0xffffu) | (odd & 0xffff0000u);
#endif
}
COLLAGE_INLINE Bits upper_halves(Bits even, Bits odd) { return halves_of(even >> 16, odd); }
COLLAGE_INLINE Bits lower_halves(Bits even, Bits odd) { return halves_of(even, odd << 16); }
#endif

// A block of bytes, with one in each half of a lane. Writing drops the rest of a half. A GPU's registers hold them so.
#if COLLAGE_LANES == 16
COLLAGE_INLINE Bits read_bytes(const char* from) { return Bits(_mm512_cvtepu8_epi16(read<__m256i>(from))); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, _mm512_cvtepi16_epi8(__m512i(x))); }
#elif COLLAGE_LANES == 8
COLLAGE_INLINE Bits read_bytes(const char* from) { return Bits(_mm256_cvtepu8_epi16(read<__m128i>(from))); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) {
    const __m256i bytes = __m256i(x & 0x00ff00ffu);
    write(to, _mm_packus_epi16(_mm256_castsi256_si128(bytes), _mm256_extracti128_si256(bytes, 1)));
}
#elif COLLAGE_LANES == 4
COLLAGE_INLINE Bits read_bytes(const char* from) { return Bits(vmovl_u8(read<uint8x8_t>(from))); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, vmovn_u16(uint16x8_t(x))); }
#elif defined(COLLAGE_GPU)
COLLAGE_INLINE Bits read_bytes(const char* from) { return read<Bits>(from); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, x); }
#else
COLLAGE_INLINE Bits read_bytes(const char* from) {
    const Bits both = read<uint16_t>(from);
    return (both | both << 8) & 0x00ff00ffu;
}
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, uint16_t((x & 0xffu) | x >> 16 << 8)); }
#endif

// A block is 2 * kLanes consecutive elements. A 32-bit lane of 16-bit data holds an even and an odd one,
// so keeping the two apart widens and narrows them with a shift and a mask, and no shuffle.
constexpr int kBlock = 2 * kLanes;

struct Block {
    Float even, odd;
};

COLLAGE_INLINE Bits upper_halves(Block x) { return upper_halves(to_bits(x.even), to_bits(x.odd)); }

#if COLLAGE_LANES == 1
COLLAGE_INLINE Bits lane_numbers() { return 0; }
COLLAGE_INLINE Block deinterleave(Float first, Float second) { return {first, second}; }
COLLAGE_INLINE void interleave(Block x, Float& first, Float& second) { first = x.even, second = x.odd; }
#else
COLLAGE_INLINE Float pick(Float a, Float b, Bits index) {
#ifdef __clang__
    Float picked;
    for (int i = 0; i < kLanes; ++i) picked[i] = index[i] < kLanes ? a[index[i]] : b[index[i] - kLanes];
    return picked;
#else
    return __builtin_shuffle(a, b, index);
#endif
}

COLLAGE_INLINE Bits lane_numbers() {
    constexpr uint32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return read<Bits>(numbers);
}

COLLAGE_INLINE Block deinterleave(Float first, Float second) {
    return {pick(first, second, lane_numbers() * 2), pick(first, second, lane_numbers() * 2 + 1)};
}

COLLAGE_INLINE void interleave(Block x, Float& first, Float& second) {
    const Bits index = (lane_numbers() >> 1) + (lane_numbers() & 1) * kLanes;
    first = pick(x.even, x.odd, index);
    second = pick(x.even, x.odd, index + kLanes / 2);
}
#endif

}  // namespace
}  // namespace collage
