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

#define VQ_TILING(name, PIXELS, LANES)                                                     \
    VQ_KERNEL uint32_t name##_spread(const vq_tile *t, int32_t pixel, const uint8_t *line) \
    {                                                                                      \
        return vq_spread(t, pixel, line, PIXELS, LANES);                                   \
    }                                                                                      \
    VQ_KERNEL void name##_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums) \
    {                                                                                      \
        VQ_AFTER_STORES();                                                                 \
        vq_multiply(t, codes, sums, PIXELS, LANES);                                        \
    }                                                                                      \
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
    if (p->weights.bits > 4 || p->weights.bits == 3) return one ? &vq_tiling_1x1 : &vq_tiling_4x1;
#endif
    return one ? &vq_tiling_1x2 : &vq_tiling_4x2;
}

/* Make whole bytes of the codes that start `shift` bits into `row`, and may go on in `next`. */
#ifndef VQ_HAS_ALIGN_CODES
VQ_INLINE void vq_align_codes(vq_word *to, const uint8_t *row, const uint8_t *next, uint32_t shift,
                              uint32_t mask, uint32_t blocks)
{
    const uint32_t low = mask & 0xffu >> shift;
    const vq_lanes here = vq_splat(vq_each_byte(low));
    if (low == mask) {
        do {
            VQ_UNROLL
            for (int32_t i = 0; i < 4; i += VQ_LANES)
                vq_store(to + i, vq_load(row + 4 * i) >> shift & here);
            to += 4, row += 16;
        } while (--blocks);
        return;
    }
    const vq_lanes there = vq_splat(vq_each_byte(mask >> (8u - shift)));
    uint32_t up = 1u << (8u - shift);
#if defined(__GNUC__)
    __asm__("" : "+r"(up)); /* one multiply-add, where a compiler would shift and add */
#endif
    do {
        VQ_UNROLL
        for (int32_t i = 0; i < 4; i += VQ_LANES) {
            const vq_lanes first = vq_load(row + 4 * i) >> shift & here;
            vq_store(to + i, first + (vq_load(next + 4 * i) & there) * up);
        }
        to += 4, row += 16, next += 16;
    } while (--blocks);
}
#endif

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
        for (const uint8_t *f = falling; from < end;
             from += VQ_LANES, to += VQ_LANES, f += VQ_LANES) {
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
    vq_tile tiles[2];
    vq_word *sums, *line;
    int32_t depth;   /* of a group */
    int32_t even;    /* 1 if the inner kernel takes all codes as they are */
    int32_t room;    /* for windows in the tiles: 1, 4 or 8 */
    int32_t windows; /* that are in them */
    vq_corner corners[8];
    uint32_t totals[8]; /* of each window's inputs */
} vq_driver;

#define VQ_SPARE_ROWS 8

/* vq_multiply for codes that it cannot take as they are. They go through the line as whole bytes.
 * To spread the cost of that, they meet two tiles where there is room. */
VQ_KERNEL void vq_multiply_uneven(const vq_driver *d, const vq_codes *codes)
{
    const uint32_t bits = codes->bits, row_bytes = codes->row_bytes, mask = (1u << bits) - 1u;
    const uint32_t blocks = (row_bytes + 15u) / 16u;
    vq_codes aligned = {(const uint8_t *)d->line, 0, 8, 16u * blocks, 0};
    const uint8_t *row = codes->row;
    uint32_t shift = codes->shift;
    for (int32_t c = 0; (aligned.n = vq_min(codes->n - c, VQ_SPARE_ROWS)) > 0; c += VQ_SPARE_ROWS) {
        vq_word *to = d->line;
        for (int32_t i = aligned.n; i > 0; i--, to += 4u * blocks) {
            vq_align_codes(to, row, row + row_bytes, shift, mask, blocks);
            if ((shift += bits) >= 8u) shift -= 8u, row += row_bytes;
        }
        d->tiling->multiply(d->tiles, &aligned, d->sums + c);
        if (d->windows > 4) d->tiling->multiply(d->tiles + 1, &aligned, d->sums + 4 * VQ_SUMS + c);
    }
}

/* Fill the tiles with the pass that starts at one row of the kernel and one channel. */
VQ_INLINE void vq_load_tiles(vq_driver *d, int32_t row, int32_t channel)
{
    uint8_t *const line = (uint8_t *)d->line;
    const int32_t down = row * d->p->window.dilation_h, windows = d->windows;
    /* The last block of a channel's codes reads on past them, and these zeros cancel that. */
    for (int32_t i = VQ_BLOCK; i > 0; i -= 4 * VQ_LANES)
        vq_store(line + d->tiles[0].count - i, vq_splat(0));
    for (int32_t k = 0; k < windows; k++) {
        d->gather(&d->patch, d->corners[k].top + down, d->corners[k].left, channel, line);
        d->totals[k] += d->tiling->spread(d->tiles + (k >> 2), k & 3, line);
    }
}

VQ_INLINE void vq_start_sums(vq_word *sums, int32_t rows, const int32_t *start, int32_t n)
{
    for (const vq_word *const end = sums + rows * VQ_SUMS; sums != end; sums += VQ_SUMS) {
        if (start) {
            VQ_EACH_LANE (i, n) vq_store(sums + i, vq_load(start + i));
            continue;
        }
        for (vq_word *to = sums; to < sums + n; to += 16) {
            VQ_UNROLL
            for (int32_t i = 0; i < 16; i += 4) {
                VQ_UNROLL
                for (int32_t j = 0; j < 4; j += VQ_LANES) vq_store(to + i + j, vq_splat(0));
            }
        }
    }
}

/* The sums of the `n` channels from `c` on, whose inputs start at channel `first`. With `loaded`,
 * the tiles still hold all of those inputs. */
VQ_KERNEL void vq_accumulate(vq_driver *d, int32_t c, int32_t n, int32_t first, int loaded)
{
    const vq_conv_params *p = d->p;
    const uint32_t bits = (uint32_t)p->weights.bits, row_bytes = (uint32_t)p->row_bytes;
    vq_start_sums(d->sums, d->windows, p->start ? p->start + c : NULL, n);
    if (!loaded) {
        VQ_UNROLL
        for (int32_t k = 0; k < 4; k++) d->totals[k] = d->totals[4 + k] = 0;
    }
    for (int32_t plane = p->x_type == VQ_I16;; plane = 0) {
        uint32_t bit = (uint32_t)c * bits;
        if (plane != d->patch.plane) d->patch.plane = plane, vq_shape_patch(&d->patch);
        for (int32_t row = 0; row < p->window.kernel_h; row += p->rows) {
            for (int32_t channel = 0; channel < d->depth; channel += p->depth) {
                const vq_codes codes = {(const uint8_t *)p->weights.words + bit / 8u * row_bytes,
                                        bit % 8u, bits, row_bytes, n};
                if (!loaded) vq_load_tiles(d, row, first + channel);
                if (d->even) d->tiling->multiply(d->tiles, &codes, d->sums);
                else vq_multiply_uneven(d, &codes);
                bit += (uint32_t)p->channels * bits;
            }
        }
        if (!plane) break;
        for (int32_t k = 0; k < d->windows; k++) {
            d->totals[k] <<= 8;
            for (int32_t i = 0; i < n; i++) d->sums[k * VQ_SUMS + i] <<= 8;
        }
    }
}

/* Lay `scratch` out: the sums, the tiles, and then one line of inputs or VQ_SPARE_ROWS of codes. */
VQ_INLINE void vq_lay_out(vq_driver *d, void *scratch)
{
    const vq_conv_params *p = d->p;
    const int32_t pixels = p->form == VQ_ONE_PIXEL ? 1 : 4, bits = p->weights.bits;
    const int32_t is_odd = bits & (bits - 1); /* 3, 5, 6 or 7, where codes cross rows */
    const int32_t tile_words =
        pixels * ((p->row_bytes + 15) & ~15) / (p->lanes == 1 || is_odd ? 1 : 2);
    d->even = !is_odd;
    d->room = pixels == 4 && is_odd && !(VQ_PACKS_PRODUCTS && p->lanes == 1) ? 8 : pixels;
    d->sums = (vq_word *)scratch;
    vq_word *const inputs = d->sums + d->room * VQ_SUMS;
    d->tiles[0] = (vq_tile){inputs, (p->row_bytes + VQ_BLOCK - 1) & -VQ_BLOCK, p->run};
    d->tiles[1] = (vq_tile){inputs + tile_words / 2, d->tiles[0].count, p->run};
    d->line = inputs + tile_words;
}

VQ_KERNEL void vq_conv_tiled(const vq_conv_params *p, const void *x, void *y, void *scratch,
                             const vq_tiling *tiling, vq_gatherer *gather, vq_stage *stage)
{
    const int32_t outputs = p->channels / p->groups, depth = p->window.channels / p->groups;
    const int32_t taps = p->pool.kernel_h * p->pool.kernel_w, pooling = taps >> 1;
    const int one_pass = p->rows == p->window.kernel_h && p->depth == depth && p->x_type != VQ_I16;
    vq_cursor cursor = {0, 0, 0, 0};
    vq_driver d;
    vq_sums s;
    s.stride = VQ_SUMS;
    d.p = p, d.tiling = tiling, d.gather = gather, d.depth = depth;
    vq_lay_out(&d, scratch);
    d.patch.window = &p->window, d.patch.x = (const uint8_t *)x;
    d.patch.type = p->x_type, d.patch.plane = 0;
    d.patch.rows = p->rows, d.patch.columns = p->window.kernel_w;
    d.patch.depth = d.patch.step = p->depth;
    vq_shape_patch(&d.patch);

    for (int32_t done = 0; (d.windows = vq_min(d.room, p->pixels * taps - done)) > 0;
         done += d.room) {
        for (int32_t k = 0; k < d.windows; k++) d.corners[k] = vq_next_corner(p, &cursor);
        for (int32_t first = 0, group = 0; group < p->channels; first += depth, group += outputs) {
            for (s.c = group; (s.n = vq_min(VQ_SUMS, group + outputs - s.c)) > 0; s.c += s.n) {
                vq_accumulate(&d, s.c, s.n, first, one_pass && s.c > group);
                for (int32_t k = 0; (s.pixels = vq_min(4, d.windows - k)) > 0; k += 4) {
                    s.sums = d.sums + k * VQ_SUMS, s.step = (uint32_t)p->weights.step;
                    VQ_UNROLL
                    for (int32_t i = 0; i < 4; i++)
                        s.base[i] = d.totals[k + i] * (uint32_t)p->weights.offset;
                    if (pooling) vq_pool_sums(&s, taps, p->pool.falling + s.c);
                    vq_finish(&p->output, stage, &s, y, ((done + k) >> pooling) * p->channels + s.c,
                              p->channels);
                }
            }
        }
    }
}

#endif
