/* The commonest chain, one rescale to bytes, done while the sums are still in registers.
 *
 * Only AVX-512 has the registers for it. After a short sum it saves about a third of the time.
 * Where direct.py has found floats that give the same levels, they take half the instructions.
 */
#ifndef VQ_DIRECT_H
#define VQ_DIRECT_H

#include "vq_chain.h"

#define HAS_DIRECT (LANES == 16)

/* The rows of constants that follow a wide rescale's own. */
enum { FLOATS_ARE_EXACT = 3, FLOAT_START, FLOAT_SLOPE, FLOAT_INTERCEPT };

typedef struct {
    const int32_t *constants; /* NULL if the sums must go through the tile */
    ptrdiff_t stride;         /* of the constants' rows */
    view y;
    int32_t lift, shift, lo, hi, columns;
    int32_t in_floats;
} direct;

VQ_INLINE direct direct_for(const job *j, const tile *t)
{
    const chain *c = j->params;
    const chain_link *l = c->links;
    if (!HAS_DIRECT || c->length != 1 || bytes_of(c->y_type) > 1 ||
        l->kind < VQ_LINK_HIGH_RESCALE || l->kind > VQ_LINK_SHIFT_RESCALE)
        return (direct){.constants = NULL};
    const int32_t *constants = l->constants + t->channel;
    const ptrdiff_t stride = c->width + WIDEST;
    int32_t exact = 0;
    for (int32_t at = t->columns; at < least(2 * t->columns, c->width - t->channel); at += WIDEST) {
        UNROLL for (int row = FLOATS_ARE_EXACT; row <= FLOAT_INTERCEPT; row++)
            __builtin_prefetch(constants + row * stride + at); /* for the next strip */
    }
    for (int32_t at = 0; at < t->columns; at += LANES)
        exact += total(load_as(constants + FLOATS_ARE_EXACT * stride + at, VQ_I32,
                               vq_min(LANES, t->columns - at)));
    return (direct){constants,
                    stride,
                    view_in(t, j->y, c->y_stride, c->y_type),
                    l->kind == VQ_LINK_LIFT_RESCALE ? l->shift : 0,
                    l->kind == VQ_LINK_SHIFT_RESCALE ? l->shift : 0,
                    l->lo,
                    l->hi,
                    t->columns,
                    exact == t->columns};
}

/* What the caller must add to the sums of a vector of columns. It is even. */
VQ_INLINE vec direct_start(const direct *d, ptrdiff_t column)
{
    return d->in_floats ? load(d->constants + FLOAT_START * d->stride + column) : splat(0);
}

#if HAS_DIRECT

VQ_INLINE void rescale_in_floats(const direct *d, vec *sum, const int count, ptrdiff_t column,
                                 const int vectors)
{
    enum { DOWN = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC };
    UNROLL for (int v = 0; v < vectors; v++) {
        const int32_t *constants = d->constants + column + v * LANES;
        const __m512 slope = (__m512)load(constants + FLOAT_SLOPE * d->stride);
        const __m512 intercept = (__m512)load(constants + FLOAT_INTERCEPT * d->stride);
        UNROLL for (int i = v; i < count; i += vectors) {
            const __m512 x = _mm512_cvtepi32_ps((native)sum[i]);
            const __m512 level = _mm512_fmadd_round_ps(x, slope, intercept, DOWN);
            sum[i] = (vec)_mm512_cvt_roundps_epi32(level, DOWN);
        }
    }
}

VQ_INLINE void rescale_in_integers(const direct *d, vec *sum, const int count, ptrdiff_t column,
                                   const int vectors)
{
    if (d->lift) {
        UNROLL for (int i = 0; i < count; i++) sum[i] = lifted(sum[i], splat(d->lift));
    }
    UNROLL for (int v = 0; v < vectors; v++) {
        const link_registers r = registers_of(d->constants + column + v * LANES, d->stride, 3);
        UNROLL for (int i = v; i < count; i += vectors)
            sum[i] = level_of(sum[i], &r, VQ_LINK_HIGH_RESCALE);
    }
    if (d->shift) {
        UNROLL for (int i = 0; i < count; i++) sum[i] >>= splat(d->shift);
    }
}

/* `sum` is [rows][vectors], from `row` and `column` on. Only the first `wanted` rows are stored. */
VQ_INLINE void store_direct(const direct *d, vec *sum, ptrdiff_t row, const int rows, int wanted,
                            ptrdiff_t column, const int vectors)
{
    const int count = rows * vectors, together = vectors > 2 ? 1 : 4 / vectors;
    if (d->in_floats) rescale_in_floats(d, sum, count, column, vectors);
    else rescale_in_integers(d, sum, count, column, vectors);

    const view y = d->y;
    const int32_t lo = d->lo, hi = d->hi;
    const uint64_t present = UINT64_MAX >> (64 - least(d->columns - column, vectors * LANES));
    char *to = y.data + row * y.stride + column;
    UNROLL for (int first = 0; first < rows; first += together) {
        const int last = vq_min(count, (first + together) * vectors) - 1;
        vec four[4];
        UNROLL for (int i = 0; i < 4; i++) four[i] = sum[vq_min(first * vectors + i, last)];
        const native bytes = transposed(packed_bytes(four, y.type, lo, hi));
        UNROLL for (int i = 0; i < together; i++, to += y.stride) {
            if (first + i >= rows || first + i >= wanted) return;
            if (vectors > 2) _mm512_mask_storeu_epi8(to, present, bytes);
            else if (vectors == 1) _mm_mask_storeu_epi8(to, (__mmask16)present, quarter(bytes, i));
            else _mm256_mask_storeu_epi8(to, (__mmask32)present, half(bytes, i));
        }
    }
}

#else
#define store_direct(d, sum, row, rows, wanted, column, vectors) (void)(row)
#endif

#endif
