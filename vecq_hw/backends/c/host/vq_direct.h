/* The commonest chain, one rescale to bytes, done while the sums are still in registers.
 *
 * Only AVX-512 has the registers for it. After a short sum it saves about a third of the time.
 */
#ifndef VQ_DIRECT_H
#define VQ_DIRECT_H

#include "vq_chain.h"

#define HAS_DIRECT (LANES == 16)

typedef struct {
    const int32_t *constants; /* NULL if the sums must go through the tile */
    ptrdiff_t stride;         /* of the constants' rows */
    view y;
    int32_t lift, shift, lo, hi, columns;
} direct;

VQ_INLINE direct direct_for(const job *j, const tile *t)
{
    const chain *c = j->params;
    const chain_link *l = c->links;
    if (!HAS_DIRECT || c->length != 1 || bytes_of(c->y_type) > 1 ||
        l->kind < VQ_LINK_HIGH_RESCALE || l->kind > VQ_LINK_SHIFT_RESCALE)
        return (direct){.constants = NULL};
    return (direct){l->constants + t->channel,
                    c->width + WIDEST,
                    view_in(t, j->y, c->y_stride, c->y_type),
                    l->kind == VQ_LINK_LIFT_RESCALE ? l->shift : 0,
                    l->kind == VQ_LINK_SHIFT_RESCALE ? l->shift : 0,
                    l->lo,
                    l->hi,
                    t->columns};
}

#if HAS_DIRECT

/* `sum` is [rows][vectors], from `row` and `column` on. Only the first `wanted` rows are stored. */
VQ_INLINE void store_direct(const direct *d, vec *sum, ptrdiff_t row, const int rows, int wanted,
                            ptrdiff_t column, const int vectors)
{
    const int count = rows * vectors, together = vectors > 2 ? 1 : 4 / vectors;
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
