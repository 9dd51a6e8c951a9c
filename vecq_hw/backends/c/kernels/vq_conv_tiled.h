/* The convolution driver, for every instruction set: dense, ordinary and grouped layers.
 *
 * It takes four pixels at a time and up to VQ_SUMS output channels, or in a dense layer one pixel
 * and VQ_MOST_SUMS. For each pass it gathers those pixels' inputs into a tile, and the inner kernel
 * multiplies the tile by one channel after another, straight from the packed codes. 16-bit inputs
 * take all passes twice, once for each byte. Codes that cross rows are first made whole bytes or
 * halves, and then meet several tiles.
 *
 * Gathering raises signed inputs to unsigned ones. Sums begin at `start`, which takes that out.
 */
#ifndef VQ_CONV_TILED_H
#define VQ_CONV_TILED_H

#include "vq_align.h"
#include "vq_conv_plain.h"
#include "vq_finish.h"
#include "vq_gather.h"

#define VQ_SPARE_ROWS 8
/* Codes in halves cost most to align, so they meet the most windows: as many as take this many
 * bytes of tiles for each input, and this many sums. */
#define VQ_HALF_TILE_BYTES 32
#define VQ_HALF_SUMS 1024
#define VQ_WINDOWS (VQ_HAS_HALVES ? VQ_HALF_TILE_BYTES / VQ_INPUT_BYTES : 8)

typedef struct vq_driver vq_driver;

/* The inner kernels for one shape of tile. With one lane, they take codes of whole bytes. */
typedef struct {
    void (*load)(vq_driver *d, int32_t row, int32_t channel);
    void (*multiply)(const vq_tile *t, const vq_codes *codes, vq_word *sums);
} vq_tiling;

/* vq_multiply for codes that it cannot take as they are, because they cross rows. */
typedef void vq_aligner(const vq_driver *d, const vq_codes *codes);

/* What stays the same throughout a layer, and the windows that are being worked on. */
struct vq_driver {
    vq_patch patch;
    const vq_conv_params *p;
    const vq_tiling *tiling;
    vq_aligner *aligner; /* or NULL */
    vq_gatherer *gather;
    vq_word *sums, *line;
    int32_t depth;   /* of a group */
    int32_t room;    /* for windows in the tiles: 1 or a multiple of 4 */
    int32_t windows; /* that are in them */
    int32_t run;     /* the bytes in a row of a pass, if they follow each other in `x`; else 0 */
    int32_t ready;   /* 1 if the inputs of a pass lie in `x` just as they would in the line */
    vq_tile tiles[VQ_WINDOWS / 4];
    struct {
        vq_corner corner;
        uint32_t total; /* of its inputs */
    } window[VQ_WINDOWS];
};

/* Fill the tiles with the pass that starts at one row of the kernel and one channel. */
VQ_INLINE void vq_load_tiles(vq_driver *d, int32_t row, int32_t channel, int32_t pixels,
                             int32_t lanes)
{
    const vq_patch *const patch = &d->patch;
    const int32_t down = row * patch->window->dilation_h;
    for (int32_t k = 0; k < (pixels == 1 ? 1 : d->windows); k++) {
        const int32_t top = d->window[k].corner.top + down, left = d->window[k].corner.left;
        const uint8_t *line = (const uint8_t *)d->line;
        if (pixels > 1 && d->run && vq_is_inner(patch, top, left)) {
            const int32_t at =
                (top * patch->window->width + left) * patch->window->channels + channel;
            if (d->ready) line = patch->x + at;
            else vq_fetch_rows(patch, (uint8_t *)d->line, at, patch->rows, d->run, 8);
        } else {
            d->gather(patch, top, left, channel, (uint8_t *)d->line);
        }
        d->window[k].total += vq_spread(d->tiles + (k >> 2), k & 3, line, pixels, lanes);
    }
}

#define VQ_TILING(name, PIXELS, LANES)                                                     \
    VQ_KERNEL void name##_load(vq_driver *d, int32_t row, int32_t channel)                 \
    {                                                                                      \
        vq_load_tiles(d, row, channel, PIXELS, LANES);                                     \
    }                                                                                      \
    VQ_KERNEL void name##_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums) \
    {                                                                                      \
        VQ_AFTER_STORES();                                                                 \
        vq_multiply(t, codes, sums, PIXELS, LANES);                                        \
    }                                                                                      \
    static const vq_tiling name = {name##_load, name##_multiply};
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

/* Halves have inner kernels of their own, which their aligner calls. */
VQ_KERNEL void vq_load_one(vq_driver *d, int32_t row, int32_t channel)
{
    vq_load_tiles(d, row, channel, 1, 1);
}

VQ_KERNEL void vq_load_fours(vq_driver *d, int32_t row, int32_t channel)
{
    vq_load_tiles(d, row, channel, 4, 1);
}

static const vq_tiling vq_tiling_1_half = {vq_load_one, NULL};
static const vq_tiling vq_tiling_4_halves = {vq_load_fours, NULL};

VQ_INLINE const vq_tiling *vq_tiling_for(const vq_conv_params *p)
{
    const int one = p->form == VQ_ONE_PIXEL;
    if (vq_in_halves(p)) return one ? &vq_tiling_1_half : &vq_tiling_4_halves;
#if VQ_PACKS_PRODUCTS
    if (p->lanes == 1) return one ? &vq_tiling_1x1 : &vq_tiling_4x1;
    if (p->lanes == 4) return one ? &vq_tiling_1x4 : &vq_tiling_4x4;
#elif VQ_BLOCK > 4
    if (p->weights.bits > 4 || p->weights.bits == 3) return one ? &vq_tiling_1x1 : &vq_tiling_4x1;
#endif
    return one ? &vq_tiling_1x2 : &vq_tiling_4x2;
}

/* The largest value among `taps` pixels. A flip of all bits turns the order round. */
VQ_INLINE void vq_pool_taps_of(const vq_sums *s, int32_t first, int32_t taps,
                               const uint8_t *falling, vq_word *to)
{
    const vq_word *from = s->sums + first * VQ_SUMS, *const end = from + s->n;
    const uint32_t *base = s->base + first, step = s->step;
    const uint32_t a = base[0], b = base[1], c = base[taps - 2], d = base[taps - 1];
    do {
        const vq_lanes flip = 0u - vq_load_bytes(falling);
#define VQ_TAP(tap, base) (vq_affine(vq_load(from + tap * VQ_SUMS), step, base) ^ flip)
        vq_lanes most = vq_larger(VQ_TAP(0, a), VQ_TAP(1, b));
        if (taps == 4) most = vq_larger(vq_larger(most, VQ_TAP(2, c)), VQ_TAP(3, d));
        vq_store(to, most ^ flip);
        to += VQ_LANES, falling += VQ_LANES;
    } while ((from += VQ_LANES) < end);
}

/* Pool each `taps` (2 or 4) pixels into one. */
VQ_KERNEL void vq_pool_sums(vq_sums *s, int32_t taps, const uint8_t *falling)
{
    s->pixels >>= taps >> 1;
    if (taps == 4) vq_pool_taps_of(s, 0, 4, falling, s->sums);
    else
        for (int32_t k = 0; k < s->pixels; k++)
            vq_pool_taps_of(s, 2 * k, 2, falling, s->sums + k * VQ_SUMS);
    s->step = 1, s->base[0] = s->base[1] = 0;
}

/* Steps through the windows of a layer, with those of one fused pool next to each other. */
typedef struct {
    vq_corner at;       /* the first window of the next output pixel */
    vq_corner step;     /* from one output pixel to the next */
    int32_t first, end; /* of `at.left` */
    int32_t taps;
    vq_corner tap[4]; /* each window of a pool, from its first */
} vq_cursor;

VQ_INLINE void vq_start_cursor(vq_cursor *c, const vq_conv_params *p)
{
    const vq_window *w = &p->window;
    c->at.top = -w->pad_top, c->at.left = c->first = -w->pad_left;
    c->step.top = p->pool.stride_h * w->stride_h, c->step.left = p->pool.stride_w * w->stride_w;
    c->end = c->first + p->y_width * c->step.left;
    c->taps = 0;
    for (int32_t r = 0; r < p->pool.kernel_h; r++)
        for (int32_t s = 0; s < p->pool.kernel_w; s++)
            c->tap[c->taps++] = (vq_corner){r * w->stride_h, s * w->stride_w};
}

VQ_INLINE void vq_next_windows(vq_driver *d, vq_cursor *c)
{
    vq_corner at = c->at;
    for (int32_t k = 0, tap = 0; k < d->windows; k++) {
        d->window[k].corner.top = at.top + c->tap[tap].top;
        d->window[k].corner.left = at.left + c->tap[tap].left;
        if (++tap < c->taps) continue;
        tap = 0;
        if ((at.left += c->step.left) == c->end) at.left = c->first, at.top += c->step.top;
    }
    c->at = at;
}

/* Codes of 3, 5, 6 or 7 bits go through the line as whole bytes, VQ_SPARE_ROWS channels at a time.
 * To spread the cost of that, they meet two tiles where there is room. */
VQ_KERNEL void vq_multiply_uneven(const vq_driver *d, const vq_codes *codes)
{
    for (int32_t c = 0; c < codes->n; c += VQ_SPARE_ROWS) {
        const uint32_t row_bytes = codes->row_bytes, blocks = (row_bytes + 15u) / 16u;
        const uint32_t bits = codes->bits, mask = (1u << bits) - 1u;
        const int32_t n = vq_min(codes->n - c, VQ_SPARE_ROWS);
        const vq_codes aligned = {(const uint8_t *)d->line, 0, 8, 16u * blocks, n};
        const uint8_t *row = codes->row;
        uint32_t shift = codes->shift + (uint32_t)c * bits;
        vq_word *to = d->line;
        for (int32_t i = n; i > 0; i--, to += 4u * blocks, shift += bits) {
            row += shift / 8u * row_bytes, shift %= 8u;
            vq_align_codes(to, row, row + row_bytes, shift, mask, blocks);
        }
        d->tiling->multiply(d->tiles, &aligned, d->sums + c);
        if (d->windows > 4) d->tiling->multiply(d->tiles + 1, &aligned, d->sums + 4 * VQ_SUMS + c);
    }
}

/* Codes of 9 to 16 bits go through the line as whole halves, two channels at a time. */
VQ_INLINE void vq_multiply_long(const vq_driver *d, const vq_codes *codes, int32_t pixels)
{
    const vq_tile tile = d->tiles[0];
    const uint32_t bits = codes->bits, mask = ((uint32_t)1 << bits) - 1u;
    const uint32_t row_bytes = codes->row_bytes, blocks = ((uint32_t)tile.count + 7u) / 8u;
    vq_word *const line = d->line, *sums = d->sums, *const end = sums + codes->n;
    vq_halves halves = {(const vq_half *)line, 0, (d->windows + 3) >> 2};
    const uint8_t *row = codes->row;
    uint32_t shift = codes->shift;
    do {
        halves.n = sums + 1 == end ? 1 : 2;
        for (int32_t i = 0; i < halves.n; i++) {
            vq_word *const to = line + i * (tile.count >> 1);
            vq_align_halves(to, row, row + row_bytes, shift, mask, blocks);
            if ((shift += bits) >= 16u) shift -= 16u, row += row_bytes;
        }
        VQ_AFTER_STORES();
        vq_multiply_halves(&tile, &halves, sums, pixels);
    } while ((sums += halves.n) != end);
}

VQ_KERNEL void vq_long_by_one(const vq_driver *d, const vq_codes *codes)
{
    vq_multiply_long(d, codes, 1);
}

VQ_KERNEL void vq_long_by_fours(const vq_driver *d, const vq_codes *codes)
{
    vq_multiply_long(d, codes, 4);
}

VQ_INLINE vq_aligner *vq_aligner_for(const vq_conv_params *p)
{
    if (vq_in_halves(p)) return p->form == VQ_ONE_PIXEL ? vq_long_by_one : vq_long_by_fours;
    return p->weights.bits & (p->weights.bits - 1) ? vq_multiply_uneven : NULL;
}

VQ_INLINE void vq_start_rows(vq_word *sums, const int32_t *start, int32_t n, int32_t rows)
{
    const vq_word *const end = sums + n;
    do {
        VQ_UNROLL
        for (int32_t i = 0; i < 4; i += VQ_LANES) {
            const vq_lanes first = start ? vq_load(start + i) : vq_splat(0);
            VQ_UNROLL
            for (int32_t k = 0; k < rows; k++) vq_store(sums + k * VQ_SUMS + i, first);
        }
        if (start) start += 4;
    } while ((sums += 4) < end);
}

VQ_KERNEL void vq_start_sums(vq_word *sums, const int32_t *start, int32_t n, int32_t room)
{
    if (room == 1) vq_start_rows(sums, start, n, 1);
    for (; room > 1; room -= 4, sums += 4 * VQ_SUMS) {
        if (start) vq_start_rows(sums, start, n, 4);
        else vq_start_rows(sums, NULL, n, 4);
    }
}

VQ_INLINE void vq_clear_totals(vq_driver *d)
{
    VQ_UNROLL
    for (int32_t k = 0; k < 4; k++) d->window[k].total = d->window[4 + k].total = 0;
    for (int32_t k = 8; VQ_HAS_HALVES && k < d->room; k++) d->window[k].total = 0;
}

VQ_INLINE void vq_load_pass(vq_driver *d, int32_t row, int32_t channel)
{
    /* The last block of a channel's codes reads on past them, and these zeros cancel that. */
    for (int32_t i = VQ_BLOCK; i > 0; i -= 4 * VQ_LANES)
        vq_store((uint8_t *)d->line + d->tiles[0].count - i, vq_splat(0));
    d->tiling->load(d, row, channel);
}

/* Add the tiles times the `n` channels whose codes start at `bit` of their columns. */
VQ_INLINE void vq_multiply_tiles(const vq_driver *d, uint32_t bit, int32_t n)
{
    const vq_conv_params *p = d->p;
    const uint32_t halves = (uint32_t)vq_in_halves(p), row = bit >> (3u + halves);
    const uint32_t row_bytes = (uint32_t)p->row_bytes << halves;
    const vq_codes codes = {(const uint8_t *)p->weights.words + row * row_bytes,
                            bit & ((8u << halves) - 1u), (uint32_t)p->weights.bits, row_bytes, n};
    if (d->aligner) d->aligner(d, &codes);
    else d->tiling->multiply(d->tiles, &codes, d->sums);
}

/* All passes of the `n` channels from `c` on, whose inputs start at channel `first`. */
VQ_KERNEL void vq_add_passes(vq_driver *d, int32_t c, int32_t n, int32_t first)
{
    const vq_conv_params *p = d->p;
    const uint32_t bits = (uint32_t)p->weights.bits;
    vq_clear_totals(d);
    for (int32_t plane = p->x_type == VQ_I16;; plane = 0) {
        uint32_t bit = (uint32_t)c * bits;
        if (plane != d->patch.plane) d->patch.plane = plane, vq_shape_patch(&d->patch);
        for (int32_t row = 0; row < p->window.kernel_h; row += p->rows) {
            for (int32_t channel = 0; channel < d->depth; channel += p->depth) {
                vq_load_pass(d, row, first + channel);
                vq_multiply_tiles(d, bit, n);
                bit += (uint32_t)p->channels * bits;
            }
        }
        if (!plane) break;
        for (int32_t k = 0; k < d->windows; k++) {
            d->window[k].total <<= 8;
            for (int32_t i = 0; i < n; i++) d->sums[k * VQ_SUMS + i] <<= 8;
        }
    }
}

/* Lay `scratch` out: the sums, the tiles, and then one line of inputs or VQ_SPARE_ROWS of codes. */
VQ_INLINE void vq_lay_out(vq_driver *d, void *scratch)
{
    const vq_conv_params *p = d->p;
    const int32_t pixels = p->form == VQ_ONE_PIXEL ? 1 : 4;
    const int32_t tile_words =
        pixels * ((p->row_bytes + 15) & ~15) / (p->lanes == 1 || d->aligner ? 1 : 2);
    d->room = pixels == 4 && d->aligner && !(VQ_PACKS_PRODUCTS && p->lanes == 1) ? 8 : pixels;
    d->sums = (vq_word *)scratch;
    vq_word *const inputs =
        d->sums + (pixels == 1 ? vq_min(VQ_MOST_SUMS, (p->channels + 3) & ~3) : d->room * VQ_SUMS);
    d->tiles[0] = (vq_tile){inputs, (p->row_bytes + VQ_BLOCK - 1) & -VQ_BLOCK, p->run};
    d->tiles[1] = (vq_tile){inputs + tile_words / 2, d->tiles[0].count, p->run};
    d->line = inputs + tile_words;
}

/* The same for halves at several pixels, with no more tiles than the layer's `windows` fill. The
 * line has room for the codes of two channels. */
VQ_INLINE void vq_lay_out_halves(vq_driver *d, void *scratch, int32_t windows)
{
    const int32_t count = (d->p->row_bytes + VQ_BLOCK - 1) & -VQ_BLOCK;
    d->room = vq_min(vq_min(VQ_WINDOWS, VQ_HALF_SUMS / VQ_SUMS), windows + 3) & ~3;
    d->sums = (vq_word *)scratch;
    d->line = d->sums + d->room * VQ_SUMS;
    int32_t k = 0;
    do {
        d->tiles[k] = (vq_tile){d->line, count, 0};
        d->line += count * VQ_INPUT_BYTES;
    } while (4 * ++k < d->room);
}

VQ_KERNEL void vq_conv_tiled(const vq_conv_params *p, const void *x, void *y, void *scratch,
                             const vq_tiling *tiling, vq_aligner *aligner, vq_gatherer *gather,
                             vq_ending ending)
{
    const int32_t outputs = p->channels / p->groups, depth = p->window.channels / p->groups;
    const int32_t taps = p->pool.kernel_h * p->pool.kernel_w, pooling = taps >> 1;
    const int one_pass = p->rows == p->window.kernel_h && p->depth == depth && p->x_type != VQ_I16;
    const int32_t most = p->form == VQ_ONE_PIXEL ? VQ_MOST_SUMS : VQ_SUMS;
    const uint32_t bias = vq_in_halves(p) ? VQ_HALF_BIAS : 0u;
    vq_cursor cursor;
    vq_driver d;
    vq_sums s;
    s.stride = VQ_SUMS;
    d.p = p, d.tiling = tiling, d.aligner = aligner, d.gather = gather, d.depth = depth;
    if (vq_in_halves(p) && p->form != VQ_ONE_PIXEL)
        vq_lay_out_halves(&d, scratch, p->pixels * taps);
    else vq_lay_out(&d, scratch);
    d.patch.window = &p->window, d.patch.x = (const uint8_t *)x;
    d.patch.type = p->x_type, d.patch.plane = 0;
    d.patch.rows = p->rows, d.patch.columns = p->window.kernel_w;
    d.patch.depth = d.patch.step = p->depth;
    vq_shape_patch(&d.patch);
    d.run = p->x_type <= VQ_I8 && d.patch.joined ? d.patch.line_step : 0;
    d.ready = p->rows == 1 && d.run == d.tiles[0].count && !d.patch.flip &&
              ((uintptr_t)x | (uint32_t)p->depth) % 4u == 0;
    vq_start_cursor(&cursor, p);

    for (int32_t done = 0; (d.windows = vq_min(d.room, p->pixels * taps - done)) > 0;
         done += d.room) {
        vq_next_windows(&d, &cursor);
        for (int32_t first = 0, group = 0; group < p->channels; first += depth, group += outputs) {
            if (one_pass) vq_clear_totals(&d), vq_load_pass(&d, 0, first);
            for (s.c = group; (s.n = vq_min(most, group + outputs - s.c)) > 0; s.c += s.n) {
                vq_start_sums(d.sums, p->start ? p->start + s.c : NULL, s.n, d.room);
                if (one_pass) vq_multiply_tiles(&d, (uint32_t)s.c * (uint32_t)p->weights.bits, s.n);
                else vq_add_passes(&d, s.c, s.n, first);
                for (int32_t k = 0; (s.pixels = vq_min(4, d.windows - k)) > 0; k += 4) {
                    s.sums = d.sums + k * VQ_SUMS, s.step = (uint32_t)p->weights.step;
                    const uint32_t offset = bias * s.step + (uint32_t)p->weights.offset;
                    VQ_UNROLL
                    for (int32_t i = 0; i < 4; i++) s.base[i] = d.window[k + i].total * offset;
                    if (pooling) vq_pool_sums(&s, taps, p->pool.falling + s.c);
                    vq_finish(&p->output, ending, &s, y,
                              ((done + k) >> pooling) * p->channels + s.c, p->channels);
                }
            }
        }
    }
}

#endif
