/* The product of two activations of bytes: `b` is laid out as a convolution's weights are. */
#ifndef VQ_PAIRS_H
#define VQ_PAIRS_H

#include "vq_gemm.h"

typedef struct {
    chain chain;
    int32_t pixels, groups, terms, results;
    int32_t group_stride, term_stride, result_stride; /* in `b` */
    int32_t b_size;
    int32_t a_zero, b_zero; /* `a` becomes unsigned and `b` signed by taking these away */
    const int32_t *offsets; /* 0, 4, 8 and so on */
} pair_params;

/* Lay out `columns` of the matrix as [term / 4][padded(columns)][4], and find their bias. */
VQ_KERNEL void lay_out(const pair_params *params, const uint8_t *b, int32_t columns,
                       uint8_t *restrict to, int32_t *bias)
{
    const pair_params p = *params;
    const ptrdiff_t width = padded(columns), steps = divide_up(p.terms, 4);
    const uint8_t flip = (uint8_t)p.b_zero;
    memset(to + (steps - 1) * width * 4, 0, (size_t)width * 4);
    for (ptrdiff_t term = 0; term < p.terms; term++) {
        uint8_t *row = to + term / 4 * width * 4 + term % 4;
        for (ptrdiff_t c = 0; c < columns; c++)
            row[4 * c] = b[term * p.term_stride + c * p.result_stride] ^ flip;
    }
    for (ptrdiff_t c = 0; c < width; c += LANES) {
        vec sum = splat(p.terms * p.b_zero);
        for (ptrdiff_t k = 0; p.a_zero && k < steps; k++)
            sum = dot4(sum, byte_splat(1), load(to + 4 * (k * width + c)));
        store(bias + c, times(sum, splat(p.a_zero)));
    }
}

/* The scratch holds one strip of `b`, and then a tile's rows of `a`. */
VQ_KERNEL void run_pairs(const job *j, portion part)
{
    const pair_params *p = j->params;
    const int32_t steps = (p->terms + 3) / 4;
    const ptrdiff_t strips = divide_up(p->results, STRIP), terms = p->terms;
    const range units = share_of(part, j->samples * p->groups * strips, 1);
    const uint8_t *a[TILE_ROWS], flip = (uint8_t)p->a_zero;
    uint8_t *const rows = part.scratch + (ptrdiff_t)steps * 4 * STRIP;
    ALIGNED int32_t sums[TILE_ROWS * STRIP], bias[STRIP], row_sums[TILE_ROWS];
    for (ptrdiff_t unit = units.first; unit < units.end; unit++) {
        const ptrdiff_t sample = unit / strips / p->groups;
        const int32_t group = (int32_t)(unit / strips % p->groups);
        const int32_t column = (int32_t)(unit % strips) * STRIP;
        tile t = {0, 0, group * p->results + column, vq_min(STRIP, p->results - column), sums};
        const char *b = j->x[1] + sample * p->b_size + group * p->group_stride;
        lay_out(p, (const uint8_t *)b + column * p->result_stride, t.columns, part.scratch, bias);
        for (int32_t pixel = 0; pixel < p->pixels; pixel += TILE_ROWS) {
            t.row = sample * p->pixels + pixel, t.rows = vq_min(TILE_ROWS, p->pixels - pixel);
            for (int32_t r = 0; r < t.rows; r++) {
                const char *from = j->x[0] + ((t.row + r) * p->groups + group) * terms;
                uint8_t *restrict to = rows + r * terms;
                for (ptrdiff_t i = 0; i < terms; i++) to[i] = (uint8_t)from[i] ^ flip;
                a[r] = to;
            }
            product m = {.a = a,
                         .offsets = p->offsets,
                         .b = (const int8_t *)part.scratch,
                         .first = p->b_zero ? no_bias : bias,
                         .sums = sums,
                         .rows = t.rows,
                         .width = padded(t.columns),
                         .steps = steps,
                         .ahead = (uintptr_t)rows};
            multiply(&m);
            for (int32_t r = 0; p->b_zero && r < t.rows; r++) {
                vec sum = {0};
                for (int32_t done = 0; done < p->terms; done += 4 * LANES)
                    sum = dot4(sum, load(a[r] + done), first_ones(p->terms - done));
                row_sums[r] = total(sum);
            }
            if (p->b_zero) recode(&m, 1, p->b_zero, row_sums, bias);
            finish(j, &t);
        }
    }
}

#endif
