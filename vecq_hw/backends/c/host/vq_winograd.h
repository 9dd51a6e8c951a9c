/* A 3 x 3 convolution by Winograd's F(4 x 4, 3 x 3), in exact integers.
 *
 * A patch of 6 x 6 inputs gives 4 x 4 outputs from 36 products per channel in place of 144. The
 * transformed inputs and weights need 16 bits, which halves the rate of a multiply, so the gain is
 * two. The loader scales the weights' transform to integers, which makes each result 576 = 9 * 64
 * times too large. Sums wrap at 32 bits; there a division by 9 is a product, so the result is exact
 * if it fits 26 bits.
 */
#ifndef VQ_WINOGRAD_H
#define VQ_WINOGRAD_H

#include "vq_gemm.h"

#define PATCHES 24 /* the most that meet the weights in a row */
#define POINTS 36
#define CENTRE 7 /* the point that adds to every output once, and so takes the bias */
#define INVERSE_OF_9 0x38e38e39
#define SIDE_BY_SIDE 4 /* patches that go through the chain together */

typedef struct {
    chain chain;
    image x; /* padded to whole patches */
    int32_t y_height, y_width;
    int32_t down, across;   /* patches in a sample */
    int32_t depth;          /* input channels, rounded up to whole vectors of 16 bits */
    int32_t steps;          /* pairs of input channels */
    int32_t splits_strips;  /* 1 if threads had better share out the weights than the input */
    const int32_t *offsets; /* 0, 4, 8 and so on */
    /* In 16 bits, [strip][point][steps][channel][2], where a strip has 32 or 64 channels.
     * In 8 bits they are not yet transformed: [sheet][steps][tap][WIDEST][2]. */
    coded_weights weights;
    const int32_t *bias; /* 576 * zero * sum(weights) */
} winograd_params;

/* A line more than they need keeps the points of one patch out of one cache set. */
#define INPUT_POINT_BYTES(p) (2 * PATCHES * (ptrdiff_t)(p)->depth + 64)
#define SUM_POINT (PATCHES * STRIP + 16)

VQ_INLINE vec16 load_widened(const uint8_t *from)
{
#if LANES == 16
    return (vec16)_mm512_cvtepu8_epi16(_mm256_loadu_si256((const void *)from));
#elif LANES == 8
    return (vec16)_mm256_cvtepu8_epi16(_mm_loadu_si128((const void *)from));
#else
    typedef uint8_t bytes __attribute__((vector_size(2 * LANES)));
    bytes v;
    memcpy(&v, from, sizeof v);
    return __builtin_convertvector(v, vec16);
#endif
}

/* Six inputs to six points. No value grows more than tenfold. */
VQ_INLINE void spread(vec16 *d)
{
    const vec16 a = d[4] - d[2], b = d[3] - d[1], c = d[4] - d[2] * 4, e = d[3] - d[1] * 4;
    d[0] = (d[0] - d[2]) * 4 + a;
    d[5] = d[5] - d[3] - b * 4;
    d[1] = c + e, d[2] = c - e, d[3] = a + b + b, d[4] = a - b - b;
}

/* Six points to four outputs. The loader has put the other factors into the weights. */
VQ_INLINE void collect(uvec *m)
{
    const uvec s = m[1] + m[2], d = m[1] - m[2], t = m[3] + m[4], e = m[3] - m[4];
    m[0] += s + t;
    m[1] = d + e + e, m[2] = s + (t << 2), m[3] = d + ((e + m[5]) << 3);
}

VQ_KERNEL void spread_patch(const winograd_params *p, const uint8_t *corner, uint8_t *to)
{
    const ptrdiff_t pixel = p->x.channels, line = pixel * p->x.padded_width;
    const ptrdiff_t point = INPUT_POINT_BYTES(p);
    for (ptrdiff_t c = 0; c < pixel; c += 2 * LANES) {
        vec16 lines[6][6], d[6];
        for (int i = 0; i < 6; i++) {
            UNROLL for (int k = 0; k < 6; k++)
                d[k] = load_widened(corner + i * line + k * pixel + c);
            spread(d);
            UNROLL for (int k = 0; k < 6; k++) lines[k][i] = d[k];
        }
        for (int k = 0; k < 6; k++) {
            UNROLL for (int i = 0; i < 6; i++) d[i] = lines[k][i];
            spread(d);
            UNROLL for (int i = 0; i < 6; i++) store(to + (6 * i + k) * point + 2 * c, (vec)d[i]);
        }
    }
}

/* The outputs go to four lines of four pixels, each of `width` channels. */
VQ_KERNEL void collect_patch(const int32_t *sums, ptrdiff_t width, int32_t *to)
{
    for (ptrdiff_t c = 0; c < width; c += LANES) {
        uvec lines[4][6], m[6];
        UNROLL for (int k = 0; k < 6; k++) {
            UNROLL for (int i = 0; i < 6; i++)
                m[i] = (uvec)load(sums + (6 * i + k) * SUM_POINT + c);
            collect(m);
            UNROLL for (int i = 0; i < 4; i++) lines[i][k] = m[i];
        }
        UNROLL for (int i = 0; i < 4; i++) {
            collect(lines[i]);
            UNROLL for (int k = 0; k < 4; k++)
                store(to + (i * 4 * SIDE_BY_SIDE + k) * width + c,
                      (vec)(lines[i][k] * INVERSE_OF_9) >> 6);
        }
    }
}

typedef struct {
    ptrdiff_t sample;
    int32_t line, pixel; /* of its first output */
} patch;

VQ_INLINE patch patch_at(const winograd_params *p, ptrdiff_t number)
{
    const ptrdiff_t row = number / p->across;
    return (patch){row / p->down, (int32_t)(row % p->down) * 4, (int32_t)(number % p->across) * 4};
}

VQ_INLINE ptrdiff_t patch_corner(const winograd_params *p, ptrdiff_t number)
{
    const patch at = patch_at(p, number);
    return ((at.sample * p->x.padded_height + at.line) * p->x.padded_width + at.pixel) *
           p->x.channels;
}

/* The sums of `count` patches for the strip that starts at `channel`, point by point. */
VQ_INLINE void multiply_points(const winograd_params *p, const uint8_t *inputs, int32_t count,
                               int32_t channel, int32_t width, int32_t *sums)
{
    const uint8_t *a[PATCHES];
    product m = {.a = a, .offsets = p->offsets, .rows = count, .width = width, .steps = p->steps};
    m.b = p->weights.stored + (ptrdiff_t)channel * POINTS * 4 * p->steps;
    for (int32_t point = 0; point < POINTS; point++, inputs += INPUT_POINT_BYTES(p)) {
        const int8_t *next = m.b + (ptrdiff_t)4 * p->steps * width;
        for (ptrdiff_t i = 0; i < count; i++) a[i] = inputs + 2 * i * p->depth;
        m.first = point == CENTRE ? p->bias + channel : no_bias;
        m.sums = sums + point * SUM_POINT;
        m.ahead = (uintptr_t)next + 4096;
        multiply_words(&m);
        m.b = next;
    }
}

#if LANES == 16
typedef int8_t tap_bytes __attribute__((vector_size(32), may_alias));

/* Three taps to one of the six points, short of its factor. */
#define POINT_OF(name, type)                                 \
    VQ_INLINE type name(const int i, type a, type b, type c) \
    {                                                        \
        if (i == 0) return a;                                \
        if (i == 5) return c;                                \
        if (i == 1) return a + c + b;                        \
        if (i == 2) return a + c - b;                        \
        a += c + c + (c + c);                                \
        if (i == 3) return a + (b + b);                      \
        return a - (b + b);                                  \
    }
POINT_OF(point_of_bytes, tap_bytes)
POINT_OF(point_of_words, vec16)

/* One line of points for four patches and 16 channels, from weights that are transformed on the
 * way. They take an eighth of the memory, and on some processors the transform runs beside the
 * multiplies. */
VQ_INLINE void multiply_line(const winograd_params *p, const uint8_t *inputs, const tap_bytes *taps,
                             int32_t *sums, ptrdiff_t width, uintptr_t *fetched, const int line)
{
    static const int32_t factors[6] = {6, -4, -4, 1, 1, 3};
    const ptrdiff_t point = INPUT_POINT_BYTES(p), row = 2 * (ptrdiff_t)p->depth;
    uintptr_t ahead = *fetched;
    vec sum[24];
    UNROLL for (int i = 0; i < 24; i++) sum[i] = splat(0);
    inputs += 6 * line * point;
    for (const tap_bytes *end = taps + 9 * p->steps; taps < end; taps += 9, inputs += 4) {
        vec16 g[3];
        __builtin_prefetch((const void *)(ahead += 56), 0, 2);
        UNROLL for (int k = 0; k < 3; k++) {
            const tap_bytes bytes = point_of_bytes(line, taps[k], taps[3 + k], taps[6 + k]);
            g[k] = (vec16)_mm512_cvtepi8_epi16((__m256i)bytes);
        }
        UNROLL for (int k = 0; k < 6; k++) {
            const vec weights = (vec)point_of_words(k, g[0], g[1], g[2]);
            UNROLL for (int r = 0; r < 4; r++) {
                const vq_word *x = (const void *)(inputs + k * point + r * row);
                __asm__("vpdpwssd %2%{1to16%}, %1, %0"
                        : "+v"(sum[4 * k + r])
                        : "v"(weights), "m"(*x));
            }
        }
    }
    *fetched = ahead;
    UNROLL for (int i = 0; i < 24; i++) {
        const vec scaled = times(sum[i], splat(factors[line] * factors[i / 4]));
        store(sums + (6 * line + i / 4) * SUM_POINT + i % 4 * width, scaled);
    }
}

VQ_KERNEL void multiply_taps(const winograd_params *p, const uint8_t *inputs, int32_t count,
                             int32_t channel, int32_t width, int32_t *sums)
{
    const ptrdiff_t sheet = 9 * (ptrdiff_t)p->steps;
    const tap_bytes *taps = (const tap_bytes *)p->weights.stored + channel / WIDEST * sheet;
    for (int32_t c = 0; c < width; c += WIDEST, taps += sheet) {
        uintptr_t ahead = (uintptr_t)(taps + sheet);
        for (ptrdiff_t row = 0; row < count; row += 4) {
            int32_t *to = sums + row * width + c;
            UNROLL for (int line = 0; line < 6; line++)
                multiply_line(p, inputs + 2 * row * p->depth, taps, to, width, &ahead, line);
            for (int32_t r = 0; r < 4; r++, to += width)
                store(to + CENTRE * SUM_POINT,
                      plus(load(to + CENTRE * SUM_POINT), load(p->bias + channel + c)));
        }
    }
}
#else
#define multiply_taps(p, inputs, count, channel, width, sums) (void)0
#endif

/* The transformed `patches` times the strip that starts at `channel`. */
VQ_KERNEL void run_patches(const job *j, range patches, const uint8_t *inputs, int32_t channel,
                           int32_t *sums)
{
    const winograd_params *p = j->params;
    const int32_t count = (int32_t)(patches.end - patches.first);
    const int32_t columns = vq_min(STRIP, p->chain.width - channel), width = padded(columns);
    if (p->weights.bits == 8) multiply_taps(p, inputs, count, channel, width, sums);
    else multiply_points(p, inputs, count, channel, width, sums);
    ALIGNED int32_t values[4 * 4 * SIDE_BY_SIDE * STRIP];
    for (int32_t done = 0, n; done < count; done += n) {
        const patch at = patch_at(p, patches.first + done);
        const int32_t lines = vq_min(4, p->y_height - at.line);
        n = vq_min(vq_min(SIDE_BY_SIDE, count - done), p->across - at.pixel / 4);
        for (int32_t i = 0; i < n; i++)
            collect_patch(sums + (done + i) * width, width, values + 4 * i * width);
        for (int32_t i = 0; i < lines; i++) {
            const ptrdiff_t row = (at.sample * p->y_height + at.line + i) * p->y_width + at.pixel;
            finish(j, &(tile){row, vq_min(4 * n, p->y_width - at.pixel), channel, columns,
                              values + i * 4 * SIDE_BY_SIDE * width});
        }
    }
}

/* The scratch holds the sums, the transformed inputs, and the padded plane. */
VQ_KERNEL void run_winograd(const job *j, portion part)
{
    const winograd_params *p = j->params;
    const ptrdiff_t total = j->samples * p->down * p->across, outputs = p->chain.width;
    const int by_strips = p->splits_strips && divide_up(outputs, STRIP) >= part.count;
    const range patches = by_strips ? (range){0, total} : share_of(part, total, 2);
    const range columns = by_strips ? share_of(part, outputs, STRIP) : (range){0, outputs};
    uint8_t *inputs = part.scratch + 4 * POINTS * SUM_POINT;
    uint8_t *plane = inputs + POINTS * INPUT_POINT_BYTES(p);
    if (patches.first == patches.end) return;
    const ptrdiff_t span = (5 * (ptrdiff_t)p->x.padded_width + 6) * p->x.channels;
    const range needed = {patch_corner(p, patches.first), patch_corner(p, patches.end - 1) + span};
    fill_plane(&p->x, j->x[0], 0, needed, plane);
    const ptrdiff_t count = patches.end - patches.first;
    for (portion turn = {0, divide_up(count, PATCHES), NULL}; turn.number < turn.count;
         turn.number++) {
        range some = share_of(turn, count, p->weights.bits == 8 ? 4 : 6);
        some.first += patches.first, some.end += patches.first;
        for (ptrdiff_t i = some.first; i < some.end; i++)
            spread_patch(p, plane + patch_corner(p, i), inputs + 2 * (i - some.first) * p->depth);
        for (ptrdiff_t channel = columns.first; channel < columns.end; channel += STRIP)
            run_patches(j, some, inputs, (int32_t)channel, (int32_t *)part.scratch);
    }
}

#endif
