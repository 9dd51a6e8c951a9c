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
    const float *factors;   /* [plane][2]: see encode_quickly */
    int32_t early_steps;    /* those that the factors do not stand for */
} input_params;

/* What a call has seen of one input. */
typedef struct {
    const input_params *params;
    int64_t clipped;
    int invalid;
} input_tally;

typedef float fvec __attribute__((vector_size(4 * LANES)));

typedef struct {
    vec clipped, invalid;
} lane_tally;

VQ_INLINE void take_steps(const input_params *p, int32_t plane, int32_t steps, fvec *v,
                          const int vectors)
{
    for (int32_t i = 0; i < steps; i++) {
        const float constant = p->constants[plane * p->steps + i];
        if (p->operations[i] == VQ_INPUT_DIV) {
            UNROLL for (int k = 0; k < vectors; k++) v[k] /= constant;
        } else if (p->operations[i] == VQ_INPUT_MUL) {
            UNROLL for (int k = 0; k < vectors; k++) v[k] *= constant;
        } else {
            UNROLL for (int k = 0; k < vectors; k++) v[k] += constant;
        }
    }
}

/* The next `vectors` (1 or 4) vectors, of `n` values each. */
VQ_INLINE void encode_vectors(const input_params *p, int32_t plane, const float *x, uint8_t *codes,
                              lane_tally *seen, const int vectors, int32_t n)
{
    /* Adding this rounds to an integer, ties to even, and leaves it in the lowest bits. A sum too
     * large or too small for that has bits beyond the clamp. */
    const fvec rounder = (fvec){0} + 0x1.8p23f;
    const vec lo = (vec)rounder + p->lo, hi = (vec)rounder + p->hi;
    static const int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const vec present = load(numbers) < n;
    fvec v[4];
    UNROLL for (int k = 0; k < vectors; k++)
    {
        const vec bits = load_as(x + k * LANES, VQ_I32, n);
        seen->invalid = larger(seen->invalid, bits & INT32_MAX);
        v[k] = (fvec)bits;
    }
    take_steps(p, plane, p->steps, v, vectors);
    UNROLL for (int k = 0; k < vectors; k++)
    {
        const vec rounded = (vec)(v[k] + rounder), code = smaller(larger(rounded, lo), hi);
        seen->clipped -= (code != rounded) & present;
        store_as(codes + k * LANES, VQ_U8, n, code);
    }
}

#if LANES == 16
/* Two vectors times a factor, rounded and saturated to 16 bits. */
VQ_INLINE native rounded_words(const fvec *v, float factor)
{
    return _mm512_packs_epi32(_mm512_cvtps_epi32(v[0] * factor), _mm512_cvtps_epi32(v[1] * factor));
}

/* Encode without the last division, and in 16 bits. Returns how many values it was sure of.
 *
 * The quotient lies between the products with the two floats next to the reciprocal, so it rounds
 * as they do if they agree. NaN and infinity give INT16_MIN, which is made to disagree. */
VQ_INLINE int32_t encode_quickly(const input_params *p, int32_t plane, const float *x,
                                 int32_t count, uint8_t *codes, lane_tally *seen)
{
    const float below = p->factors[2 * plane], above = p->factors[2 * plane + 1];
    const native lo = _mm512_set1_epi16((short)p->lo), hi = _mm512_set1_epi16((short)p->hi);
    native clipped = {0};
    int32_t at = 0;
    for (; at + 4 * LANES <= count; at += 4 * LANES) {
        fvec v[4];
        native words[2], code[2], doubt = {0};
        UNROLL for (int k = 0; k < 4; k++) v[k] = (fvec)load(x + at + k * LANES);
        take_steps(p, plane, p->early_steps, v, 4);
        UNROLL for (int k = 0; k < 2; k++) {
            words[k] = rounded_words(v + 2 * k, below);
            doubt |= _mm512_max_epi16(words[k], _mm512_set1_epi16(INT16_MIN + 1)) ^
                     rounded_words(v + 2 * k, above);
        }
        if (_mm512_test_epi32_mask(doubt, doubt)) break;
        UNROLL for (int k = 0; k < 2; k++) {
            code[k] = _mm512_min_epi16(_mm512_max_epi16(words[k], lo), hi);
            clipped = _mm512_mask_add_epi16(clipped, _mm512_cmpneq_epi16_mask(code[k], words[k]),
                                            clipped, _mm512_set1_epi16(1));
        }
        store(codes + at, (vec)transposed(p->lo < 0 ? _mm512_packs_epi16(code[0], code[1])
                                                    : _mm512_packus_epi16(code[0], code[1])));
    }
    seen->clipped = dot2(seen->clipped, (vec)clipped, splat(0x10001));
    return at;
}
#else
#define encode_quickly(p, plane, x, count, codes, seen) 0
#endif

VQ_INLINE void encode_run(const input_params *params, int32_t plane, const float *x, int32_t count,
                          uint8_t *codes, lane_tally *tally)
{
    const input_params p = *params;
    lane_tally seen = *tally;
    int32_t at = encode_quickly(&p, plane, x, count, codes, &seen);
    for (; at + 4 * LANES <= count; at += 4 * LANES)
        encode_vectors(&p, plane, x + at, codes + at, &seen, 4, LANES);
    for (; at < count; at += LANES)
        encode_vectors(&p, plane, x + at, codes + at, &seen, 1, vq_min(LANES, count - at));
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
    /* With one plane, all samples are as one. */
    const int joined = !p->general && p->planes == 1;
    const ptrdiff_t pixels = joined ? j->samples * p->pixels : p->pixels, size = p->planes * pixels;
    const ptrdiff_t runs = p->general ? 1 : divide_up(pixels, RUN);
    const range units = share_of(part, joined ? runs : j->samples * runs, 1);
    int64_t clipped = 0;
    int invalid = 0;
    for (ptrdiff_t unit = units.first; unit < units.end; unit++) {
        const ptrdiff_t start = unit / runs * size, pixel = unit % runs * RUN;
        const float *x = (const float *)j->x[0] + start;
        if (p->general) {
            const int32_t count =
                vq_encode(p->general, x, j->y + start * bytes_of(p->general->type));
            invalid |= count < 0;
            clipped += count;
            continue;
        }
        lane_tally seen = {{0}, {0}};
        encode_pixels(p, x + pixel, (int32_t)least(RUN, pixels - pixel),
                      (uint8_t *)j->y + start + pixel * p->planes, &seen);
        invalid |= total(seen.invalid >= 0x7f800000) != 0; /* infinity or NaN */
        clipped += total(seen.clipped);
    }
    __atomic_add_fetch(&tally->clipped, clipped, __ATOMIC_RELAXED);
    __atomic_or_fetch(&tally->invalid, invalid, __ATOMIC_RELAXED);
}

/* Whether over a quarter of the non-zero values were clipped. It seldom has to read far. */
VQ_KERNEL int is_mostly_clipped(const input_tally *tally, const float *x, ptrdiff_t samples)
{
    const ptrdiff_t size = samples * tally->params->planes * tally->params->pixels;
    int64_t excess = 4 * tally->clipped;
    for (ptrdiff_t at = 0; excess > 0 && at < size;) {
        int32_t nonzero = 0;
        for (const ptrdiff_t end = least(size, at + RUN); at < end; at++) nonzero += x[at] != 0.0f;
        excess -= nonzero;
    }
    return excess > 0;
}

/* An output with no function: code * scale + bias. */
typedef struct {
    int32_t pixels, channels, channels_first, type;
    const double *scale, *bias;
} output_params;

VQ_INLINE void decode_as(const output_params p, const int32_t type, const void *codes,
                         ptrdiff_t samples, ptrdiff_t across, ptrdiff_t down, float *restrict y)
{
    const ptrdiff_t pixels = p.pixels, channels = p.channels;
    for (ptrdiff_t at = 0; samples > 0; samples--, y += pixels * channels) {
        for (ptrdiff_t pixel = 0; pixel < pixels; pixel++, at += channels) {
            for (ptrdiff_t c = 0; c < channels; c++) {
                const double code = type == VQ_I32 ? (double)((const int32_t *)codes)[at + c]
                                                   : (double)vq_get(codes, type, at + c);
                y[pixel * down + c * across] = (float)(code * p.scale[c] + p.bias[c]);
            }
        }
    }
}

/* A classifier's sums have a loop of their own, which the compiler can vectorize. */
VQ_KERNEL void decode(const output_params *p, const void *codes, ptrdiff_t samples, float *y)
{
    if (p->channels_first && p->pixels > 1) decode_as(*p, p->type, codes, samples, p->pixels, 1, y);
    else if (p->type == VQ_I32) decode_as(*p, VQ_I32, codes, samples, 1, p->channels, y);
    else decode_as(*p, p->type, codes, samples, 1, p->channels, y);
}

int32_t vq_certain_softmax(const vq_decode_params *p, const char *codes, int64_t samples, float *y);

/* A Softmax over the whole of each sample, whose final steps each rise or fall throughout.
 *
 * numpy's exp and log may differ from libm's in their last bits. So this takes both ends of a far
 * wider interval through the steps, and returns 0 unless they always give the same float. */
int32_t vq_certain_softmax(const vq_decode_params *p, const char *codes, int64_t samples, float *y)
{
    const int32_t n = p->classes;
    const double doubt = (n + 1000) * 0x1p-50;
    double v[n];
    for (; samples > 0; samples--, codes += n * bytes_of(p->type), y += n) {
        double top = -HUGE_VAL, sum = 0;
        for (int32_t i = 0; i < n; i++) top = fmax(top, v[i] = vq_real(p, codes, i));
        for (int32_t i = 0; i < n; i++) sum += v[i] = exp(v[i] - top);
        for (int32_t i = 0; i < n; i++) {
            const double share = v[i] / sum, error = share * doubt + 0x1p-1000;
            const double bounds[2] = {fmax(share - error, 0), share + error};
            float ends[2];
            for (int end = 0; end < 2; end++) {
                ends[end] = (float)vq_double_steps(p->final_steps, p->final_step_count,
                                                   p->final_constants, 0, bounds[end]);
            }
            if (!(ends[0] == ends[1]) || memcmp(ends, ends + 1, sizeof *ends)) return 0;
            y[i] = ends[0];
        }
    }
    return 1;
}

#endif
