/* A depthwise convolution of bytes, with four products to a lane.
 *
 * A band of the padded input is copied so that each lane holds one channel of four adjacent lines.
 * A window then covers one or two such layers, at one of four phases, and the loader has laid the
 * weights out for each phase.
 *
 * A window of up to four lines needs each byte of a lane from only one layer. So for three columns,
 * AVX-512 blends the two layers, and rotates the weights of the first phase to match.
 */
#ifndef VQ_DEPTHWISE_H
#define VQ_DEPTHWISE_H

#include "vq_gemm.h"

typedef struct {
    chain chain;
    image x;
    int32_t y_height, y_width, stride_h, stride_w;
    int32_t span;   /* the input lines of a window */
    int32_t band;   /* output lines at a time */
    int32_t pixels; /* at a time: 7 or 8 */
    int32_t planes; /* of weights in digits of 8 bits, the highest first */
    int32_t run;    /* adjacent columns of the kernel that make one tap: 1, 3 or 5 */
    int32_t phases; /* that have weights of their own: 4, or 1 for a run of 3 */
    int32_t most_taps;
    int32_t sheet;          /* pixels in the copy of WIDEST channels */
    const int32_t *taps;    /* [phase] */
    const int32_t *offsets; /* [phase][most_taps], in pixels of the copy */
    coded_weights weights;  /* [sheet][phase][plane][most_taps][run][WIDEST], four digits each */
    const int32_t *bias;
} depthwise_params;

/* Each lane gets the bytes line[0..3][c] ^ flip, for `n` channels, in sheets `stride` apart. */
VQ_INLINE void interleave(const uint8_t *const line[4], int32_t n, uint8_t flip, int32_t *to,
                          ptrdiff_t stride)
{
#if LANES == 16
    const __mmask64 present = UINT64_MAX >> (64 - n);
    native v[4], pairs[4];
    UNROLL for (int i = 0; i < 4; i++) {
        const native bytes = _mm512_maskz_loadu_epi8(present, line[i]);
        v[i] = transposed(_mm512_xor_si512(bytes, _mm512_set1_epi8((char)flip)));
    }
    UNROLL for (int i = 0; i < 4; i += 2) {
        pairs[i] = _mm512_unpacklo_epi8(v[i], v[i + 1]);
        pairs[i + 1] = _mm512_unpackhi_epi8(v[i], v[i + 1]);
    }
    store(to, (vec)_mm512_unpacklo_epi16(pairs[0], pairs[2]));
    if (n > 16) store(to + stride, (vec)_mm512_unpackhi_epi16(pairs[0], pairs[2]));
    if (n > 32) store(to + 2 * stride, (vec)_mm512_unpacklo_epi16(pairs[1], pairs[3]));
    if (n > 48) store(to + 3 * stride, (vec)_mm512_unpackhi_epi16(pairs[1], pairs[3]));
#else
    for (int32_t c = 0; c < n; c += LANES) {
        uvec word = {0};
        UNROLL for (int i = 0; i < 4; i++)
            word |= (uvec)load_as(line[i] + c, VQ_U8, vq_min(LANES, n - c)) << 8 * i;
        store(to + c / WIDEST * stride + c % WIDEST, (vec)word ^ byte_splat(flip));
    }
#endif
}

/* Copy `lines` padded lines from `top` on, as [sheet][layer][padded_width][WIDEST]. Padding fills
 * the last layer: the lines beyond may be another core's, which a read would slow down. */
VQ_KERNEL void copy_band(const depthwise_params *p, const uint8_t *data, int32_t top,
                         int32_t lines, int32_t columns, int32_t *to)
{
    const image x = p->x;
    const ptrdiff_t stride = (ptrdiff_t)p->sheet * WIDEST;
    const uint8_t flip = (uint8_t)x.zero;
    const vec pad = byte_splat((uint32_t)x.pad_value);
    uint8_t outside[STRIP];
    memset(outside, (uint8_t)x.pad_value ^ flip, sizeof outside);
    for (top -= x.top; lines > 0; lines -= 4, top += 4, to += x.padded_width * WIDEST) {
        const uint8_t *line[4];
        ptrdiff_t step[4];
        UNROLL for (int i = 0; i < 4; i++) {
            step[i] = i < lines && top + i >= 0 && top + i < x.height ? x.channels : 0;
            line[i] = step[i] ? data + (ptrdiff_t)(top + i) * x.width * x.channels : outside;
        }
        for (int32_t pixel = x.left; pixel < x.left + x.width; pixel++) {
            interleave(line, columns, flip, to + pixel * WIDEST, stride);
            UNROLL for (int i = 0; i < 4; i++) line[i] += step[i];
        }
        for (int32_t i = 0; i < x.padded_width - x.width; i++) {
            int32_t *pixel = to + (i < x.left ? i : i + x.width) * WIDEST;
            for (int32_t c = 0; c < columns; c += LANES)
                store(pixel + c / WIDEST * stride + c % WIDEST, pad);
        }
    }
}

/* A stretch of one output line. */
typedef struct {
    const int32_t *x, *weights, *bias, *offsets;
    int32_t *sums;
    int32_t phase, taps, pixels, columns;
    direct out; /* optional, in place of `sums` */
} stretch;

/* Add one tap to `pixels` adjacent sums. A run loads each input once for all that need it. */
VQ_INLINE void add_tap(vec *sum, const int32_t *x, const int32_t *weights, const int pixels,
                       const int run, const int stride)
{
    vec w[5];
    UNROLL for (int k = 0; k < run; k++) w[k] = load(weights + k * WIDEST);
    if (run == 1) {
        UNROLL for (ptrdiff_t i = 0; i < pixels; i++)
            sum[i] = dot4(sum[i], load(x + i * stride * WIDEST), w[0]);
        return;
    }
    UNROLL for (int at = 0; at < (pixels - 1) * stride + run; at++) {
        const vec input = in_register(load(x + at * WIDEST));
        UNROLL for (int k = 0; k < run; k++) {
            const int i = (at - k) / stride;
            if (at >= k && at - k == i * stride && i < pixels) sum[i] = dot4(sum[i], input, w[k]);
        }
    }
}

/* Make room for the next digit. */
VQ_INLINE void shift_sums(vec *sum, vec addend, const int pixels)
{
    UNROLL for (int i = 0; i < pixels; i++) sum[i] = plus(lifted(sum[i], splat(8)), addend);
}

VQ_INLINE void store_sums(const stretch *s, vec *sum, int32_t pixel, const int pixels, ptrdiff_t c)
{
    if (HAS_DIRECT && s->out.constants) {
        store_direct(&s->out, sum, pixel, pixels, s->pixels - pixel, c, 1);
    } else {
        UNROLL for (ptrdiff_t i = 0; i < pixels; i++)
            store(s->sums + (pixel + i) * padded(s->columns) + c, sum[i]);
    }
}

/* It computes `pixels` outputs at a time, whether or not the stretch has as many left. */
VQ_INLINE void filter_by(const depthwise_params *p, const stretch s, const int pixels,
                         const int run, const int stride)
{
    const ptrdiff_t sheet = p->sheet, planes = p->planes;
    const ptrdiff_t plane_size = (ptrdiff_t)p->most_taps * run * WIDEST;
    for (ptrdiff_t c = 0; c < s.columns; c += LANES) {
        const int32_t *x = s.x + c / WIDEST * sheet * WIDEST + c % WIDEST;
        const int32_t *weights = s.weights + c / WIDEST * 4 * planes * plane_size + c % WIDEST;
        const vec bias = plus(load(s.bias + c), direct_start(&s.out, c));
        const vec first = planes == 1 ? bias : splat(0);
        for (int32_t pixel = 0; pixel < s.pixels; pixel += pixels) {
            vec sum[8];
            UNROLL for (int i = 0; i < pixels; i++) sum[i] = first;
            for (ptrdiff_t plane = 0; plane < planes; plane++) {
                const int32_t *w = weights + plane * plane_size;
                if (plane) shift_sums(sum, plane + 1 == planes ? bias : splat(0), pixels);
                for (ptrdiff_t tap = 0; tap < s.taps; tap++, w += run * WIDEST)
                    add_tap(sum, x + (ptrdiff_t)s.offsets[tap] * WIDEST, w, pixels, run, stride);
            }
            x += (ptrdiff_t)pixels * stride * WIDEST;
            store_sums(&s, sum, pixel, pixels, c);
        }
    }
}

#if LANES == 16
VQ_INLINE void add_blended(vec *sum, const vec *inputs, const vec *w, const int pixels,
                           const int stride)
{
    UNROLL for (int k = 0; k < 3; k++) {
        UNROLL for (int i = 0; i < pixels; i++) sum[i] = dot4(sum[i], inputs[i * stride + k], w[k]);
    }
}

/* As filter_by, for a run of 3. A second plane holds only the weights' lowest bit. The bias is
 * even, so the sums can then begin at half of it. */
VQ_INLINE void blend_by(const depthwise_params *p, const stretch s, const int pixels, const int run,
                        const int stride)
{
    const int count = (pixels - 1) * stride + run, two_planes = p->planes == 2;
    const ptrdiff_t sheet = p->sheet, below = s.phase + p->span > 4 ? p->x.padded_width : 0;
    const native turn = (native)splat(8 * s.phase);
    const __mmask64 wrapped = 0x1111111111111111u * ((1u << s.phase) - 1);
    const int32_t *weights = s.weights;
    for (ptrdiff_t c = 0; c < s.columns; c += WIDEST) {
        const int32_t *x = s.x + c * sheet;
        vec first = plus(load(s.bias + c), direct_start(&s.out, c)), w[6] = {{0}};
        UNROLL for (int k = 0; k < 6; k++) {
            if (k == 3 && !two_planes) break;
            w[k] = (vec)_mm512_rolv_epi32((native)load(weights), turn), weights += WIDEST;
        }
        if (two_planes) first >>= 1;
        for (int32_t pixel = 0; pixel < s.pixels; pixel += pixels, x += pixels * stride * WIDEST) {
            vec sum[8], inputs[17];
            UNROLL for (int i = 0; i < count; i++) inputs[i] = in_register(load(x + i * WIDEST));
            if (below) {
                const int32_t *next = x + below * WIDEST;
                __asm__("" : "+r"(next)); /* keeps GCC from spilling an address for each input */
                UNROLL for (int i = 0; i < count; i++) {
                    const native lower = (native)load(next + i * WIDEST);
                    inputs[i] = (vec)_mm512_mask_mov_epi8((native)inputs[i], wrapped, lower);
                }
            }
            UNROLL for (int i = 0; i < pixels; i++) sum[i] = first;
            add_blended(sum, inputs, w, pixels, stride);
            if (two_planes) {
                UNROLL for (int i = 0; i < pixels; i++) sum[i] = plus(sum[i], sum[i]);
                add_blended(sum, inputs, w + 3, pixels, stride);
            }
            store_sums(&s, sum, pixel, pixels, c);
        }
    }
}
#endif

#define FILTER_BY(name, method, run, stride)                         \
    VQ_KERNEL void name(const depthwise_params *p, const stretch *s) \
    {                                                                \
        if (p->pixels == 7) method(p, *s, 7, run, stride);           \
        else method(p, *s, 8, run, stride);                          \
    }
FILTER_BY(filter_any, filter_by, 1, p->stride_w)
#if LANES == 16
FILTER_BY(filter_3_by_1, blend_by, 3, 1)
FILTER_BY(filter_3_by_2, blend_by, 3, 2)
FILTER_BY(filter_5_by_1, filter_by, 5, 1)
FILTER_BY(filter_5_by_2, filter_by, 5, 2)

VQ_INLINE void filter(const depthwise_params *p, const stretch *s)
{
    if (p->run == 3) (p->stride_w == 1 ? filter_3_by_1 : filter_3_by_2)(p, s);
    else if (p->run == 5) (p->stride_w == 1 ? filter_5_by_1 : filter_5_by_2)(p, s);
    else filter_any(p, s);
}
#else
#define filter filter_any
#endif

/* `lines` output lines from the copied band `x`, through the tile. */
VQ_KERNEL void run_band(const job *j, const int32_t *x, int32_t lines, tile t)
{
    const depthwise_params *p = j->params;
    const ptrdiff_t phase_size = (ptrdiff_t)p->planes * p->most_taps * p->run;
    const ptrdiff_t size = phase_size * p->phases; /* of one channel's weights */
    stretch s = {.bias = p->bias + t.channel, .columns = t.columns, .out = direct_for(j, &t)};
    const int32_t most = s.out.constants ? p->y_width : TILE_ROWS / p->pixels * p->pixels;
    const int32_t *const weights = (const int32_t *)p->weights.stored + size * t.channel;
    /* On a small image, weights take as long to arrive as to use. So fetch the next strip's, and
     * those for these channels in the first strip of a 1 x 1 layer that may follow. */
    const ptrdiff_t each = divide_up(size * STRIP / 16, lines);
    const ptrdiff_t later = divide_up(t.columns, lines);
    uintptr_t ahead = (uintptr_t)(weights + size * padded(t.columns));
    uintptr_t beyond = (uintptr_t)(weights + size * (padded(p->x.channels) - t.channel)) +
                       (uintptr_t)(STRIP * t.channel);
    for (int32_t line = 0; line < lines; line++) {
        const int32_t top = line * p->stride_h;
        s.phase = top % 4;
        const int32_t phase = s.phase & (p->phases - 1);
        s.weights = weights + phase_size * phase * WIDEST;
        s.offsets = p->offsets + phase * p->most_taps, s.taps = p->taps[phase];
        for (ptrdiff_t i = 0; p->band == p->y_height && i < each; i++, ahead += 64)
            __builtin_prefetch((const void *)ahead, 0, 2);
        for (ptrdiff_t i = 0; p->band == p->y_height && i < later; i++, beyond += 64)
            __builtin_prefetch((const void *)beyond, 0, 2);
        for (int32_t pixel = 0; pixel < p->y_width; pixel += s.pixels) {
            s.pixels = vq_min(most, p->y_width - pixel);
            if (t.rows + s.pixels > most) finish(j, &t), t.row += t.rows, t.rows = 0;
            s.x = x + ((ptrdiff_t)top / 4 * p->x.padded_width + pixel * p->stride_w) * WIDEST;
            s.sums = t.values + t.rows * padded(t.columns);
            filter(p, &s);
            if (s.out.constants) s.out.y.data += s.pixels * s.out.y.stride;
            else t.rows += s.pixels;
        }
    }
    if (t.rows) finish(j, &t);
}

/* Threads share out the lines if there are enough, as they do in the layers on either side. Each
 * then reads mostly what it wrote. */
VQ_KERNEL void run_depthwise(const job *j, portion part)
{
    const depthwise_params *p = j->params;
    const image *x = &p->x;
    const ptrdiff_t height = j->samples * p->y_height;
    const int by_strips = height < 6 * part.count && x->channels >= STRIP * part.count;
    const range rows = by_strips ? (range){0, height} : share_of(part, height, 1);
    const range columns = by_strips ? share_of(part, x->channels, STRIP) : (range){0, x->channels};
    int32_t *copy = (int32_t *)part.scratch;
    ALIGNED int32_t sums[(TILE_ROWS + 8) * STRIP];
    for (ptrdiff_t row = rows.first; row < rows.end;) {
        const int32_t line = (int32_t)(row % p->y_height);
        const int32_t lines = (int32_t)least(vq_min(p->band, p->y_height - line), rows.end - row);
        const int32_t read = (lines - 1) * p->stride_h + p->span;
        const char *data = j->x[0] + row / p->y_height * x->height * x->width * x->channels;
        for (int32_t c = (int32_t)columns.first; c < columns.end; c += STRIP) {
            const tile t = {row * p->y_width, 0, c, vq_min(STRIP, x->channels - c), sums};
            copy_band(p, (const uint8_t *)data + c, line * p->stride_h, read, t.columns, copy);
            run_band(j, copy, lines, t);
        }
        row += lines;
    }
}

#endif
