/* Copies, sums, products and pools of inputs of at most 8 bits, with results of at most 32. They
 * take the parameters of the plain kernels in vq_layers.h, and fall back on those. */
#ifndef VQ_LAYERS_FAST_H
#define VQ_LAYERS_FAST_H

#include "vq_finish.h"
#include "vq_gather.h"
#include "vq_layers.h"

#define VQ_RUN 32 /* channels at a time */

#define VQ_SPARE_BYTES (2 * VQ_RUN + 4)

/* An input, and room for some of its values as unsigned bytes. */
typedef struct {
    const uint8_t *x;
    int32_t type, size;
    vq_word spare[VQ_SPARE_BYTES / 4];
} vq_source;

/* Runs of unsigned bytes, `step` apart. Each may be read on to a multiple of four. */
typedef struct {
    const uint8_t *bytes;
    int32_t step;
} vq_runs;

VQ_KERNEL void vq_fetch_run(uint8_t *to, const vq_source *from, int32_t at, int32_t n)
{
    const uint32_t flip = vq_each_byte(vq_sign_bit(from->type));
    if (!vq_is_packed(from->type)) vq_move(to, from->x + at, n, flip);
    else VQ_WITH_BITS(from->type, vq_unpack_run, to, from->x, (uint32_t)at, (uint32_t)n, flip);
}

/* Whether the run of `n` values from `at` on, and any before it, can be read where it is. */
VQ_INLINE int vq_is_ready(const vq_source *from, int32_t at, int32_t n)
{
    return from->type == VQ_U8 && at + ((n + 3) & ~3) <= from->size;
}

/* `count` runs of `n` values, `step` apart from `at` on: two, or four of at most VQ_RUN / 2. */
VQ_INLINE vq_runs vq_runs_of(vq_source *from, int32_t at, int32_t n, int32_t count, int32_t step)
{
    uint8_t *const spare = (uint8_t *)from->spare;
    if (vq_is_ready(from, at + (count - 1) * step, n)) return (vq_runs){from->x + at, step};
    if (step == n) vq_fetch_run(spare, from, at, count * n);
    else
        for (int32_t k = 0; k < count; k++) vq_fetch_run(spare + k * n, from, at + k * step, n);
    return (vq_runs){spare, n};
}

VQ_INLINE int32_t vq_runs_at_once(int32_t n) { return n > VQ_RUN / 2 ? 2 : 4; }

/* Visit the output in runs of channels, and each run in blocks of pixels that fill `sums`. */
#define VQ_EACH_RUN_OF_CHANNELS(p, s) \
    for (s.c = 0; (s.n = vq_min(VQ_RUN, (p)->channels - s.c)) > 0; s.c += s.n)
#define VQ_EACH_BLOCK(p, s)                                                                     \
    s.stride = s.n > VQ_RUN / 2 ? VQ_RUN : VQ_RUN / 2;                                          \
    for (int32_t pixel = 0; (s.pixels = vq_min(vq_runs_at_once(s.n), (p)->pixels - pixel)) > 0; \
         pixel += s.pixels)

#define VQ_BLOCK_OF(from, p, s) \
    vq_runs_of(from, (p)->channels *pixel + s.c, s.n, s.pixels, (p)->channels)

VQ_INLINE vq_sums vq_sums_from(vq_word *sums, uint32_t base)
{
    const vq_sums s = {sums, 0, 0, 0, 0, 1, {base, base, base, base}};
    return s;
}

VQ_KERNEL void vq_copy_bytes(const vq_copy_params *p, const void *x, void *y, vq_ending ending)
{
    vq_word sums[2 * VQ_RUN];
    vq_source from = {(const uint8_t *)x, p->x_type, p->pixels * p->channels, {0}};
    vq_sums s = vq_sums_from(sums, 0u - vq_sign_bit(p->x_type));
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        const int32_t n = s.n;
        VQ_EACH_BLOCK (p, s) {
            const vq_runs runs = VQ_BLOCK_OF(&from, p, s);
            for (int32_t k = 0; k < s.pixels; k++) {
                const uint8_t *u = runs.bytes + k * runs.step;
                vq_word *to = sums + k * s.stride;
                VQ_EACH_LANE (i, n) vq_store(to + i, vq_load_bytes(u + i));
            }
            vq_finish(&p->output, ending, &s, y, pixel * p->y_channels + s.c, p->y_channels);
        }
    }
}

VQ_KERNEL void vq_add_bytes(const vq_add_params *p, const void *a, const void *b, void *y,
                            vq_ending ending)
{
    vq_word sums[2 * VQ_RUN], factors[3][VQ_RUN] = {{0}};
    vq_source as = {(const uint8_t *)a, p->a_type, p->pixels * p->channels, {0}};
    vq_source bs = {(const uint8_t *)b, p->b_type, p->pixels * p->channels, {0}};
    vq_sums s = vq_sums_from(sums, 0);
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        const int32_t n = s.n;
        for (int32_t i = 0; i < n; i++) {
            const uint32_t left = (uint32_t)vq_get(p->left.data, p->left.type, s.c + i);
            const uint32_t right = (uint32_t)vq_get(p->right.data, p->right.type, s.c + i);
            factors[0][i] = left, factors[1][i] = right;
            factors[2][i] = 0u - left * vq_sign_bit(p->a_type) - right * vq_sign_bit(p->b_type);
        }
        VQ_EACH_BLOCK (p, s) {
            const vq_runs us = VQ_BLOCK_OF(&as, p, s), vs = VQ_BLOCK_OF(&bs, p, s);
            for (int32_t k = 0; k < s.pixels; k++) {
                const uint8_t *u = us.bytes + k * us.step, *v = vs.bytes + k * vs.step;
                vq_word *to = sums + k * s.stride;
                VQ_EACH_LANE (i, n) {
                    const vq_lanes first = vq_load_bytes(u + i) * vq_load(factors[0] + i);
                    const vq_lanes second = vq_load_bytes(v + i) * vq_load(factors[1] + i);
                    vq_store(to + i, vq_load(factors[2] + i) + first + second);
                }
            }
            vq_finish(&p->output, ending, &s, y, pixel * p->channels + s.c, p->channels);
        }
    }
}

VQ_KERNEL void vq_mul_bytes(const vq_mul_params *p, const void *a, const void *b, void *y,
                            vq_ending ending)
{
    const uint32_t a_zero = vq_sign_bit(p->a_type), b_zero = vq_sign_bit(p->b_type);
    vq_word sums[2 * VQ_RUN];
    vq_source as = {(const uint8_t *)a, p->a_type, p->pixels * p->channels, {0}};
    vq_source bs = {(const uint8_t *)b, p->b_type, p->pixels * p->channels, {0}};
    vq_sums s = vq_sums_from(sums, 0);
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        const int32_t n = s.n;
        VQ_EACH_BLOCK (p, s) {
            const vq_runs us = VQ_BLOCK_OF(&as, p, s), vs = VQ_BLOCK_OF(&bs, p, s);
            for (int32_t k = 0; k < s.pixels; k++) {
                const uint8_t *u = us.bytes + k * us.step, *v = vs.bytes + k * vs.step;
                vq_word *to = sums + k * s.stride;
                VQ_EACH_LANE (i, n)
                    vq_store(to + i,
                             (vq_load_bytes(u + i) - a_zero) * (vq_load_bytes(v + i) - b_zero));
            }
            vq_finish(&p->output, ending, &s, y, pixel * p->channels + s.c, p->channels);
        }
    }
}

/* Take `count` more runs into the `n` maxima or sums. `maximum` is a constant. */
VQ_INLINE void vq_pool_runs(vq_word *restrict to, int32_t n, vq_runs runs, int32_t count,
                            int maximum)
{
    const vq_word *const end = to + n;
    do {
        const uint8_t *u = runs.bytes;
        vq_lanes v[4 / VQ_LANES];
        VQ_UNROLL
        for (int32_t i = 0; i < 4 / VQ_LANES; i++) v[i] = vq_load(to + i * VQ_LANES);
        for (int32_t left = count;; u += runs.step) {
            VQ_UNROLL
            for (int32_t i = 0; i < 4 / VQ_LANES; i++) {
                const vq_lanes tap = vq_load_bytes(u + i * VQ_LANES);
                v[i] = maximum ? vq_larger(v[i], tap) : v[i] + tap;
            }
            if (!--left) break;
        }
        VQ_UNROLL
        for (int32_t i = 0; i < 4 / VQ_LANES; i++) vq_store(to + i * VQ_LANES, v[i]);
        runs.bytes += 4;
    } while ((to += 4) < end);
}

/* One window's maxima or sums, of the `n` channels from `c` on as unsigned bytes. */
VQ_INLINE void vq_pool_window(const vq_pool_params *p, vq_source *from, int32_t top, int32_t left,
                              int32_t c, int32_t n, vq_word *restrict to)
{
    const vq_window *w = &p->window;
    const vq_span rows = vq_inside(top, w->kernel_h, w->dilation_h, w->height);
    const vq_span columns = vq_inside(left, w->kernel_w, w->dilation_w, w->width);
    const int32_t outside = w->kernel_h * w->kernel_w - rows.count * columns.count;
    const uint32_t padding = (uint32_t)w->pad_value + vq_sign_bit(p->x_type);
    const vq_lanes first = vq_splat(padding * (uint32_t)(p->maximum ? outside > 0 : outside));
    const int32_t step = w->dilation_w * w->channels;
    VQ_EACH_LANE (i, n) vq_store(to + i, first);
    left += columns.first * w->dilation_w;
    for (int32_t r = rows.first; r < rows.first + rows.count; r++) {
        int32_t at = ((top + r * w->dilation_h) * w->width + left) * w->channels + c;
        const int ready = vq_is_ready(from, at + (columns.count - 1) * step, n);
        for (int32_t rest = columns.count, count; rest > 0; rest -= count, at += count * step) {
            count = ready ? rest : vq_min(rest, vq_runs_at_once(n));
            const vq_runs runs = vq_runs_of(from, at, n, count, step);
            if (p->maximum) vq_pool_runs(to, n, runs, count, 1);
            else vq_pool_runs(to, n, runs, count, 0);
        }
    }
}

VQ_KERNEL void vq_pool_bytes(const vq_pool_params *p, const void *x, void *y, vq_ending ending)
{
    const vq_window *w = &p->window;
    const int32_t terms = p->maximum ? 1 : w->kernel_h * w->kernel_w;
    vq_word sums[2 * VQ_RUN];
    vq_source from = {(const uint8_t *)x, p->x_type, w->height * w->width * w->channels, {0}};
    vq_sums s = vq_sums_from(sums, 0u - (uint32_t)terms * vq_sign_bit(p->x_type));
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        int32_t top = -w->pad_top, column = 0;
        VQ_EACH_BLOCK (p, s) {
            for (int32_t k = 0; k < s.pixels; k++) {
                const int32_t left = column * w->stride_w - w->pad_left;
                vq_pool_window(p, &from, top, left, s.c, s.n, sums + k * s.stride);
                if (++column == p->y_width) column = 0, top += w->stride_h;
            }
            vq_finish(&p->output, ending, &s, y, pixel * p->channels + s.c, p->channels);
        }
    }
}

#define VQ_FAST(kernel, p, ...)                                                     \
    (vq_may_be_fast() ? kernel##_bytes(p, __VA_ARGS__, vq_ending_for(&(p)->output)) \
                      : kernel(p, __VA_ARGS__))
#define vq_fast_copy(...) VQ_FAST(vq_copy, __VA_ARGS__)
#define vq_fast_add(...) VQ_FAST(vq_add, __VA_ARGS__)
#define vq_fast_mul(...) VQ_FAST(vq_mul, __VA_ARGS__)
#define vq_fast_pool(...) VQ_FAST(vq_pool, __VA_ARGS__)

#endif
