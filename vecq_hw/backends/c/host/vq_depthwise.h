/* A depthwise convolution of bytes, with four products to a lane.
 *
 * A band of the padded input is copied so that each lane holds one channel of four adjacent lines.
 * A window then covers one or two such layers, at one of four phases, and the loader has laid the
 * weights out for each phase.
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
    int32_t most_taps;
    const int32_t *taps;    /* [phase] */
    const int32_t *offsets; /* [phase][most_taps], in pixels of the copy */
    const int32_t *weights; /* [strip][phase][plane][most_taps][channel], four digits each */
    const int32_t *bias;
} depthwise_params;

/* to[c] = the bytes line[0..3][c] ^ flip, for `n` channels. It writes padded(n) of them. */
VQ_INLINE void interleave(const uint8_t *const line[4], int32_t n, uint8_t flip, int32_t *to)
{
#if LANES == 16
    const __mmask64 present = UINT64_MAX >> (64 - n);
    const native order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
    native v[4], pairs[4];
    UNROLL for (int i = 0; i < 4; i++) {
        v[i] = _mm512_xor_si512(_mm512_maskz_loadu_epi8(present, line[i]), _mm512_set1_epi8((char)flip));
        v[i] = _mm512_permutexvar_epi32(order, v[i]);
    }
    UNROLL for (int i = 0; i < 4; i += 2) {
        pairs[i] = _mm512_unpacklo_epi8(v[i], v[i + 1]);
        pairs[i + 1] = _mm512_unpackhi_epi8(v[i], v[i + 1]);
    }
    store(to, (vec)_mm512_unpacklo_epi16(pairs[0], pairs[2]));
    if (n > 16) store(to + 16, (vec)_mm512_unpackhi_epi16(pairs[0], pairs[2]));
    if (n > 32) store(to + 32, (vec)_mm512_unpacklo_epi16(pairs[1], pairs[3]));
    if (n > 48) store(to + 48, (vec)_mm512_unpackhi_epi16(pairs[1], pairs[3]));
#else
    for (int32_t c = 0; c < n; c += LANES) {
        uvec word = {0};
        UNROLL for (int i = 0; i < 4; i++)
            word |= (uvec)load_as(line[i] + c, VQ_U8, vq_min(LANES, n - c)) << 8 * i;
        store(to + c, (vec)(word ^ flip * 0x01010101u));
    }
#endif
}

/* Copy the padded lines from `top` on into `layers` of [padded_width][padded(columns)]. */
VQ_KERNEL void copy_band(const image *source, const uint8_t *data, int32_t top, int32_t layers,
                         int32_t columns, int32_t *to)
{
    const image x = *source;
    const int32_t width = padded(columns);
    const uint8_t flip = (uint8_t)x.zero;
    const vec pad = splat((int32_t)((uint32_t)x.pad_value * 0x01010101u));
    uint8_t outside[STRIP];
    memset(outside, (uint8_t)x.pad_value ^ flip, sizeof outside);
    for (top -= x.top; layers > 0; layers--, top += 4) {
        const int32_t *const end = to + (ptrdiff_t)x.padded_width * width;
        const uint8_t *line[4];
        ptrdiff_t step[4];
        UNROLL for (int i = 0; i < 4; i++) {
            step[i] = top + i >= 0 && top + i < x.height ? x.channels : 0;
            line[i] = step[i] ? data + (ptrdiff_t)(top + i) * x.width * x.channels : outside;
        }
        for (int32_t i = 0; i < x.left * width; i += LANES, to += LANES) store(to, pad);
        for (int32_t pixel = 0; pixel < x.width; pixel++, to += width) {
            interleave(line, columns, flip, to);
            UNROLL for (int i = 0; i < 4; i++) line[i] += step[i];
        }
        for (; to < end; to += LANES) store(to, pad);
    }
}

/* `pixels` adjacent outputs, whether or not the line has as many left. */
VQ_INLINE void depthwise_pixels(const depthwise_params *p, const int32_t *x, int32_t phase,
                                const int32_t *weights, const int32_t *bias, ptrdiff_t width,
                                int32_t *sums, const int pixels)
{
    const int32_t *offsets = p->offsets + phase * p->most_taps, taps = p->taps[phase];
    const ptrdiff_t step = p->stride_w * width, plane_size = p->most_taps * width;
    const int32_t planes = p->planes;
    for (ptrdiff_t c = 0; c < width; c += LANES) {
        vec sum[8];
        UNROLL for (int i = 0; i < pixels; i++) sum[i] = splat(0);
        for (int32_t plane = 0;;) {
            const int32_t *w = weights + plane * plane_size + c;
            int32_t tap = 0;
            do {
                const int32_t *from = x + offsets[tap] * width + c;
                const vec weight = load(w + tap * width);
                UNROLL for (int i = 0; i < pixels; i++)
                    sum[i] = dot4(sum[i], load(from + i * step), weight);
            } while (++tap < taps);
            if (++plane == planes) break;
            UNROLL for (int i = 0; i < pixels; i++) sum[i] = (vec)((uvec)sum[i] << 8);
        }
        const vec first = load(bias + c);
        UNROLL for (int i = 0; i < pixels; i++) store(sums + i * width + c, plus(sum[i], first));
    }
}

/* `lines` output lines from the copied band `x`, through the tile. */
VQ_KERNEL void run_band(const job *j, const int32_t *x, int32_t lines, tile t)
{
    const depthwise_params *p = j->params;
    const ptrdiff_t width = padded(t.columns), phase_size = p->planes * p->most_taps;
    const int32_t *weights = p->weights + 4 * phase_size * t.channel, *bias = p->bias + t.channel;
    for (int32_t line = 0; line < lines; line++) {
        const int32_t top = line * p->stride_h, phase = top % 4;
        const int32_t *w = weights + phase * phase_size * width;
        for (int32_t pixel = 0; pixel < p->y_width; pixel += p->pixels) {
            const int32_t *from = x + ((ptrdiff_t)top / 4 * p->x.padded_width + pixel * p->stride_w) * width;
            if (t.rows + p->pixels > TILE_ROWS) finish(j, &t), t.row += t.rows, t.rows = 0;
            int32_t *sums = t.values + t.rows * width;
            if (p->pixels == 7) depthwise_pixels(p, from, phase, w, bias, width, sums, 7);
            else depthwise_pixels(p, from, phase, w, bias, width, sums, 8);
            t.rows += vq_min(p->pixels, p->y_width - pixel);
        }
    }
    finish(j, &t);
}

VQ_KERNEL void run_depthwise(const job *j, portion part)
{
    const depthwise_params *p = j->params;
    const image *x = &p->x;
    const ptrdiff_t strips = divide_up(x->channels, STRIP), bands = divide_up(p->y_height, p->band);
    const range units = share_of(part, j->samples * bands * strips, 1);
    int32_t *copy = (int32_t *)part.scratch;
    ALIGNED int32_t sums[TILE_ROWS * STRIP];
    for (ptrdiff_t unit = units.first; unit < units.end; unit++) {
        const ptrdiff_t sample = unit / strips / bands;
        const int32_t line = (int32_t)(unit / strips % bands) * p->band;
        const int32_t lines = vq_min(p->band, p->y_height - line);
        const int32_t channel = (int32_t)(unit % strips) * STRIP;
        const tile t = {(sample * p->y_height + line) * p->y_width, 0, channel,
                        vq_min(STRIP, x->channels - channel), sums};
        const char *data = j->x[0] + sample * x->height * x->width * x->channels + channel;
        copy_band(x, (const uint8_t *)data, line * p->stride_h,
                  ((lines - 1) * p->stride_h + p->span + 3) / 4, t.columns, copy);
        run_band(j, copy, lines, t);
    }
}

#endif
