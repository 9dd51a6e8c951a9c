/* Vectors of 32-bit lanes: all that the host's kernels know of the instruction set. */
#ifndef VQ_VECTOR_H
#define VQ_VECTOR_H

#include "../kernels/vq_core.h"

#if defined(__AVX512VNNI__)
#include <immintrin.h>
#define LANES 16
#define X86(name) _mm512_##name
typedef __m512i native;
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 8
#define X86(name) _mm256_##name
typedef __m256i native;
#elif defined(__SSE2__)
#include <emmintrin.h>
#define LANES 4
#define X86(name) _mm_##name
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
VQ_INLINE vec byte_splat(uint32_t byte) { return splat((int32_t)(byte * 0x01010101u)); }

VQ_INLINE vec load(const void *from)
{
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

VQ_INLINE void store(void *to, vec v) { memcpy(to, &v, sizeof v); }

/* Keeps the compiler from loading a vector again for each use. */
VQ_INLINE vec in_register(vec v)
{
#if LANES == 16
    __asm__("" : "+v"(v));
#endif
    return v;
}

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

VQ_INLINE vec lifted(vec v, vec by) { return (vec)((uvec)v << (uvec)by); }

VQ_INLINE vec choose(vec mask, vec yes, vec no) { return (yes & mask) | (no & ~mask); }

#if LANES == 16

VQ_INLINE vec smaller(vec a, vec b) { return (vec)_mm512_min_epi32((native)a, (native)b); }
VQ_INLINE vec larger(vec a, vec b) { return (vec)_mm512_max_epi32((native)a, (native)b); }
VQ_INLINE uvec64 even_products(vec a, vec b)
{
    return (uvec64)_mm512_mul_epi32((native)a, (native)b);
}
VQ_INLINE int32_t total(vec v) { return _mm512_reduce_add_epi32((native)v); }

VQ_INLINE vec high_halves(uvec64 even, uvec64 odd)
{
    return (vec)_mm512_mask_shuffle_epi32((native)odd, 0x5555, (native)even, _MM_PERM_DDBB);
}

/* The lanes as a matrix of 4 by 4. */
VQ_INLINE native transposed(native v)
{
    const vec order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    return _mm512_permutexvar_epi32((native)order, v);
}

VQ_INLINE __m256i half(native v, const int i)
{
    return i ? _mm512_extracti64x4_epi64(v, 1) : _mm512_castsi512_si256(v);
}

VQ_INLINE __m128i quarter(native v, const int i)
{
    if (i < 2) return i ? _mm512_extracti32x4_epi32(v, 1) : _mm512_castsi512_si128(v);
    return i == 2 ? _mm512_extracti32x4_epi32(v, 2) : _mm512_extracti32x4_epi32(v, 3);
}

/* 16 bytes from `at` in each of four rows, which are every `gap`th of `rows`. */
VQ_INLINE vec quarters(const uint8_t *const *rows, const int gap, ptrdiff_t at)
{
#define QUARTER(i) _mm_loadu_si128((const void *)(rows[i * gap] + at))
    const native two = _mm512_inserti32x4(_mm512_castsi128_si512(QUARTER(0)), QUARTER(1), 1);
    return (vec)_mm512_inserti32x4(_mm512_inserti32x4(two, QUARTER(2), 2), QUARTER(3), 3);
}

/* In each quarter, the totals of that quarter of four vectors. */
VQ_INLINE native quarter_totals(const vec *v)
{
#define HALVED(bits, a, b)                                            \
    _mm512_add_epi32(_mm512_unpacklo_epi##bits((native)a, (native)b), \
                     _mm512_unpackhi_epi##bits((native)a, (native)b))
    const native first = HALVED(32, v[0], v[1]), second = HALVED(32, v[2], v[3]);
    return HALVED(64, first, second);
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
VQ_INLINE uvec64 even_products(vec a, vec b)
{
    return (uvec64)_mm256_mul_epi32((native)a, (native)b);
}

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
    else memcpy(to, (uint8_t[]){(uint8_t)v[0], (uint8_t)v[1], (uint8_t)v[2], (uint8_t)v[3]}, 4);
}

#endif
#endif

/* The total of each of four vectors. */
VQ_INLINE void store_totals(int32_t *to, const vec *v)
{
#if LANES == 16
    const native all = quarter_totals(v);
    const __m256i two = _mm256_add_epi32(half(all, 0), half(all, 1));
    _mm_storeu_si128((void *)to,
                     _mm_add_epi32(_mm256_castsi256_si128(two), _mm256_extracti128_si256(two, 1)));
#else
    UNROLL for (int i = 0; i < 4; i++) to[i] = total(v[i]);
#endif
}

/* The larger of each two unsigned bytes. */
VQ_INLINE vec larger_bytes(vec a, vec b)
{
#if defined(X86)
    return (vec)X86(max_epu8)((native)a, (native)b);
#else
    typedef uint8_t bytes __attribute__((vector_size(4 * LANES)));
    return choose((vec)((bytes)a > (bytes)b), a, b);
#endif
}

/* Each odd lane, moved to the even lane before it. */
VQ_INLINE vec odd_lanes(vec v) { return (vec)((uvec64)v >> 32); }

/* The 64-bit numbers whose halves are in the even lanes of `low` and `high`. */
VQ_INLINE uvec64 joined(vec low, vec high)
{
    return (uvec64)high << 32 | ((uvec64)low & 0xffffffffu);
}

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
#if defined(X86)
#define PAIR_SUMS(a, b) (vec) X86(madd_epi16)((native)a, (native)b)
#else
#define PAIR_SUMS(a, b) (((vec)((uvec)(a * b) << 16) >> 16) + ((vec)(a * b) >> 16))
#endif
    return plus(sum, PAIR_SUMS(a0, b0) + PAIR_SUMS(a1, b1));
#endif
}

/* `sum` plus, in each lane, two 16-bit values of `a` times two of `b`. */
VQ_INLINE vec dot2(vec sum, vec a, vec b)
{
#if LANES == 16
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#elif defined(X86)
    return plus(sum, (vec)X86(madd_epi16)((native)a, (native)b));
#else
    const vec low = ((vec)((uvec)a << 16) >> 16) * ((vec)((uvec)b << 16) >> 16);
    return plus(plus(sum, low), (a >> 16) * (b >> 16));
#endif
}

#if LANES > 4
/* Four vectors as bytes of `type` from `lo` to `hi`. They take turns every four bytes. */
VQ_INLINE native packed_bytes(const vec *v, int32_t type, int32_t lo, int32_t hi)
{
    const native first = X86(packs_epi32)((native)v[0], (native)v[1]);
    const native second = X86(packs_epi32)((native)v[2], (native)v[3]);
    const native low = X86(set1_epi8)((char)lo), high = X86(set1_epi8)((char)hi);
    if (type == VQ_U8)
        return X86(min_epu8)(X86(max_epu8)(X86(packus_epi16)(first, second), low), high);
    return X86(min_epi8)(X86(max_epi8)(X86(packs_epi16)(first, second), low), high);
}
#endif

/* Four vectors, clamped to a range of bytes of `type`, as the first `n` values of four rows. */
VQ_INLINE void store_four_rows(char *to, ptrdiff_t stride, int32_t type, int32_t n, const vec *v,
                               int32_t lo, int32_t hi)
{
#if LANES == 16
    const native all = transposed(packed_bytes(v, type, lo, hi));
    UNROLL for (int i = 0; i < 4; i++)
        _mm_mask_storeu_epi8(to + i * stride, (__mmask16)((1u << n) - 1), quarter(all, i));
#else
#if LANES == 8
    if (n == LANES) {
        const native all = packed_bytes(v, type, lo, hi);
        const vec64 rows =
            (vec64)_mm256_permutevar8x32_epi32(all, (native)(vec){0, 4, 1, 5, 2, 6, 3, 7});
        UNROLL for (int i = 0; i < 4; i++) memcpy(to + i * stride, &(int64_t){rows[i]}, 8);
        return;
    }
#endif
    (void)type;
    UNROLL for (int i = 0; i < 4; i++)
        store_as(to + i * stride, VQ_U8, n, smaller(larger(v[i], splat(lo)), splat(hi)));
#endif
}

/* Values from a table of 32, 64 or 128, by the lowest bits of each lane. */
VQ_INLINE vec pick(const int32_t *table, const int size, vec index)
{
#if LANES == 16
    native found[4];
    UNROLL for (int i = 0; i < size / 32; i++) {
        const native low = (native)load(table + 32 * i), high = (native)load(table + 32 * i + 16);
        found[i] = _mm512_permutex2var_epi32(low, (native)index, high);
    }
    UNROLL for (int bit = size / 2; bit >= 32; bit /= 2) {
        const __mmask16 set = _mm512_test_epi32_mask((native)index, (native)splat(bit));
        UNROLL for (int i = 0; i < bit / 32; i++)
            found[i] = _mm512_mask_blend_epi32(set, found[i], found[i + bit / 32]);
    }
    return (vec)found[0];
#elif LANES == 8
    return (vec)_mm256_i32gather_epi32(table, (native)(index & (size - 1)), 4);
#else
    index &= size - 1;
    return (vec){table[index[0]], table[index[1]], table[index[2]], table[index[3]]};
#endif
}

/* Unsigned bytes from a table of 256 or 512, by the lowest bits of each lane. */
VQ_INLINE vec look_up(const uint8_t *table, int32_t size, vec index)
{
#if LANES > 4
    const int32_t *words = (const void *)table;
    const vec word = size > 256 ? pick(words, 128, index >> 2) : pick(words, 64, index >> 2);
    return (word >> ((index & 3) << 3)) & 255;
#else
    index &= size - 1;
    return (vec){table[index[0]], table[index[1]], table[index[2]], table[index[3]]};
#endif
}

#endif
