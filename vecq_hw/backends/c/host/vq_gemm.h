/* The host's convolution: a matrix product over the windows of many samples at once.
 *
 * Inputs become planes of unsigned bytes, and the loader has cut weights into planes of signed
 * digits. Most layers have one plane of each; wide ones add up the products of all pairs.
 * Reads and copies run past their ends. The buffers have room for that, and what lies beyond a
 * window meets zero weights.
 */
#ifndef VQ_GEMM_H
#define VQ_GEMM_H

#include "vq_amx.h"
#include "vq_chain.h"

#define SLACK 64       /* bytes that a read or a copy may run over */
#define PANEL_ROWS 240 /* the most windows that meet one strip of weights in a row */

/* An input, and the padding around it. */
typedef struct {
    int32_t type, height, width, channels;
    int32_t top, left, padded_height, padded_width;
    int64_t zero;      /* the value that bytes count from */
    int64_t pad_value; /* counted from there */
} image;

/* Weights as `scale * stored + offset`. */
typedef struct {
    const int8_t *stored;
    int32_t bits, scale, offset;
} coded_weights;

typedef struct {
    chain chain;
    const vq_output *wide; /* in place of the chain, for several planes or sums over 32 bits */
    image x;
    int32_t in_place; /* 1 if the input is already its own padded plane */
    int32_t x_planes, w_planes, digit_bits, short_steps;
    int32_t groups, outputs; /* of a group */
    int32_t strip;           /* the channels of every strip but a group's last */
    int32_t rows, pool;      /* windows in a sample; windows to an output pixel */
    int32_t runs, run_bytes; /* a window is so many runs of adjacent bytes */
    int32_t steps, depth;    /* its steps of four bytes; their bytes, rounded up for AMX */
    int32_t span;            /* from its first byte to its last */
    int32_t panel, gathers;  /* windows at a time; 1 if they are copied into rows for AMX */
    int32_t splits_strips;   /* 1 if threads had better share out the weights than the input */
    const int32_t *corners, *offsets;
    coded_weights weights; /* [group][strip][plane][depth / 4][channel][4] */
    coded_weights packed;  /* optional, for a single row */
    /* The rest is [group][padded(outputs)]. */
    const int32_t *bias; /* zero * sum(weights) */
    const int64_t *wide_bias;
    const int32_t *falling; /* -1 where the pool picks the least sum */
} gemm_params;

static const int32_t no_bias[STRIP];

VQ_INLINE ptrdiff_t padded_bytes(const image *x)
{
    return (ptrdiff_t)x->padded_height * x->padded_width * x->channels;
}

/* One byte of each of `count` values from x[at] on. */
VQ_INLINE void copy_bytes(const image *x, const void *data, ptrdiff_t at, ptrdiff_t count,
                          int32_t plane, uint8_t *restrict to)
{
    const int64_t zero = x->zero;
    if (x->type == VQ_U8) {
        memcpy(to, (const uint8_t *)data + at, (size_t)count);
    } else if (x->type == VQ_I8) {
        for (ptrdiff_t i = 0; i < count; i++)
            to[i] = (uint8_t)(((const int8_t *)data)[at + i] - zero);
    } else {
        for (ptrdiff_t i = 0; i < count; i++)
            to[i] = (uint8_t)((vq_get(data, x->type, at + i) - zero) >> 8 * plane);
    }
}

/* Write at least the bytes in `needed` of the batch's padded plane. */
VQ_KERNEL void fill_plane(const image *x, const void *data, int32_t plane, range needed,
                          uint8_t *to)
{
    const ptrdiff_t inner = (ptrdiff_t)x->width * x->channels, left = x->left * x->channels;
    const ptrdiff_t outer = (ptrdiff_t)x->padded_width * x->channels;
    if (outer == inner && x->height == x->padded_height) {
        copy_bytes(x, data, needed.first, needed.end - needed.first, plane, to + needed.first);
        return;
    }
    const int pad = (uint8_t)(x->pad_value >> 8 * plane);
    const ptrdiff_t first = needed.first / outer, end = divide_up(needed.end, outer);
    ptrdiff_t sample = first / x->padded_height, row = first % x->padded_height - x->top;
    uint8_t *done = to + first * outer;
    for (ptrdiff_t line = first; line < end; line++) {
        if (row >= 0 && row < x->height) {
            uint8_t *start = to + line * outer + left;
            memset(done, pad, (size_t)(start - done));
            copy_bytes(x, data, (sample * x->height + row) * inner, inner, plane, start);
            done = start + inner;
        }
        if (++row == x->padded_height - x->top) row = -x->top, sample++;
    }
    memset(done, pad, (size_t)(to + end * outer - done));
}

/* Up to PANEL_ROWS windows of one group. */
typedef struct {
    ptrdiff_t first;
    int32_t count;
    const uint8_t *a[PANEL_ROWS];
    int32_t sums[PANEL_ROWS]; /* of each window, if the weights have an offset */
    ptrdiff_t plane_bytes;
    uint8_t *gathered; /* [plane][panel][depth], or NULL */
} panel;

VQ_INLINE void locate_windows(const gemm_params *p, const uint8_t *plane, panel *w)
{
    const ptrdiff_t size = padded_bytes(&p->x);
    const int32_t *corners = p->corners, rows = p->rows, count = w->count;
    plane += w->first / rows * size;
    if (rows == 1) {
        for (int32_t i = 0; i < count; i++) w->a[i] = plane + corners[0] + i * size;
        return;
    }
    for (int32_t done = 0, row = (int32_t)(w->first % rows); done < count; row = 0, plane += size) {
        const int32_t n = vq_min(count - done, rows - row);
        for (int32_t i = 0; i < n; i++) w->a[done + i] = plane + corners[row + i];
        done += n;
    }
}

#if LANES == 16
/* For runs of up to half a vector: each window takes a quarter, and 16 are added up at once. */
VQ_INLINE void sum_short_windows(const gemm_params *p, panel *w)
{
    const int32_t steps = p->steps, run_steps = steps / p->runs, bytes = p->run_bytes;
    const int32_t *offsets = p->offsets, count = w->count;
    for (int32_t row = count; row % 16; row++) w->a[row] = w->a[0];
    for (int32_t row = 0; row < count; row += 16) {
        vec sum[4] = {{0}};
        for (int32_t done = 0; done < bytes; done += 16) {
            const native first = (native)first_ones(bytes - done);
            const vec ones = (vec)_mm512_broadcast_i32x4(quarter(first, 0));
            for (int32_t k = 0; k < steps; k += run_steps) {
                UNROLL for (int i = 0; i < 4; i++)
                    sum[i] = dot4(sum[i], quarters(w->a + row + i, 4, offsets[k] + done), ones);
            }
        }
        store(w->sums + row, (vec)quarter_totals(sum));
    }
}
#endif

/* Four at a time, as adding up lanes costs more than a short window does. */
VQ_KERNEL void sum_windows(const gemm_params *p, panel *w)
{
    const int32_t steps = p->steps, run_steps = steps / p->runs, bytes = p->run_bytes;
    const int32_t *offsets = p->offsets, count = w->count;
#if LANES == 16
    if (bytes <= 2 * LANES && count > 4) {
        sum_short_windows(p, w);
        return;
    }
#endif
    for (int32_t row = count; row % 4; row++) w->a[row] = w->a[0];
    for (int32_t row = 0; row < count; row += 4) {
        vec sum[4] = {{0}};
        for (int32_t k = 0; k < steps; k += run_steps) {
            for (int32_t done = 0; done < bytes; done += 4 * LANES) {
                const vec ones = first_ones(bytes - done);
                UNROLL for (int i = 0; i < 4; i++)
                    sum[i] = dot4(sum[i], load(w->a[row + i] + offsets[k] + done), ones);
            }
        }
        store_totals(w->sums + row, sum);
    }
}

VQ_KERNEL void gather_windows(const gemm_params *p, const panel *w)
{
    const ptrdiff_t steps = p->steps, run_steps = steps / p->runs, depth = p->depth;
    const int32_t *offsets = p->offsets;
    for (ptrdiff_t plane = 0; plane < p->x_planes; plane++) {
        uint8_t *to = w->gathered + plane * (p->panel * depth + SLACK);
        for (int32_t row = 0; row < w->count; row++, to += depth) {
            const uint8_t *from = w->a[row] + plane * w->plane_bytes;
            for (ptrdiff_t k = 0; k < steps; k += run_steps)
                for (ptrdiff_t i = 0; i < 4 * run_steps; i += SLACK)
                    memcpy(to + 4 * k + i, from + offsets[k] + i, SLACK);
        }
    }
}

/* Multiply the windows of one plane from `row` on, which `m` already points to. */
VQ_INLINE void multiply_windows(const gemm_params *p, const panel *w, ptrdiff_t plane, int32_t row,
                                product *m)
{
    const ptrdiff_t depth = p->depth;
    if (HAS_TILES && w->gathered && m->rows > 2)
        multiply_tiles(m, w->gathered + plane * (p->panel * depth + SLACK) + row * depth, depth);
    else multiply(m);
}

/* Keep the greatest, or the least, of every `pool` rows. */
VQ_INLINE void pool_rows(const product *m, const int32_t *falling, const int pool)
{
    const ptrdiff_t width = m->width;
    for (int32_t c = 0; c < width; c += LANES) {
        const vec flip = load(falling + c);
        int32_t *to = m->sums + c;
        for (const int32_t *from = to, *end = to + m->rows * width; from < end; to += width) {
            vec best = load(from) ^ flip;
            UNROLL for (int i = 1; i < pool; i++)
                best = larger(best, load(from + i * width) ^ flip);
            store(to, best ^ flip);
            from += pool * width;
        }
    }
}

/* Add up the products of all planes in 64 bits, and finish as a generated project does. */
VQ_KERNEL void run_wide(const job *j, const panel *w, int32_t row, product m, tile t,
                        ptrdiff_t slot)
{
    const gemm_params *p = j->params;
    const int8_t *b = m.b;
    const uint8_t *a[TILE_ROWS];
    uint64_t sums[TILE_ROWS * STRIP]; /* may wrap on the way; the result is in range */
    const int32_t size = m.rows * m.width;
    memset(sums, 0, (size_t)size * sizeof *sums);
    m.a = a;
    for (int32_t i = 0; i < p->x_planes; i++) {
        for (int32_t r = 0; r < m.rows; r++) a[r] = w->a[row + r] + i * w->plane_bytes;
        for (int32_t k = 0, shift = 8 * i; k < p->w_planes && shift < 64; k++) {
            m.b = b + (ptrdiff_t)k * p->depth * m.width;
            multiply_windows(p, w, i, row, &m);
            for (int32_t at = 0; at < size; at++) sums[at] += (uint64_t)m.sums[at] << shift;
            shift += p->digit_bits;
        }
    }
    for (int32_t r = 0; r < t.rows; r++) {
        int64_t v[STRIP];
        for (int32_t tap = 0; tap < p->pool; tap++) {
            const uint64_t *from = sums + (r * p->pool + tap) * m.width;
            for (int32_t c = 0; c < t.columns; c++) {
                const int64_t sum = (int64_t)(from[c] + (uint64_t)p->wide_bias[slot + c]);
                v[c] = !tap || (sum > v[c]) != (p->falling[slot + c] < 0) ? sum : v[c];
            }
        }
        vq_emit(p->wide, j->y + (t.row + r) * p->chain.y_stride, t.channel, t.channel, v,
                t.columns);
    }
}

/* All windows of the panel times the strip that starts at `column` of its group. */
VQ_KERNEL void run_strip(const job *j, const panel *w, const coded_weights *weights, int32_t group,
                         int32_t column)
{
    const gemm_params *p = j->params;
    const ptrdiff_t slot = (ptrdiff_t)group * padded(p->outputs) + column;
    const ptrdiff_t column_bytes = (ptrdiff_t)p->w_planes * p->depth;
    const int in_registers = HAS_DIRECT && weights->bits == 8 && !w->gathered && !p->wide;
    /* VecQ's 8 bits. With an even zero the bias is even, and the sums can begin at half of it. */
    const int odd = in_registers && weights->scale == 2 && weights->offset == 1 && !(p->x.zero & 1);
    const int recoded = !odd && (weights->offset || weights->scale != 1);
    ALIGNED int32_t sums[TILE_ROWS * STRIP], first[STRIP];
    tile t = {w->first / p->pool, 0, group * p->outputs + column,
              vq_min(p->strip, p->outputs - column), sums};
    product m = {.offsets = p->offsets,
                 .b = weights->stored + slot * column_bytes * weights->bits / 8,
                 .first = recoded || p->wide ? no_bias : p->bias + slot,
                 .sums = sums,
                 .width = padded(t.columns),
                 .steps = p->steps,
                 .short_steps = p->short_steps};
    m.ahead = (uintptr_t)m.b + (uintptr_t)(m.width * column_bytes);
    if (in_registers && !recoded) {
        if (p->pool == 1) m.out = direct_for(j, &t);
        for (int32_t c = 0; c < m.width; c += LANES)
            store(first + c, plus(load(m.first + c), direct_start(&m.out, c)) >> odd);
        m.first = first;
    }
    for (int32_t row = 0; row < w->count; row += TILE_ROWS, t.row += t.rows) {
        m.a = w->a + row;
        m.rows = vq_min(TILE_ROWS, w->count - row);
        t.rows = m.rows / p->pool;
        if (p->wide) {
            run_wide(j, w, row, m, t, slot);
            continue;
        }
        fetch_output(j, &t);
        m.row_sums = odd ? w->sums + row : NULL;
        if (m.out.constants) {
            multiply(&m);
            m.out.y.data += t.rows * m.out.y.stride;
            continue;
        }
        if (weights->bits == 2) multiply_codes(&m, 2);
        else if (weights->bits == 4) multiply_codes(&m, 4);
        else multiply_windows(p, w, 0, row, &m);
        if (recoded) recode(&m, weights->scale, weights->offset, w->sums + row, p->bias + slot);
        if (p->pool == 2) pool_rows(&m, p->falling + slot, 2);
        if (p->pool == 4) pool_rows(&m, p->falling + slot, 4);
        finish(j, &t);
    }
}

VQ_INLINE ptrdiff_t corner_of(const gemm_params *p, ptrdiff_t window)
{
    return window / p->rows * padded_bytes(&p->x) + p->corners[window % p->rows];
}

/* Each thread pads the part of the input that it reads, in its own scratch. */
VQ_KERNEL void run_gemm(const job *j, portion part)
{
    const gemm_params *p = j->params;
    const ptrdiff_t windows = j->samples * p->rows, strips = divide_up(p->outputs, p->strip);
    const int by_strips = strips >= part.count && (p->splits_strips || windows < 24 * part.count);
    const range rows = by_strips ? (range){0, windows} : share_of(part, windows, 24);
    const range columns = by_strips ? share_of(part, p->outputs, p->strip) : (range){0, p->outputs};
    const coded_weights *weights = windows == 1 && p->packed.stored ? &p->packed : &p->weights;
    const uint8_t *planes = (const uint8_t *)j->x[0];
    panel w;
    if (rows.first == rows.end) return;
    w.plane_bytes = j->samples * padded_bytes(&p->x);
    w.gathered = HAS_TILES && p->gathers && windows > 2 ? part.scratch : NULL;
    if (!p->in_place) {
        uint8_t *to =
            part.scratch + p->gathers * p->x_planes * ((ptrdiff_t)p->panel * p->depth + SLACK);
        const range needed = {corner_of(p, rows.first), corner_of(p, rows.end - 1) + p->span};
        for (int32_t i = 0; i < p->x_planes; i++)
            fill_plane(&p->x, j->x[0], i, needed, to + i * w.plane_bytes);
        planes = to;
    }
    for (w.first = rows.first; w.first < rows.end; w.first += p->panel) {
        w.count = (int32_t)least(p->panel, rows.end - w.first);
        for (int32_t group = 0; group < p->groups; group++) {
            locate_windows(p, planes + group * (p->x.channels / p->groups), &w);
            if (weights->offset || weights->scale != 1) sum_windows(p, &w);
            if (HAS_TILES && w.gathered) gather_windows(p, &w);
            for (ptrdiff_t column = columns.first; column < columns.end; column += p->strip)
                run_strip(j, &w, weights, group, (int32_t)column);
        }
    }
}

#endif
