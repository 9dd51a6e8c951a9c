/* The host's float edges. The commonest have loops of their own; the rest are the project's. */
#ifndef VQ_FLOATS_H
#define VQ_FLOATS_H

#include "../kernels/vq_edges.h"
#include "vq_chain.h"

#define RUN 1024 /* floats at a time */

enum { VQ_INPUT_ADD, VQ_INPUT_MUL, VQ_INPUT_DIV };

/* A plain input rounds to the nearest byte after arithmetic with one constant for each plane. */
typedef struct {
    const vq_encode_params *general; /* NULL for a plain input */
    int32_t planes, pixels;          /* the floats are [planes][pixels], the codes the reverse */
    int32_t lo, hi, steps;
    const int32_t *operations;
    const float *constants; /* [plane][step] */
} input_params;

/* What a call has seen of one input. */
typedef struct {
    const input_params *params;
    int64_t excess; /* 4 * clipped - non-zero values */
    int invalid;
} input_tally;

typedef float fvec __attribute__((vector_size(4 * LANES)));

typedef struct {
    vec excess, invalid;
} lane_tally;

VQ_INLINE void encode_run(const input_params *params, int32_t plane, const float *x, int32_t count,
                          uint8_t *codes, lane_tally *tally)
{
    const input_params p = *params;
    const float *constants = p.constants + plane * p.steps;
    /* Adding this rounds to an integer, ties to even, and leaves it in the lowest bits. A sum too
     * large or too small for that has bits beyond the clamp. */
    const fvec rounder = (fvec){0} + 0x1.8p23f;
    const vec lo = (vec)rounder + p.lo, hi = (vec)rounder + p.hi;
    static const int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    lane_tally seen = *tally;
    for (int32_t at = 0; at < count; at += LANES) {
        const int32_t n = vq_min(LANES, count - at);
        const vec present = load(numbers) < n;
        const vec bits = load_as(x + at, VQ_I32, n), size = bits & INT32_MAX;
        fvec v = (fvec)bits;
        for (int32_t i = 0; i < p.steps; i++) {
            if (p.operations[i] == VQ_INPUT_DIV) v /= constants[i];
            else if (p.operations[i] == VQ_INPUT_MUL) v *= constants[i];
            else v += constants[i];
        }
        const vec rounded = (vec)(v + rounder), code = smaller(larger(rounded, lo), hi);
        seen.invalid = larger(seen.invalid, size);
        seen.excess += ((code != rounded) & present & 4) - smaller(size, splat(1));
        store_as(codes + at, VQ_U8, n, code);
    }
    *tally = seen;
}

VQ_INLINE void interleave_colours(uint8_t (*from)[RUN], int32_t count, uint8_t *restrict to)
{
    for (ptrdiff_t i = 0; i < count; i++) {
        UNROLL for (int plane = 0; plane < 3; plane++) to[3 * i + plane] = from[plane][i];
    }
}

/* `count` pixels of all planes. */
VQ_KERNEL void encode_pixels(const input_params *p, const float *x, int32_t count, uint8_t *to,
                             lane_tally *tally)
{
    ALIGNED uint8_t codes[3][RUN];
    const ptrdiff_t planes = p->planes;
    for (int32_t plane = 0; plane < planes; plane++, x += p->pixels) {
        encode_run(p, plane, x, count, planes == 1 ? to : codes[plane % 3], tally);
        for (int32_t i = 0; planes != 1 && planes != 3 && i < count; i++)
            to[i * planes + plane] = codes[plane % 3][i];
    }
    if (planes == 3) interleave_colours(codes, count, to);
}

/* The job's parameters are the input_tally, which the threads add to. */
VQ_KERNEL void run_input(const job *j, portion part)
{
    input_tally *tally = (input_tally *)j->params;
    const input_params *p = tally->params;
    const ptrdiff_t size = (ptrdiff_t)p->planes * p->pixels;
    const ptrdiff_t runs = p->general ? 1 : divide_up(p->pixels, RUN);
    const range units = share_of(part, j->samples * runs, 1);
    int64_t excess = 0;
    int invalid = 0;
    for (ptrdiff_t unit = units.first; unit < units.end; unit++) {
        const ptrdiff_t start = unit / runs * size, pixel = unit % runs * RUN;
        const float *x = (const float *)j->x[0] + start;
        if (p->general) {
            const int32_t clipped =
                vq_encode(p->general, x, j->y + start * bytes_of(p->general->type));
            int32_t nonzero = 0;
            for (ptrdiff_t i = 0; i < size; i++) nonzero += x[i] != 0.0f;
            invalid |= clipped < 0;
            excess += 4 * (int64_t)clipped - nonzero;
            continue;
        }
        lane_tally seen = {{0}, {0}};
        encode_pixels(p, x + pixel, (int32_t)least(RUN, p->pixels - pixel),
                      (uint8_t *)j->y + start + pixel * p->planes, &seen);
        invalid |= total(seen.invalid >= 0x7f800000) != 0; /* infinity or NaN */
        excess += total(seen.excess);
    }
    __atomic_add_fetch(&tally->excess, excess, __ATOMIC_RELAXED);
    __atomic_or_fetch(&tally->invalid, invalid, __ATOMIC_RELAXED);
}

/* An output with no function: code * scale + bias. */
typedef struct {
    int32_t pixels, channels, channels_first, type;
    const double *scale, *bias;
} output_params;

VQ_KERNEL void decode(const output_params *p, const void *codes, ptrdiff_t samples, float *y)
{
    const ptrdiff_t pixels = p->pixels, channels = p->channels;
    const ptrdiff_t across = p->channels_first ? pixels : 1,
                    down = p->channels_first ? 1 : channels;
    for (ptrdiff_t at = 0; samples > 0; samples--, y += pixels * channels) {
        for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) {
            for (ptrdiff_t c = 0; c < channels; c++, at++) {
                const double scaled = (double)vq_get(codes, p->type, at) * p->scale[c];
                y[pixel * down + c * across] = (float)(scaled + p->bias[c]);
            }
        }
    }
}

#endif
