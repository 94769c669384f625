// Between a block of fp32 and the 16-bit words that hold it. Narrowing rounds to nearest, ties to even.
#pragma once

#include "lanes.h"

namespace collage {
namespace {

constexpr uint32_t kUpperHalf = 0xffff0000u, kSign = 0x80000000u, kExponent = 0x7f800000u;

struct Narrowed {
    Bits words;
    Block value;  // what the words hold
};

COLLAGE_INLINE Block from_bf16(Bits words) { return {to_float(words << 16), to_float(words & kUpperHalf)}; }

// Right for any number, and for a NaN whose lower half is zero.
COLLAGE_INLINE Narrowed to_bf16(Block x) {
    const Bits even = to_bits(x.even), odd = to_bits(x.odd);
    const Bits words = upper_halves(even + 0x7fffu + (even >> 16 & 1u), odd + 0x7fffu + (odd >> 16 & 1u));
    return {words, from_bf16(words)};
}

// Right for +0 and for sizes from 2^-126 to 2^111. Any other stays about as small, or becomes infinite or NaN.
COLLAGE_INLINE Narrowed to_bf16_fast(Block x) {
#ifdef __CUDA_ARCH__
    const __nv_bfloat162 both = __floats2bfloat162_rn(x.even, x.odd);
    return {read<Bits>(&both), from_bf16(read<Bits>(&both))};
#else
    // 65535 x is 65536 x less x, and rounding it rounds that x to 8 bits.
    const Float shift = splat(65536);
    const Block value{add_exact_product(x.even, shift, x.even * -65535.0f),
                      add_exact_product(x.odd, shift, x.odd * -65535.0f)};
    return {upper_halves(value), value};
#endif
}

// What to_fp16 makes of a NaN depends on the processor.
#if COLLAGE_LANES == 16
COLLAGE_INLINE Block from_fp16(Bits words) {
    const Bits evens_first = (lane_numbers() & 7) * 0x40004u + 0x20000u + (lane_numbers() >> 3) * 0x10001u;
    const __m512i apart = _mm512_permutexvar_epi16(__m512i(evens_first), __m512i(words));
    return {_mm512_cvtph_ps(_mm512_castsi512_si256(apart)), _mm512_cvtph_ps(_mm512_extracti64x4_epi64(apart, 1))};
}

COLLAGE_INLINE Narrowed to_fp16(Block x) {
    const __m256i even = _mm512_cvtps_ph(x.even, _MM_FROUND_TO_NEAREST_INT),
                  odd = _mm512_cvtps_ph(x.odd, _MM_FROUND_TO_NEAREST_INT);
    const __m512i in_turn = __m512i(lane_numbers() * 0x10001u + 0x200000u);
    return {Bits(_mm512_permutex2var_epi16(_mm512_castsi256_si512(even), in_turn, _mm512_castsi256_si512(odd))),
            {_mm512_cvtph_ps(even), _mm512_cvtph_ps(odd)}};
}
#elif COLLAGE_LANES == 8
COLLAGE_INLINE Block from_fp16(Bits words) {
    const __m256i evens_first =
        _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 4, 5, 8, 9, 12, 13, 2, 3, 6, 7, 10, 11, 14, 15));
    const __m256i apart = _mm256_permute4x64_epi64(_mm256_shuffle_epi8(__m256i(words), evens_first), 0xd8);
    return {_mm256_cvtph_ps(_mm256_castsi256_si128(apart)), _mm256_cvtph_ps(_mm256_extracti128_si256(apart, 1))};
}

COLLAGE_INLINE Narrowed to_fp16(Block x) {
    const __m128i even = _mm256_cvtps_ph(x.even, _MM_FROUND_TO_NEAREST_INT),
                  odd = _mm256_cvtps_ph(x.odd, _MM_FROUND_TO_NEAREST_INT);
    return {Bits(_mm256_set_m128i(_mm_unpackhi_epi16(even, odd), _mm_unpacklo_epi16(even, odd))),
            {_mm256_cvtph_ps(even), _mm256_cvtph_ps(odd)}};
}
#elif COLLAGE_LANES == 4
COLLAGE_INLINE Block from_fp16(Bits words) {
    return {vcvt_f32_f16(float16x4_t(vmovn_u32(words))), vcvt_f32_f16(float16x4_t(vshrn_n_u32(words, 16)))};
}

COLLAGE_INLINE Narrowed to_fp16(Block x) {
    const float16x4_t even = vcvt_f16_f32(x.even), odd = vcvt_f16_f32(x.odd);
    return {Bits(vmovl_u16(uint16x4_t(even))) | Bits(vmovl_u16(uint16x4_t(odd))) << 16,
            {vcvt_f32_f16(even), vcvt_f32_f16(odd)}};
}
#elif defined(COLLAGE_GPU)
COLLAGE_INLINE Block from_fp16(Bits words) {
    return {__half2float(__ushort_as_half(uint16_t(words))), __half2float(__ushort_as_half(uint16_t(words >> 16)))};
}

COLLAGE_INLINE Narrowed to_fp16(Block x) {
    const __half2 both = __floats2half2_rn(x.even, x.odd);
    return {read<Bits>(&both), from_fp16(read<Bits>(&both))};
}
#else
constexpr float kLeastNormalFp16 = 0x1p-14f, kFp16Overflow = 0x1p16f;

COLLAGE_INLINE Float from_fp16_in_upper_half(Bits word) {
    const Bits shifted = (word & 0x7fff0000u) >> 3;
    const Float normal = to_float(shifted + ((127 - 15) << 23));
    const Float subnormal = to_float(shifted | to_bits(kLeastNormalFp16)) - kLeastNormalFp16;
    const Float finite = normal < kLeastNormalFp16 ? subnormal : normal;
    const Float size = normal < kFp16Overflow ? finite : to_float(shifted | kExponent);
    return to_float(to_bits(size) | (word & kSign));
}

// Adding 2^13 times the value's binade leaves just fp16's significand, rounded to even, in the sum's last bits.
COLLAGE_INLINE Bits to_fp16_in_upper_half(Float x) {
    const Float size = min(magnitude(x), kFp16Overflow);
    const Bits binade = to_bits(max(size, kLeastNormalFp16)) & kExponent;
    const Bits shifter = binade + (13u << 23);
    const Bits significand = to_bits(size + to_float(shifter)) - shifter;
    const Bits exponent = (binade - to_bits(kLeastNormalFp16)) >> 13;
    return (exponent + significand) << 16 | (to_bits(x) & kSign);
}

COLLAGE_INLINE Block from_fp16(Bits words) {
    return {from_fp16_in_upper_half(words << 16), from_fp16_in_upper_half(words)};
}

COLLAGE_INLINE Narrowed to_fp16(Block x) {
    const Bits words = upper_halves(to_fp16_in_upper_half(x.even), to_fp16_in_upper_half(x.odd));
    return {words, from_fp16(words)};
}
#endif

}  // namespace
}  // namespace collage
