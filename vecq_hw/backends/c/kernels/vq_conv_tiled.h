/* The convolution driver, for every instruction set: dense, ordinary and grouped layers.
 *
 * It takes four pixels at a time (one in a dense layer) and up to VQ_SUMS output channels. For each
 * pass it gathers those pixels' inputs into a tile, and the inner kernel multiplies the tile by one
 * channel after another, straight from the packed codes. 16-bit inputs take all passes twice, once
 * for each byte.
 *
 * Gathering raises signed inputs to unsigned ones. Sums begin at `start`, which takes that out.
 */
#ifndef VQ_CONV_TILED_H
#define VQ_CONV_TILED_H

#include "vq_conv_plain.h"
#include "vq_finish.h"
#include "vq_gather.h"

/* The inner kernels for one shape of tile. With one lane, they take codes of whole bytes. */
typedef struct {
    uint32_t (*spread)(const vq_tile *t, int32_t pixel, const uint8_t *line);
    void (*multiply)(const vq_tile *t, const vq_codes *codes, vq_word *sums);
    int32_t lanes;
} vq_tiling;

#define VQ_TILING(name, PIXELS, LANES)                                                        \
    VQ_KERNEL uint32_t name##_spread(const vq_tile *t, int32_t pixel, const uint8_t *line)    \
    {                                                                                         \
        return vq_spread(t, pixel, line, PIXELS, LANES);                                      \
    }                                                                                         \
    VQ_KERNEL void name##_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums)    \
    {                                                                                         \
        VQ_AFTER_STORES();                                                                    \
        vq_multiply(t, codes, sums, PIXELS, LANES);                                           \
    }                                                                                         \
    static const vq_tiling name = {name##_spread, name##_multiply, LANES};
VQ_TILING(vq_tiling_1x2, 1, 2)
VQ_TILING(vq_tiling_4x2, 4, 2)
#if VQ_PACKS_PRODUCTS || VQ_BLOCK > 4
VQ_TILING(vq_tiling_1x1, 1, 1)
VQ_TILING(vq_tiling_4x1, 4, 1)
#endif
#if VQ_PACKS_PRODUCTS
VQ_TILING(vq_tiling_1x4, 1, 4)
VQ_TILING(vq_tiling_4x4, 4, 4)
#endif

VQ_INLINE const vq_tiling *vq_tiling_for(const vq_conv_params *p)
{
    const int one = p->form == VQ_ONE_PIXEL;
#if VQ_PACKS_PRODUCTS
    if (p->lanes == 1) return one ? &vq_tiling_1x1 : &vq_tiling_4x1;
    if (p->lanes == 4) return one ? &vq_tiling_1x4 : &vq_tiling_4x4;
#elif VQ_BLOCK > 4
    if (p->weights.bits == 8) return one ? &vq_tiling_1x1 : &vq_tiling_4x1;
#endif
    return one ? &vq_tiling_1x2 : &vq_tiling_4x2;
}

/* Make whole bytes of the first channel's codes, which may go on in the next row. */
VQ_INLINE void vq_align_codes(vq_word *to, const vq_codes *codes, int32_t count)
{
    const uint32_t shift = codes->shift, mask = (1u << codes->bits) - 1u;
    const uint32_t low = mask & 0xffu >> shift;
    const uint32_t here = vq_each_byte(low), there = vq_each_byte(mask - low);
    const uint8_t *row = codes->row, *next = row + codes->row_bytes;
    const vq_word *const end = to + (count >> 2);
    if (there) {
        do {
            vq_store(to, (vq_load(row) >> shift & here) | (vq_load(next) << (8u - shift) & there));
            row += 4 * VQ_LANES, next += 4 * VQ_LANES;
        } while ((to += VQ_LANES) != end);
    } else {
        do {
            vq_store(to, vq_load(row) >> shift & here);
            row += 4 * VQ_LANES;
        } while ((to += VQ_LANES) != end);
    }
}

/* vq_multiply for codes that it cannot all take as they are. The others go through `spare`. */
VQ_KERNEL void vq_multiply_uneven(const vq_tiling *tiling, const vq_tile *t, vq_codes *codes,
                                  vq_word *sums, vq_word *spare)
{
    const uint32_t bits = codes->bits;
    const vq_codes aligned = {(const uint8_t *)spare, 0, bits, 0, 1};
    const vq_word *const end = sums + codes->n;
    do {
        uint32_t shift = codes->shift + bits;
        if (shift > 8u || tiling->lanes == 1) {
            vq_align_codes(spare, codes, t->count);
            tiling->multiply(t, &aligned, sums++);
        } else {
            codes->n = 1;
            if (shift + bits <= 8u && sums + 1 != end) codes->n = 2, shift += bits;
            tiling->multiply(t, codes, sums);
            sums += codes->n;
        }
        if (shift >= 8u) codes->row += codes->row_bytes;
        codes->shift = shift % 8u;
    } while (sums != end);
}

/* Pool each `taps` (2 or 4) pixels into one. A flip of all bits turns the order round. */
VQ_KERNEL void vq_pool_sums(vq_sums *s, int32_t taps, const uint8_t *falling)
{
    const uint32_t step = s->step;
    s->pixels >>= taps >> 1;
    for (int32_t k = 0; k < s->pixels; k++) {
        const vq_word *from = s->sums + k * taps * VQ_SUMS, *const end = from + s->n;
        const uint32_t *base = s->base + k * taps;
        const uint32_t a = base[0], b = base[1], c = base[taps - 2], d = base[taps - 1];
        vq_word *to = s->sums + k * VQ_SUMS;
        for (const uint8_t *f = falling; from < end; from += VQ_LANES, to += VQ_LANES, f += VQ_LANES) {
            const vq_lanes flip = 0u - vq_load_bytes(f);
#define VQ_TAP(tap, base) (vq_affine(vq_load(from + tap * VQ_SUMS), step, base) ^ flip)
            vq_lanes most = vq_larger(VQ_TAP(0, a), VQ_TAP(1, b));
            if (taps == 4) most = vq_larger(vq_larger(most, VQ_TAP(2, c)), VQ_TAP(3, d));
            vq_store(to, most ^ flip);
        }
    }
    s->step = 1, s->base[0] = s->base[1] = 0;
}

/* Steps through the windows of a layer, with those of one fused pool next to each other. */
typedef struct {
    int32_t row, column, pool_row, pool_column;
} vq_cursor;

VQ_INLINE vq_corner vq_next_corner(const vq_conv_params *p, vq_cursor *at)
{
    vq_corner corner;
    corner.top = (at->row * p->pool.stride_h + at->pool_row) * p->window.stride_h;
    corner.left = (at->column * p->pool.stride_w + at->pool_column) * p->window.stride_w;
    corner.top -= p->window.pad_top, corner.left -= p->window.pad_left;
    if (++at->pool_column < p->pool.kernel_w) return corner;
    at->pool_column = 0;
    if (++at->pool_row < p->pool.kernel_h) return corner;
    at->pool_row = 0;
    if (++at->column == p->y_width) at->column = 0, at->row++;
    return corner;
}

/* What stays the same throughout a layer, and the windows that are being worked on. */
typedef struct {
    const vq_conv_params *p;
    const vq_tiling *tiling;
    vq_gatherer *gather;
    vq_patch patch;
    vq_tile tile;
    void *line;
    int32_t depth;  /* of a group */
    int32_t even;   /* 1 if the inner kernel takes all codes as they are */
    int32_t pixels; /* that the tile has room for */
    int32_t count;  /* of windows */
    vq_corner corners[4];
    uint32_t totals[4]; /* of each window's inputs */
} vq_driver;

/* Fill the tile with the pass that starts at one row of the kernel and one channel. */
VQ_INLINE void vq_load_tile(vq_driver *d, int32_t row, int32_t channel)
{
    uint8_t *const line = (uint8_t *)d->line;
    const int32_t down = row * d->p->window.dilation_h;
    /* The last block of a channel's codes reads on past them, and these zeros cancel that. */
    for (int32_t i = VQ_BLOCK; i > 0; i -= 4 * VQ_LANES)
        vq_store(line + d->tile.count - i, vq_splat(0));
    for (int32_t k = 0; k < d->count; k++) {
        d->gather(&d->patch, d->corners[k].top + down, d->corners[k].left, channel, line);
        d->totals[k] += d->tiling->spread(&d->tile, k, line);
    }
}

/* The sums of the channels of `s`, whose inputs start at channel `first`. With `loaded`, the tile
 * still holds all of those inputs. */
VQ_KERNEL void vq_accumulate(vq_driver *d, vq_sums *s, int32_t first, int loaded)
{
    const vq_conv_params *p = d->p;
    const int32_t n = s->n, pixels = d->pixels;
    const int32_t *const start = p->start ? p->start + s->c : NULL;
    const uint32_t bits = (uint32_t)p->weights.bits, row_bytes = (uint32_t)p->row_bytes;
    vq_word *const sums = s->sums;
    for (int32_t i = 0; i < n; i += VQ_LANES) {
        const vq_lanes value = start ? vq_load(start + i) : vq_splat(0);
        vq_store(sums + i, value);
        if (pixels == 1) continue;
        VQ_UNROLL
        for (int32_t k = 1; k < 4; k++) vq_store(sums + k * VQ_SUMS + i, value);
    }
    if (!loaded) d->totals[0] = d->totals[1] = d->totals[2] = d->totals[3] = 0;
    for (int32_t plane = p->x_type == VQ_I16;; plane = 0) {
        if (plane != d->patch.plane) d->patch.plane = plane, vq_shape_patch(&d->patch);
        uint32_t bit = (uint32_t)s->c * bits;
        for (int32_t row = 0; row < p->window.kernel_h; row += p->rows) {
            for (int32_t channel = 0; channel < d->depth; channel += p->depth) {
                if (!loaded) vq_load_tile(d, row, first + channel);
                vq_codes codes = {(const uint8_t *)p->weights.words + bit / 8u * row_bytes,
                                  bit % 8u, bits, row_bytes, n};
                if (d->even) d->tiling->multiply(&d->tile, &codes, sums);
                else vq_multiply_uneven(d->tiling, &d->tile, &codes, sums, (vq_word *)d->line);
                bit += (uint32_t)p->channels * bits;
            }
        }
        if (!plane) break;
        for (int32_t k = 0; k < pixels; k++) {
            d->totals[k] <<= 8;
            for (int32_t i = 0; i < n; i++) sums[k * VQ_SUMS + i] <<= 8;
        }
    }
    s->pixels = d->count, s->step = (uint32_t)p->weights.step;
    VQ_UNROLL
    for (int32_t k = 0; k < 4; k++) s->base[k] = d->totals[k] * (uint32_t)p->weights.offset;
}

/* `scratch` holds the sums, then one line of inputs in whole blocks of 16, and then the tile. */
VQ_KERNEL void vq_conv_tiled(const vq_conv_params *p, const void *x, void *y, void *scratch,
                             const vq_tiling *tiling, vq_gatherer *gather, vq_stage *stage)
{
    const int32_t outputs = p->channels / p->groups, depth = p->window.channels / p->groups;
    const int32_t taps = p->pool.kernel_h * p->pool.kernel_w;
    const int32_t pixels = p->form == VQ_ONE_PIXEL ? 1 : 4;
    const int32_t count = (p->row_bytes + VQ_BLOCK - 1) & -VQ_BLOCK;
    const int one_pass = p->rows == p->window.kernel_h && p->depth == depth && p->x_type != VQ_I16;
    vq_cursor cursor = {0, 0, 0, 0};
    vq_driver d;
    vq_sums s;
    s.sums = (vq_word *)scratch, s.stride = VQ_SUMS;
    d.p = p, d.tiling = tiling, d.gather = gather, d.depth = depth;
    d.line = s.sums + pixels * VQ_SUMS, d.pixels = pixels;
    d.even = tiling->lanes == 1 ? p->weights.bits == 8 : 8 % p->weights.bits == 0;
    d.patch.window = &p->window, d.patch.x = (const uint8_t *)x;
    d.patch.type = p->x_type, d.patch.plane = 0;
    d.patch.rows = p->rows, d.patch.columns = p->window.kernel_w;
    d.patch.depth = d.patch.step = p->depth;
    vq_shape_patch(&d.patch);
    d.tile = (vq_tile){(uint8_t *)d.line + count, count, p->run};

    for (int32_t left = p->pixels * taps, at = 0; left > 0; left -= pixels) {
        d.count = vq_min(pixels, left);
        for (int32_t k = 0; k < d.count; k++) d.corners[k] = vq_next_corner(p, &cursor);
        for (int32_t first = 0, group = 0; group < p->channels; first += depth, group += outputs) {
            for (s.c = group; (s.n = vq_min(VQ_SUMS, group + outputs - s.c)) > 0; s.c += s.n) {
                vq_accumulate(&d, &s, first, one_pass && s.c > group);
                if (taps > 1) vq_pool_sums(&s, taps, p->pool.falling + s.c);
                vq_finish(&p->output, stage, &s, y, at + s.c, p->channels);
            }
        }
        at += (d.count >> (taps >> 1)) * p->channels;
    }
}

#endif
