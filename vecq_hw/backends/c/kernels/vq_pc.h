/* The inner kernels for PCs, in the SSE2 that every x86-64 has. vq_simd.h has their loops.
 * PMADDWD multiplies 16-bit values, so an operand is the even bytes and then the odd ones. */
#ifndef VQ_PC_H
#define VQ_PC_H

#include "vq_target.h"

#if VQ_KERNELS == VQ_PC
#include <emmintrin.h>

#define VQ_SIDE_BY_SIDE 2
#define VQ_HALF_BIAS 0x8000u

typedef uint32_t vq_lanes __attribute__((vector_size(16)));
typedef int32_t vq_signed_lanes __attribute__((vector_size(16)));
typedef struct {
    __m128i even, odd;
} vq_operand;
typedef struct {
    __m128i shift, mask;
} vq_unpacker;

VQ_INLINE __m128i vq_load_vector(const void *from)
{
    return _mm_loadu_si128((const __m128i *)from);
}

VQ_INLINE vq_operand vq_operand_of(vq_lanes bytes)
{
    return (vq_operand){(__m128i)(bytes & 0x00ff00ffu), _mm_srli_epi16((__m128i)bytes, 8)};
}

VQ_INLINE vq_operand vq_load_operand(const uint8_t *from)
{
    return (vq_operand){vq_load_vector(from), vq_load_vector(from + 16)};
}

VQ_INLINE void vq_store_operand(uint8_t *to, vq_operand v)
{
    VQ_MEMCPY(to, &v.even, 16);
    VQ_MEMCPY(to + 16, &v.odd, 16);
}

VQ_INLINE vq_unpacker vq_unpacker_for(uint32_t shift, uint32_t bits)
{
    return (vq_unpacker){_mm_cvtsi32_si128((int)shift), _mm_set1_epi16((short)((1 << bits) - 1))};
}

VQ_INLINE vq_operand vq_codes_of(vq_lanes bytes, vq_unpacker u)
{
    const __m128i low = _mm_srl_epi16((__m128i)bytes, u.shift);
    return (vq_operand){low & u.mask, _mm_srli_epi16(low, 8) & u.mask};
}

VQ_INLINE void vq_split_halves(const vq_half *halves, vq_operand *to)
{
    const __m128i a = vq_load_vector(halves), b = vq_load_vector(halves + 8);
    const __m128i even = _mm_set1_epi32(1);
    to->even = _mm_packs_epi32(_mm_madd_epi16(a, even), _mm_madd_epi16(b, even));
    to->odd = _mm_packs_epi32(_mm_srai_epi32(a, 16), _mm_srai_epi32(b, 16));
}

VQ_INLINE vq_lanes vq_add_up_bytes(vq_lanes sum, vq_lanes bytes)
{
    return sum + (vq_lanes)_mm_sad_epu8((__m128i)bytes, _mm_setzero_si128());
}

#define vq_blocks_in_run(t, bits, whole) 0 /* any number */

VQ_INLINE vq_lanes vq_dot16(vq_lanes sum, vq_operand x, vq_operand w, int whole)
{
    (void)whole;
    sum += (vq_lanes)_mm_madd_epi16(x.even, w.even) + (vq_lanes)_mm_madd_epi16(x.odd, w.odd);
    __asm__("" : "+x"(sum)); /* keeps GCC from copying the sums on every step */
    return sum;
}

/* The even or the odd lanes of two vectors. */
#define VQ_EVERY_OTHER(a, b, odd) \
    (vq_lanes) _mm_shuffle_ps((__m128)(a), (__m128)(b), (odd) ? 0xdd : 0x88)

VQ_INLINE vq_lanes vq_pair_sums(vq_lanes a, vq_lanes b)
{
    return VQ_EVERY_OTHER(a, b, 0) + VQ_EVERY_OTHER(a, b, 1);
}

VQ_INLINE vq_lanes vq_totals(vq_lanes a, vq_lanes b, vq_lanes c, vq_lanes d, int whole)
{
    (void)whole;
    return vq_pair_sums(vq_pair_sums(a, b), vq_pair_sums(c, d));
}

/* For vq_add_product: each byte in both halves of a lane. */
VQ_INLINE void vq_widen_bytes(vq_lanes bytes, vq_lanes *to)
{
    const __m128i low = _mm_unpacklo_epi8((__m128i)bytes, _mm_setzero_si128());
    const __m128i high = _mm_unpackhi_epi8((__m128i)bytes, _mm_setzero_si128());
    to[0] = (vq_lanes)_mm_unpacklo_epi16(low, low), to[1] = (vq_lanes)_mm_unpackhi_epi16(low, low);
    to[2] = (vq_lanes)_mm_unpacklo_epi16(high, high);
    to[3] = (vq_lanes)_mm_unpackhi_epi16(high, high);
}

/* SSE2 has no product of 32-bit lanes. */
VQ_INLINE vq_lanes vq_add_product(vq_lanes sum, vq_lanes x, vq_lanes w)
{
    const vq_lanes carry = (vq_lanes)_mm_mulhi_epu16((__m128i)x, (__m128i)w) << 16;
    return sum + (vq_lanes)_mm_mullo_epi16((__m128i)x, (__m128i)w) + carry;
}

VQ_INLINE vq_lanes vq_load_bytes(const uint8_t *bytes)
{
    const __m128i zero = _mm_setzero_si128();
    int word;
    VQ_MEMCPY(&word, bytes, 4);
    return (vq_lanes)_mm_unpacklo_epi16(_mm_unpacklo_epi8(_mm_cvtsi32_si128(word), zero), zero);
}

VQ_INLINE void vq_store_bytes(uint8_t *bytes, vq_lanes v)
{
    const __m128i halves = _mm_packs_epi32((__m128i)(v & 255u), (__m128i)(v & 255u));
    const int word = _mm_cvtsi128_si32(_mm_packus_epi16(halves, halves));
    VQ_MEMCPY(bytes, &word, 4);
}

VQ_INLINE vq_lanes vq_load_low_words(const int64_t *values)
{
    return VQ_EVERY_OTHER(vq_load_vector(values), vq_load_vector(values + 2), 0);
}

VQ_INLINE vq_lanes vq_larger(vq_lanes a, vq_lanes b)
{
    return b ^ ((a ^ b) & (vq_lanes)((vq_signed_lanes)a > (vq_signed_lanes)b));
}

/* Results have at most 16 bits, so the clamp can work on those. Only words need their sign. */
VQ_INLINE vq_lanes vq_shift_and_clamp(vq_lanes v, int32_t shift, int32_t lo, int32_t hi,
                                      int32_t type)
{
    __m128i level = _mm_sra_epi32((__m128i)v, _mm_cvtsi32_si128(shift));
    level = _mm_max_epi16(_mm_packs_epi32(level, level), _mm_set1_epi16((short)lo));
    level = _mm_min_epi16(level, _mm_set1_epi16((short)hi));
    level = _mm_unpacklo_epi16(level, level);
    return (vq_lanes)(type == VQ_I32 ? _mm_srai_epi32(level, 16) : level);
}

/* Products are unsigned, so each negative factor takes the other from the high word. */
VQ_INLINE vq_lanes vq_high_word(vq_lanes v, vq_lanes m, const int64_t *addend)
{
    const __m128i a = (__m128i)v, b = (__m128i)m;
    const __m128i low = _mm_mul_epu32(_mm_unpacklo_epi32(a, a), _mm_unpacklo_epi32(b, b));
    const __m128i high = _mm_mul_epu32(_mm_unpackhi_epi32(a, a), _mm_unpackhi_epi32(b, b));
    const vq_lanes words = VQ_EVERY_OTHER(_mm_add_epi64(low, vq_load_vector(addend)),
                                          _mm_add_epi64(high, vq_load_vector(addend + 2)), 1);
    return words - (m & (vq_lanes)_mm_srai_epi32(a, 31)) - (v & (vq_lanes)_mm_srai_epi32(b, 31));
}

#include "vq_simd.h"

#endif
#endif
