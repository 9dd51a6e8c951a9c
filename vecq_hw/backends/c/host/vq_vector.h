/* Vectors of 32-bit lanes: all that the host's kernels know of the instruction set. */
#ifndef VQ_VECTOR_H
#define VQ_VECTOR_H

#include "../kernels/vq_core.h"

#if defined(__AVX512VNNI__)
#include <immintrin.h>
#define LANES 16
typedef __m512i native;
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 8
typedef __m256i native;
#elif defined(__SSE2__)
#include <emmintrin.h>
#define LANES 4
typedef __m128i native;
#else
#define LANES 4
#endif

/* Channels are padded to a multiple of this, whatever the width of a vector. */
#define WIDEST 16
#define UNROLL _Pragma("GCC unroll 32")
#define ALIGNED __attribute__((aligned(64)))

typedef int32_t vec __attribute__((vector_size(4 * LANES), may_alias));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));
typedef int16_t vec16 __attribute__((vector_size(4 * LANES)));
typedef uint16_t uvec16 __attribute__((vector_size(4 * LANES)));
typedef int64_t vec64 __attribute__((vector_size(4 * LANES)));
typedef uint64_t uvec64 __attribute__((vector_size(4 * LANES)));

VQ_INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
VQ_INLINE ptrdiff_t divide_up(ptrdiff_t a, ptrdiff_t b) { return (a + b - 1) / b; }
VQ_INLINE int32_t padded(int32_t channels) { return (channels + WIDEST - 1) & -WIDEST; }
VQ_INLINE ptrdiff_t bytes_of(int32_t type)
{
    return type == VQ_I64 ? 8 : type == VQ_I32 ? 4 : type == VQ_I16 ? 2 : 1;
}

VQ_INLINE vec splat(int32_t value) { return (vec){0} + value; }

VQ_INLINE vec load(const void *from)
{
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

VQ_INLINE void store(void *to, vec v) { memcpy(to, &v, sizeof v); }

/* Four bytes, in every lane. */
VQ_INLINE vec broadcast(const uint8_t *from)
{
    int32_t word;
    memcpy(&word, from, sizeof word);
    return splat(word);
}

/* These wrap: a lane may hold no channel, or a part of a sum whose total is in range. */
VQ_INLINE vec plus(vec a, vec b) { return (vec)((uvec)a + (uvec)b); }
VQ_INLINE vec times(vec a, vec b) { return (vec)((uvec)a * (uvec)b); }

VQ_INLINE vec choose(vec mask, vec yes, vec no) { return (yes & mask) | (no & ~mask); }

#if LANES == 16

VQ_INLINE vec smaller(vec a, vec b) { return (vec)_mm512_min_epi32((native)a, (native)b); }
VQ_INLINE vec larger(vec a, vec b) { return (vec)_mm512_max_epi32((native)a, (native)b); }
VQ_INLINE uvec64 even_products(vec a, vec b) { return (uvec64)_mm512_mul_epi32((native)a, (native)b); }
VQ_INLINE int32_t total(vec v) { return _mm512_reduce_add_epi32((native)v); }

VQ_INLINE vec high_halves(uvec64 even, uvec64 odd)
{
    return (vec)_mm512_mask_shuffle_epi32((native)odd, 0x5555, (native)even, _MM_PERM_DDBB);
}

/* The first `n` values of `type`, and zeros. */
VQ_INLINE vec load_as(const void *from, int32_t type, int32_t n)
{
    const __mmask16 lanes = (__mmask16)((1u << n) - 1);
    if (type == VQ_I32) return (vec)_mm512_maskz_loadu_epi32(lanes, from);
    if (type == VQ_I16) return (vec)_mm512_cvtepi16_epi32(_mm256_maskz_loadu_epi16(lanes, from));
    const __m128i bytes = _mm_maskz_loadu_epi8(lanes, from);
    return (vec)(type == VQ_U8 ? _mm512_cvtepu8_epi32(bytes) : _mm512_cvtepi8_epi32(bytes));
}

VQ_INLINE void store_as(void *to, int32_t type, int32_t n, vec v)
{
    const __mmask16 lanes = (__mmask16)((1u << n) - 1);
    if (type == VQ_I32) _mm512_mask_storeu_epi32(to, lanes, (native)v);
    else if (type == VQ_I16) _mm256_mask_storeu_epi16(to, lanes, _mm512_cvtepi32_epi16((native)v));
    else _mm_mask_storeu_epi8(to, lanes, _mm512_cvtepi32_epi8((native)v));
}

#else

VQ_KERNEL vec load_lanes(const void *from, int32_t type, int32_t n)
{
    int32_t values[LANES] = {0};
    for (int32_t i = 0; i < n; i++) values[i] = (int32_t)vq_get(from, type, i);
    return load(values);
}

VQ_KERNEL void store_lanes(void *to, int32_t type, int32_t n, vec v)
{
    for (int32_t i = 0; i < n; i++) {
        if (type == VQ_I32) ((int32_t *)to)[i] = v[i];
        else if (type == VQ_I16) ((int16_t *)to)[i] = (int16_t)v[i];
        else ((uint8_t *)to)[i] = (uint8_t)v[i];
    }
}

VQ_INLINE int32_t total(vec v)
{
    uint32_t sum = 0;
    for (int i = 0; i < LANES; i++) sum += (uint32_t)v[i];
    return (int32_t)sum;
}

VQ_INLINE vec high_halves(uvec64 even, uvec64 odd)
{
    return (vec)(even >> 32 | (odd & 0xffffffff00000000u));
}

#if LANES == 8

VQ_INLINE vec smaller(vec a, vec b) { return (vec)_mm256_min_epi32((native)a, (native)b); }
VQ_INLINE vec larger(vec a, vec b) { return (vec)_mm256_max_epi32((native)a, (native)b); }
VQ_INLINE uvec64 even_products(vec a, vec b) { return (uvec64)_mm256_mul_epi32((native)a, (native)b); }

VQ_INLINE vec load_as(const void *from, int32_t type, int32_t n)
{
    if (n < LANES) return load_lanes(from, type, n);
    if (type == VQ_I32) return load(from);
    if (type == VQ_I16) return (vec)_mm256_cvtepi16_epi32(_mm_loadu_si128(from));
    const __m128i bytes = _mm_loadl_epi64(from);
    return (vec)(type == VQ_U8 ? _mm256_cvtepu8_epi32(bytes) : _mm256_cvtepi8_epi32(bytes));
}

VQ_INLINE void store_as(void *to, int32_t type, int32_t n, vec v)
{
    if (n < LANES) store_lanes(to, type, n, v);
    else if (type == VQ_I32) store(to, v);
    else {
        const native low = (native)(v & (type == VQ_I16 ? -1 : 255));
        const __m128i words =
            _mm_packs_epi32(_mm256_castsi256_si128(low), _mm256_extracti128_si256(low, 1));
        if (type == VQ_I16) _mm_storeu_si128(to, words);
        else _mm_storel_epi64(to, _mm_packus_epi16(words, words));
    }
}

#else

VQ_INLINE vec smaller(vec a, vec b) { return choose(a < b, a, b); }
VQ_INLINE vec larger(vec a, vec b) { return choose(a > b, a, b); }

VQ_INLINE uvec64 even_products(vec a, vec b)
{
    return (uvec64)(vec64){(int64_t)a[0] * b[0], (int64_t)a[2] * b[2]};
}

VQ_INLINE vec load_as(const void *from, int32_t type, int32_t n)
{
    const uint8_t *u = from;
    const int8_t *s = from;
    if (n < LANES || type == VQ_I16) return load_lanes(from, type, n);
    if (type == VQ_I32) return load(from);
    if (type == VQ_U8) return (vec){u[0], u[1], u[2], u[3]};
    return (vec){s[0], s[1], s[2], s[3]};
}

VQ_INLINE void store_as(void *to, int32_t type, int32_t n, vec v)
{
    if (n < LANES || type == VQ_I16) store_lanes(to, type, n, v);
    else if (type == VQ_I32) store(to, v);
    else UNROLL for (int i = 0; i < LANES; i++) ((uint8_t *)to)[i] = (uint8_t)v[i];
}

#endif
#endif

/* Each odd lane, moved to the even lane before it. */
VQ_INLINE vec odd_lanes(vec v) { return (vec)((uvec64)v >> 32); }

/* The 64-bit numbers whose halves are in the even lanes of `low` and `high`. */
VQ_INLINE uvec64 joined(vec low, vec high) { return (uvec64)high << 32 | ((uvec64)low & 0xffffffffu); }

/* `sum` plus, in each lane, four unsigned bytes of `a` times four signed bytes of `b`. */
VQ_INLINE vec dot4(vec sum, vec a, vec b)
{
#if LANES == 16
    /* VPDPBUSD wraps. As assembly, since GCC copies the sum around the intrinsic. */
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#else
    const vec16 a0 = (vec16)a & 255, a1 = (vec16)((uvec16)a >> 8);
    const vec16 b0 = (vec16)((uvec16)b << 8) >> 8, b1 = (vec16)b >> 8;
#if LANES == 8
#define PAIR_SUMS(a, b) (vec) _mm256_madd_epi16((native)a, (native)b)
#elif defined(__SSE2__)
#define PAIR_SUMS(a, b) (vec) _mm_madd_epi16((native)a, (native)b)
#else
#define PAIR_SUMS(a, b) (((vec)((uvec)(a * b) << 16) >> 16) + ((vec)(a * b) >> 16))
#endif
    return plus(sum, PAIR_SUMS(a0, b0) + PAIR_SUMS(a1, b1));
#endif
}

/* Unsigned bytes of a table of 256, by the low byte of each lane. */
VQ_INLINE vec look_up(const uint8_t *table, vec index)
{
#if LANES == 16
    const native word = (native)(index >> 2);
    const native *part = (const void *)table;
    const native words = _mm512_mask_blend_epi32(
        _mm512_test_epi32_mask((native)index, _mm512_set1_epi32(128)),
        _mm512_permutex2var_epi32(part[0], word, part[1]),
        _mm512_permutex2var_epi32(part[2], word, part[3]));
    return (vec)_mm512_rorv_epi32(words, (native)((uvec)index << 3)) & 255;
#else
    int32_t values[LANES];
    store(values, index);
    UNROLL for (int i = 0; i < LANES; i++) values[i] = table[values[i] & 255];
    return load(values);
#endif
}

#endif
