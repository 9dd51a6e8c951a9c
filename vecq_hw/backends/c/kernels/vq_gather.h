/* Turns part of a tensor into the unsigned bytes that the fast kernels work on. A signed value has
 * its sign bit flipped, which adds that bit's worth to it. */
#ifndef VQ_GATHER_H
#define VQ_GATHER_H

#include "vq_packed.h"

/* What one call of a gatherer copies: `rows` by `columns` taps of a window, with `depth` channels
 * of each, to a line with `step` bytes from tap to tap. vq_shape_patch sets the members after
 * `step`. */
typedef struct {
    const vq_window *window;
    const uint8_t *x;
    int32_t type, plane;
    int32_t rows, columns, depth, step;
    uint32_t flip;
    uint32_t inner_tops, inner_lefts;      /* how many of each keep all taps within the input */
    int32_t line_step, tap_step, row_step; /* between rows of the line; taps and rows of `x` */
    int32_t joined;                        /* 1 if the taps of a row follow each other in both */
} vq_patch;

VQ_KERNEL void vq_shape_patch(vq_patch *p)
{
    const vq_window *w = p->window;
    const int32_t tops = w->height - (p->rows - 1) * w->dilation_h;
    const int32_t lefts = w->width - (p->columns - 1) * w->dilation_w;
    p->flip = p->type == VQ_I16 && !p->plane ? 0u : vq_each_byte(vq_sign_bit(p->type));
    p->inner_tops = (uint32_t)(tops > 0 ? tops : 0);
    p->inner_lefts = (uint32_t)(lefts > 0 ? lefts : 0);
    p->line_step = p->columns * p->step;
    p->tap_step = w->dilation_w * w->channels;
    p->row_step = w->dilation_h * w->width * w->channels;
    p->joined = p->tap_step == p->depth && p->step == p->depth;
}

typedef struct {
    int32_t first, count;
} vq_span;

/* The taps along one axis that lie within the input. Some processors cannot divide. */
VQ_INLINE vq_span vq_inside(int32_t start, int32_t taps, int32_t dilation, int32_t size)
{
    vq_span span = {0, taps};
    if (dilation == 1) {
        span.first = start < 0 ? -start : 0;
        span.count = vq_min(taps, size - start) - span.first;
        if (span.count < 0) span.first = span.count = 0;
        return span;
    }
    for (int32_t at = start; at < 0 && span.count; at += dilation) span.first++, span.count--;
    for (int32_t at = start + (taps - 1) * dilation; at >= size && span.count; at -= dilation)
        span.count--;
    return span;
}

/* Fill a line, which starts on a word, with the padding. */
VQ_KERNEL void vq_pad_line(const vq_patch *p, uint8_t *line)
{
    const uint8_t value = (uint8_t)(((uint32_t)p->window->pad_value >> 8 * p->plane) + p->flip);
    const vq_lanes values = vq_splat(vq_each_byte(value));
    const uint32_t n = (uint32_t)(p->rows * p->line_step);
    for (uint32_t blocks = n / 16u; blocks; blocks--, line += 16) {
        VQ_UNROLL
        for (int32_t i = 0; i < 16; i += 4 * VQ_LANES) vq_store(line + i, values);
    }
    for (uint32_t words = n / 4u % 4u; words; words--, line += 4)
        *(vq_word *)(void *)line = vq_each_byte(value);
    for (uint32_t bytes = n % 4u; bytes; bytes--) *line++ = value;
}

VQ_INLINE void vq_move_every_other(uint8_t *restrict to, const uint8_t *restrict from, int32_t n,
                                   uint32_t flip)
{
    for (int32_t i = 0; i < n; i++) to[i] = (uint8_t)(from[2 * i] ^ flip);
}

/* `rows` runs of `n` values from x[at] on. `bits` is a constant: what a value takes in memory. Of
 * 16 bits, these are the low (`plane` 0) or the high bytes. */
VQ_INLINE void vq_fetch_rows(const vq_patch *p, uint8_t *to, int32_t at, int32_t rows, int32_t n,
                             uint32_t bits)
{
    const int32_t plane = p->plane, row_step = p->row_step, line_step = p->line_step;
    const uint8_t *const x = p->x;
    const uint32_t flip = p->flip;
#define VQ_EACH_ROW(move)                      \
    for (;; at += row_step, to += line_step) { \
        move;                                  \
        if (!--rows) return;                   \
    }
    if (bits < 8) VQ_EACH_ROW(vq_unpack_run(to, x, (uint32_t)at, (uint32_t)n, flip, bits))
    if (bits > 8) VQ_EACH_ROW(vq_move_every_other(to, x + 2 * at + plane, n, flip))
#if defined(VQ_MOVES_SHORT_RUNS) && VQ_MOVES_SHORT_RUNS
    if (n >= 4 && n <= 8) VQ_EACH_ROW(vq_move_short(to, x + at, n, flip, 2))
    if (n >= 4 && n <= 16) VQ_EACH_ROW(vq_move_short(to, x + at, n, flip, 4))
#endif
    VQ_EACH_ROW(vq_move(to, x + at, n, flip))
}

VQ_INLINE int vq_is_inner(const vq_patch *p, int32_t top, int32_t left)
{
    return (uint32_t)top < p->inner_tops && (uint32_t)left < p->inner_lefts;
}

/* Copy the patch whose first value is at (top, left, channel), which can lie in the padding. */
VQ_INLINE void vq_gather_as(const vq_patch *p, int32_t top, int32_t left, int32_t channel,
                            uint8_t *restrict line, uint32_t bits)
{
    const vq_window *w = p->window;
    int32_t rows = p->rows, columns = p->columns;
    int32_t at = (top * w->width + left) * w->channels + channel;
    if (!vq_is_inner(p, top, left)) {
        vq_pad_line(p, line);
        const vq_span down = vq_inside(top, rows, w->dilation_h, w->height);
        const vq_span across = vq_inside(left, columns, w->dilation_w, w->width);
        if (!(rows = down.count) || !(columns = across.count)) return;
        at += down.first * p->row_step + across.first * p->tap_step;
        line += down.first * p->line_step + across.first * p->step;
    }
    const int32_t n = p->joined ? columns * p->depth : p->depth;
    if (p->joined) columns = 1;
    for (;; at += p->tap_step, line += p->step) {
        if (bits <= 8 && n == 16) vq_fetch_rows(p, line, at, rows, 16, bits);
        else vq_fetch_rows(p, line, at, rows, n, bits);
        if (!--columns) break;
    }
}

typedef void vq_gatherer(const vq_patch *p, int32_t top, int32_t left, int32_t channel,
                         uint8_t *restrict line);

#define VQ_GATHERER(name, BITS)                                                        \
    VQ_KERNEL void name(const vq_patch *p, int32_t top, int32_t left, int32_t channel, \
                        uint8_t *restrict line)                                        \
    {                                                                                  \
        vq_gather_as(p, top, left, channel, line, BITS);                               \
    }
VQ_GATHERER(vq_gather_1, 1)
VQ_GATHERER(vq_gather_2, 2)
VQ_GATHERER(vq_gather_4, 4)
VQ_GATHERER(vq_gather_8, 8)
VQ_GATHERER(vq_gather_16, 16)

VQ_INLINE vq_gatherer *vq_gatherer_for(int32_t type)
{
    if (!vq_is_packed(type)) return type <= VQ_I8 ? vq_gather_8 : vq_gather_16;
    return vq_packing(type) == 1 ? vq_gather_4 : vq_packing(type) == 2 ? vq_gather_2 : vq_gather_1;
}

#endif
