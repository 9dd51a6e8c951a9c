/* The innermost product of the host engine.
 *
 * sums[row][column] = first[column] + the sum over k and i < 4 of
 * a[row][offsets[k] + i] * b[k][column][i], for unsigned bytes `a` and signed bytes `b`.
 * The offsets let it read a convolution's windows where they lie. With `words`, each four bytes of
 * `a` and `b` are two signed 16-bit values instead.
 */
#ifndef VQ_TILE_H
#define VQ_TILE_H

#include "vq_direct.h"

typedef struct {
    const uint8_t *const *a;
    const int32_t *offsets;
    const int8_t *b;
    const int32_t *first;
    int32_t *sums;
    int32_t rows, width; /* the columns: a multiple of WIDEST, up to 4 times that */
    int32_t steps;       /* the range of k */
    int32_t short_steps; /* how many pairs of products add up within 16 bits */
    uintptr_t ahead;     /* weights that are needed next, fetched into the cache meanwhile */
    direct out;          /* optional, in place of `sums` */
    /* Optional, with HAS_DIRECT: each sum is doubled, and gains the one of these for its row. */
    const int32_t *row_sums;
} product;

VQ_INLINE void multiply_block(product *p, int32_t row, const int rows, int32_t column,
                              const int vectors, const ptrdiff_t width, const int words)
{
    const uint8_t *a[8];
    const int8_t *b = p->b + 4 * column;
    const int32_t *offset = p->offsets, *end = offset + p->steps;
    int32_t *sums = p->sums + row * width + column;
    uintptr_t ahead = p->ahead;
    vec sum[24];
    UNROLL for (int i = 0; i < rows; i++) a[i] = p->a[row + i];
    UNROLL for (int i = 0; i < rows * vectors; i++)
        sum[i] = load(p->first + column + i % vectors * LANES);
    do {
        const ptrdiff_t at = *offset;
        vec weights[4];
        UNROLL for (int v = 0; v < vectors; v++) weights[v] = load(b + 4 * LANES * v);
        if (vectors * rows >= 16)
            __builtin_prefetch((const void *)(ahead += words ? 64 : 32), 0, 2);
        if (vectors * rows >= 16 && words) __builtin_prefetch((const void *)(ahead += 32), 0, 2);
        UNROLL for (int i = 0; i < rows; i++) {
            const vec x = broadcast(a[i] + at);
            UNROLL for (int v = 0, k = i * vectors; v < vectors; v++, k++)
                sum[k] = words ? dot2(sum[k], x, weights[v]) : dot4(sum[k], x, weights[v]);
        }
        b += 4 * width;
    } while (++offset < end);
    p->ahead = ahead;
    if (HAS_DIRECT && !words && p->row_sums) {
        UNROLL for (int i = 0; i < rows * vectors; i++)
            sum[i] = plus(plus(sum[i], sum[i]), splat(p->row_sums[row + i / vectors]));
    }
    if (HAS_DIRECT && !words && p->out.constants) {
        store_direct(&p->out, sum, row, rows, rows, 0, vectors);
        return;
    }
    UNROLL for (int i = 0; i < rows * vectors; i++)
        store(sums + i / vectors * width + i % vectors * LANES, sum[i]);
}

#if LANES == 16

#define MULTIPLY_BY(name, vectors, most, words)                                                \
    VQ_KERNEL void name(product *p)                                                            \
    {                                                                                          \
        const int32_t rows = p->rows, width = vectors * LANES;                                 \
        int32_t row = 0;                                                                       \
        for (; row + most <= rows; row += most)                                                \
            multiply_block(p, row, most, 0, vectors, width, words);                            \
        for (; row + 4 <= rows; row += 4) multiply_block(p, row, 4, 0, vectors, width, words); \
        for (; row < rows; row++) multiply_block(p, row, 1, 0, vectors, width, words);         \
    }
MULTIPLY_BY(multiply_by_1, 1, 8, 0)
MULTIPLY_BY(multiply_by_2, 2, 8, 0)
MULTIPLY_BY(multiply_by_3, 3, 8, 0)
MULTIPLY_BY(multiply_by_4, 4, 6, 0)
MULTIPLY_BY(multiply_words_by_2, 2, 8, 1)
MULTIPLY_BY(multiply_words_by_4, 4, 6, 1)

VQ_INLINE void multiply(product *p)
{
    if (p->width == 16) multiply_by_1(p);
    else if (p->width == 32) multiply_by_2(p);
    else if (p->width == 48) multiply_by_3(p);
    else multiply_by_4(p);
}

/* For 32 or 64 columns. */
VQ_INLINE void multiply_words(product *p)
{
    if (p->width == 32) multiply_words_by_2(p);
    else multiply_words_by_4(p);
}

#else

#if LANES == 8
/* VPMADDUBSW does twice the products, but saturates at 16 bits. So `short_steps` of its results are
 * added before they are widened. */
VQ_INLINE void multiply_short(const product *p, int32_t row, const int rows, int32_t column)
{
    const ptrdiff_t width = p->width;
    const int8_t *b = p->b + 4 * column;
    const uint8_t *a[4];
    int32_t *sums = p->sums + row * width + column;
    UNROLL for (int i = 0; i < rows; i++) a[i] = p->a[row + i];
    UNROLL for (int i = 0; i < 2 * rows; i++)
        store(sums + i / 2 * width + i % 2 * LANES, load(p->first + column + i % 2 * LANES));
    for (const int32_t *offset = p->offsets, *end = offset + p->steps; offset < end;) {
        const int32_t *pause = offset + least(p->short_steps, end - offset);
        native sum[8];
        UNROLL for (int i = 0; i < 2 * rows; i++) sum[i] = _mm256_setzero_si256();
        do {
            UNROLL for (int i = 0; i < 2 * rows; i++) {
                const vec x = broadcast(a[i / 2] + *offset), w = load(b + i % 2 * 4 * LANES);
                sum[i] = _mm256_add_epi16(sum[i], _mm256_maddubs_epi16((native)x, (native)w));
                __asm__("" : "+x"(sum[i])); /* keeps GCC from copying the sums on every step */
            }
            b += 4 * width;
        } while (++offset < pause);
        UNROLL for (int i = 0; i < 2 * rows; i++) {
            int32_t *out = sums + i / 2 * width + i % 2 * LANES;
            store(out, plus(load(out), (vec)_mm256_madd_epi16(sum[i], _mm256_set1_epi16(1))));
        }
    }
}
#endif

VQ_INLINE void multiply_rows(product *p, int32_t row, const int rows, const int words)
{
    for (int32_t column = 0; column < p->width; column += 2 * LANES) {
#if LANES == 8
        if (!words && p->short_steps > 1) {
            multiply_short(p, row, rows, column);
            continue;
        }
#endif
        multiply_block(p, row, rows, column, 2, p->width, words);
    }
}

VQ_INLINE void multiply_all(product *p, const int words)
{
    int32_t row = 0;
    for (; row + 4 <= p->rows; row += 4) multiply_rows(p, row, 4, words);
    for (; row < p->rows; row++) multiply_rows(p, row, 1, words);
}

VQ_KERNEL void multiply(product *p) { multiply_all(p, 0); }
VQ_KERNEL void multiply_words(product *p) { multiply_all(p, 1); }

#endif

/* One row times unsigned codes of `bits` bits, for when it cannot pay for the memory traffic of
 * whole bytes. There are 4 * WIDEST columns; a byte holds every WIDESTth, lowest bits first. */
VQ_INLINE void multiply_codes(const product *p, const int bits)
{
    const int fields = 8 / bits, vectors = 4 / fields;
    const vec mask = byte_splat((1u << bits) - 1);
    for (int32_t lane = 0; lane < WIDEST; lane += LANES) {
        const int8_t *b = p->b + 4 * lane;
        vec sum[4];
        UNROLL for (int i = 0; i < 4; i++) sum[i] = load(p->first + i * WIDEST + lane);
        for (int32_t k = 0; k < p->steps; k++, b += 4 * WIDEST * vectors) {
            const vec x = broadcast(p->a[0] + p->offsets[k]);
            UNROLL for (int i = 0; i < 4; i++) {
                const vec codes = load(b + i / fields * 4 * WIDEST) >> i % fields * bits;
                sum[i] = dot4(sum[i], x, codes & mask);
            }
        }
        UNROLL for (int i = 0; i < 4; i++) store(p->sums + i * WIDEST + lane, sum[i]);
    }
}

/* From sums over stored weights to sums over `scale * stored + offset`. */
VQ_KERNEL void recode(const product *p, int32_t scale, int32_t offset, const int32_t *row_sums,
                      const int32_t *bias)
{
    int32_t *sums = p->sums;
    for (int32_t row = 0, rows = p->rows, width = p->width; row < rows; row++) {
        const vec shared = times(splat(row_sums[row]), splat(offset));
        for (int32_t c = 0; c < width; c += LANES, sums += LANES)
            store(sums, plus(times(load(sums), splat(scale)), plus(shared, load(bias + c))));
    }
}

/* Weights that add up the first `count` bytes of a vector, or all if it has fewer. */
VQ_INLINE vec first_ones(int32_t count)
{
#define FOUR_ONES 0x01010101, 0x01010101, 0x01010101, 0x01010101
    static const int32_t ones[2 * WIDEST] = {FOUR_ONES, FOUR_ONES, FOUR_ONES, FOUR_ONES};
    return load((const char *)(ones + WIDEST) - vq_min(count, 4 * LANES));
}

#endif
