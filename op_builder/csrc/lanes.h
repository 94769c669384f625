// Float and Bits: one 32-bit lane on CUDA and the portable path, or a vector of COLLAGE_LANES of them.
// Every operation here is exact or correctly rounded, which is why all paths agree bit for bit.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __CUDACC__
#define COLLAGE_INLINE __device__ __forceinline__
#define COLLAGE_UNROLL _Pragma("unroll")
#else
#define COLLAGE_INLINE inline __attribute__((always_inline))
#define COLLAGE_UNROLL _Pragma("GCC unroll 16")
#endif

#define COLLAGE_LIKELY(condition) __builtin_expect(condition, 1)

// Internal linkage, or the linker could give the portable path a function compiled for AVX-512.
namespace collage {
namespace {

constexpr int kLanes = COLLAGE_LANES;

#if COLLAGE_LANES == 1
using Float = float;
using Bits = uint32_t;
using Signed = int32_t;
using Halves = int16_t;
#else
typedef float Float __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Bits __attribute__((vector_size(4 * kLanes)));
typedef int32_t Signed __attribute__((vector_size(4 * kLanes)));
typedef int16_t Halves __attribute__((vector_size(4 * kLanes)));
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
COLLAGE_INLINE Float magnitude(Float x) { return to_float(to_bits(x) & 0x7fffffffu); }

// `below` compares lane by lane, and is false for a NaN. `all` asks whether it was true in every lane.
#if COLLAGE_LANES == 16
COLLAGE_INLINE Float square_root(Float x) { return _mm512_sqrt_ps(x); }
COLLAGE_INLINE __mmask16 below(Float x, Float limit) { return _mm512_cmp_ps_mask(x, limit, _CMP_LT_OQ); }
COLLAGE_INLINE bool all(__mmask16 lanes) { return _kortestc_mask16_u8(lanes, lanes); }
#elif COLLAGE_LANES == 8
COLLAGE_INLINE Float square_root(Float x) { return _mm256_sqrt_ps(x); }
COLLAGE_INLINE Bits below(Float x, Float limit) { return Bits(x < limit); }
COLLAGE_INLINE bool all(Bits lanes) { return _mm256_movemask_ps(to_float(lanes)) == 0xff; }
#elif COLLAGE_LANES == 4
COLLAGE_INLINE Float square_root(Float x) { return vsqrtq_f32(x); }
COLLAGE_INLINE Bits below(Float x, Float limit) { return Bits(x < limit); }
COLLAGE_INLINE bool all(Bits lanes) { return vminvq_u32(lanes) != 0; }
#else
COLLAGE_INLINE Float square_root(Float x) { return sqrtf(x); }
COLLAGE_INLINE bool below(Float x, Float limit) { return x < limit; }
COLLAGE_INLINE bool all(bool lane) { return lane; }
#endif

COLLAGE_INLINE Float everywhere(float x) { return Float{} + x; }

// Both give the second if either is NaN.
COLLAGE_INLINE Float smaller(Float x, Float limit) { return x < limit ? x : limit; }
COLLAGE_INLINE Float larger(Float x, Float limit) { return x > limit ? x : limit; }

// A block of bytes, with one in each half of a lane.
#if COLLAGE_LANES == 16
COLLAGE_INLINE Bits read_bytes(const char* from) { return Bits(_mm512_cvtepu8_epi16(read<__m256i>(from))); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, _mm512_cvtepi16_epi8(__m512i(x))); }
#elif COLLAGE_LANES == 8
COLLAGE_INLINE Bits read_bytes(const char* from) { return Bits(_mm256_cvtepu8_epi16(read<__m128i>(from))); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) {
    write(to, _mm_packus_epi16(_mm256_castsi256_si128(__m256i(x)), _mm256_extracti128_si256(__m256i(x), 1)));
}
#elif COLLAGE_LANES == 4
COLLAGE_INLINE Bits read_bytes(const char* from) { return Bits(vmovl_u8(read<uint8x8_t>(from))); }
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, vmovn_u16(uint16x8_t(x))); }
#else
COLLAGE_INLINE Bits read_bytes(const char* from) {
    const Bits both = read<uint16_t>(from);
    return (both | both << 8) & 0x00ff00ffu;
}
COLLAGE_INLINE void write_bytes(char* to, Bits x) { write(to, uint16_t(x | x >> 8)); }
#endif

// Applies kOperation to the 16-bit halves of every lane.
template <Halves (*kOperation)(Halves, Halves)>
COLLAGE_INLINE Bits by_halves(Bits a, Bits b) {
#if COLLAGE_LANES == 1
    return uint16_t(kOperation(Halves(a), Halves(b))) | Bits(kOperation(Halves(a >> 16), Halves(b >> 16))) << 16;
#else
    return Bits(kOperation(Halves(a), Halves(b)));
#endif
}

// A block is 2 * kLanes consecutive elements. A 32-bit lane of 16-bit data holds an even and an odd one,
// so keeping the two apart widens and narrows them with a shift and a mask, and no shuffle.
constexpr int kBlock = 2 * kLanes;

struct Block {
    Float even, odd;
};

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
