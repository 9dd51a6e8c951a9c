/* Turns part of a tensor into the unsigned bytes that the fast kernels work on. A signed value has
 * its sign bit flipped, which adds that bit's worth to it. */
#ifndef VQ_GATHER_H
#define VQ_GATHER_H

#include "vq_inner.h"

/* Packed values, four at a time from a whole byte, to the bytes of words. */
VQ_INLINE void vq_unpack_fours(uint8_t *restrict to, const uint8_t *restrict from, int32_t fours,
                               uint32_t flip, int32_t bits)
{
    const uint32_t mask = (1u << bits) - 1u;
    for (int32_t i = 0; i < fours; i++, to += 4) {
        uint32_t v = bits == 4   ? from[2 * i] | (uint32_t)from[2 * i + 1] << 16
                     : bits == 2 ? from[i]
                                 : (uint32_t)from[i >> 1] >> (i << 2 & 4) & 15u;
        if (bits < 4) v |= v << (16 - 2 * bits);
        v = ((v | v << (8 - bits)) & vq_each_byte(mask)) ^ flip;
        *(vq_word *)(void *)to = v;
    }
}

VQ_KERNEL void vq_unpack(uint8_t *restrict to, const uint8_t *restrict x, int32_t type, int32_t at,
                         int32_t n)
{
    const int32_t packing = vq_packing(type), sign = (int32_t)vq_sign_bit(type);
    const uint32_t flip = vq_each_byte((uint32_t)sign);
    int32_t done = 0;
    if ((uintptr_t)to % 4u == 0 && (at & ((1 << packing) - 1)) == 0) {
        if (packing == 1) vq_unpack_fours(to, x + (at >> 1), n >> 2, flip, 4);
        else if (packing == 2) vq_unpack_fours(to, x + (at >> 2), n >> 2, flip, 2);
        else vq_unpack_fours(to, x + (at >> 3), n >> 2, flip, 1);
        done = n & ~3;
    }
    for (; done < n; done++) to[done] = (uint8_t)(vq_get_packed(x, type, at + done) + sign);
}

/* The values from x[at] on as bytes: all of a packed or an 8-bit value, or the low (`plane` 0) or
 * the high byte of a 16-bit one. `flip` has the bits to flip in each of its bytes. */
VQ_INLINE void vq_fetch(uint8_t *restrict to, const uint8_t *restrict x, int32_t type,
                        int32_t plane, int32_t at, int32_t n, uint32_t flip)
{
    if (type <= VQ_I8) vq_move(to, x + at, n, flip);
    else if (vq_is_packed(type)) vq_unpack(to, x, type, at, n);
    else
        for (int32_t i = 0; i < n; i++) to[i] = (uint8_t)(x[2 * (at + i) + plane] ^ flip);
}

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

/* `rows` runs of `n` values. */
VQ_INLINE void vq_fetch_rows(const vq_patch *p, uint8_t *to, int32_t at, int32_t rows, int32_t n,
                             int32_t type)
{
    const int32_t plane = p->plane, row_step = p->row_step, line_step = p->line_step;
    const uint8_t *const x = p->x;
    const uint32_t flip = p->flip;
    for (;; at += row_step, to += line_step) {
        vq_fetch(to, x, type, plane, at, n, flip);
        if (!--rows) break;
    }
}

/* Copy the patch whose first value is at (top, left, channel), which can lie in the padding. `type`
 * is that of the patch, or a constant that vq_fetch takes alike. */
VQ_INLINE void vq_gather_as(const vq_patch *p, int32_t top, int32_t left, int32_t channel,
                            uint8_t *restrict line, int32_t type)
{
    const vq_window *w = p->window;
    int32_t rows = p->rows, columns = p->columns;
    int32_t at = (top * w->width + left) * w->channels + channel;
    if ((uint32_t)top >= p->inner_tops || (uint32_t)left >= p->inner_lefts) {
        vq_pad_line(p, line);
        const vq_span down = vq_inside(top, rows, w->dilation_h, w->height);
        const vq_span across = vq_inside(left, columns, w->dilation_w, w->width);
        if (!(rows = down.count) || !(columns = across.count)) return;
        at += down.first * p->row_step + across.first * p->tap_step;
        line += down.first * p->line_step + across.first * p->step;
    }
    if (p->joined) {
        vq_fetch_rows(p, line, at, rows, columns * p->depth, type);
        return;
    }
    for (;; at += p->tap_step, line += p->step) {
        if (type == VQ_U8 && p->depth == 16) vq_fetch_rows(p, line, at, rows, 16, VQ_U8);
        else vq_fetch_rows(p, line, at, rows, p->depth, type);
        if (!--columns) break;
    }
}

typedef void vq_gatherer(const vq_patch *p, int32_t top, int32_t left, int32_t channel,
                         uint8_t *restrict line);

#define VQ_GATHERER(name, TYPE)                                                        \
    VQ_KERNEL void name(const vq_patch *p, int32_t top, int32_t left, int32_t channel, \
                        uint8_t *restrict line)                                        \
    {                                                                                  \
        vq_gather_as(p, top, left, channel, line, TYPE);                               \
    }
VQ_GATHERER(vq_gather_bytes, VQ_U8)
VQ_GATHERER(vq_gather_others, p->type)

VQ_INLINE vq_gatherer *vq_gatherer_for(int32_t type)
{
    return type <= VQ_I8 ? vq_gather_bytes : vq_gather_others;
}

#endif
