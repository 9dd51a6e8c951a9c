/* Copies, sums, products and pools of inputs of at most 8 bits, with results of at most 32. They
 * take the parameters of the plain kernels in vq_layers.h, and fall back on those. */
#ifndef VQ_LAYERS_FAST_H
#define VQ_LAYERS_FAST_H

#include "vq_finish.h"
#include "vq_gather.h"
#include "vq_layers.h"

#define VQ_RUN 32 /* channels at a time */

VQ_KERNEL void vq_fetch_run(vq_word *to, const void *x, int32_t type, int32_t at, int32_t n)
{
    vq_store(to + ((n - 1) >> 2 & -VQ_LANES), vq_splat(0));
    if (vq_is_packed(type)) vq_unpack((uint8_t *)to, (const uint8_t *)x, type, at, n);
    else vq_move((uint8_t *)to, (const uint8_t *)x + at, n, vq_each_byte(vq_sign_bit(type)));
}

/* The `n` values from x[at] on as unsigned bytes, with some after them up to a multiple of four.
 * They are copied to `spare` if need be. */
VQ_INLINE const uint8_t *vq_run_of(const void *x, int32_t type, int32_t at, int32_t n,
                                   vq_word *spare)
{
    if (type == VQ_U8 && !(n & 3)) return (const uint8_t *)x + at;
    vq_fetch_run(spare, x, type, at, n);
    return (const uint8_t *)spare;
}

/* Visit the output in runs of channels, and each run in blocks of pixels that fill `sums`. */
#define VQ_EACH_RUN_OF_CHANNELS(p, s) \
    for (s.c = 0; (s.n = vq_min(VQ_RUN, (p)->channels - s.c)) > 0; s.c += s.n)
#define VQ_EACH_BLOCK(p, s)                                                      \
    s.stride = s.n > VQ_RUN / 2 ? VQ_RUN : VQ_RUN / 2;                           \
    for (int32_t pixel = 0;                                                      \
         (s.pixels = vq_min(s.n > VQ_RUN / 2 ? 2 : 4, (p)->pixels - pixel)) > 0; \
         pixel += s.pixels)

VQ_INLINE vq_sums vq_sums_from(vq_word *sums, uint32_t base)
{
    const vq_sums s = {sums, 0, 0, 0, 0, 1, {base, base, base, base}};
    return s;
}

VQ_KERNEL void vq_copy_bytes(const vq_copy_params *p, const void *x, void *y, vq_stage *stage)
{
    vq_word sums[2 * VQ_RUN], spare[VQ_RUN / 4];
    vq_sums s = vq_sums_from(sums, 0u - vq_sign_bit(p->x_type));
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        const int32_t n = s.n;
        VQ_EACH_BLOCK (p, s) {
            for (int32_t k = 0; k < s.pixels; k++) {
                const uint8_t *u =
                    vq_run_of(x, p->x_type, (pixel + k) * p->channels + s.c, n, spare);
                vq_word *to = sums + k * s.stride;
                VQ_EACH_LANE (i, n) vq_store(to + i, vq_load_bytes(u + i));
            }
            vq_finish(&p->output, stage, &s, y, pixel * p->y_channels + s.c, p->y_channels);
        }
    }
}

VQ_KERNEL void vq_add_bytes(const vq_add_params *p, const void *a, const void *b, void *y,
                            vq_stage *stage)
{
    vq_word sums[2 * VQ_RUN], factors[3][VQ_RUN] = {{0}}, spare[2][VQ_RUN / 4];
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
            for (int32_t k = 0; k < s.pixels; k++) {
                const int32_t at = (pixel + k) * p->channels + s.c;
                const uint8_t *u = vq_run_of(a, p->a_type, at, n, spare[0]);
                const uint8_t *v = vq_run_of(b, p->b_type, at, n, spare[1]);
                vq_word *to = sums + k * s.stride;
                VQ_EACH_LANE (i, n) {
                    const vq_lanes first = vq_load_bytes(u + i) * vq_load(factors[0] + i);
                    const vq_lanes second = vq_load_bytes(v + i) * vq_load(factors[1] + i);
                    vq_store(to + i, vq_load(factors[2] + i) + first + second);
                }
            }
            vq_finish(&p->output, stage, &s, y, pixel * p->channels + s.c, p->channels);
        }
    }
}

VQ_KERNEL void vq_mul_bytes(const vq_mul_params *p, const void *a, const void *b, void *y,
                            vq_stage *stage)
{
    const uint32_t a_zero = vq_sign_bit(p->a_type), b_zero = vq_sign_bit(p->b_type);
    vq_word sums[2 * VQ_RUN], spare[2][VQ_RUN / 4];
    vq_sums s = vq_sums_from(sums, 0);
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        const int32_t n = s.n;
        VQ_EACH_BLOCK (p, s) {
            for (int32_t k = 0; k < s.pixels; k++) {
                const int32_t at = (pixel + k) * p->channels + s.c;
                const uint8_t *u = vq_run_of(a, p->a_type, at, n, spare[0]);
                const uint8_t *v = vq_run_of(b, p->b_type, at, n, spare[1]);
                vq_word *to = sums + k * s.stride;
                VQ_EACH_LANE (i, n)
                    vq_store(to + i,
                             (vq_load_bytes(u + i) - a_zero) * (vq_load_bytes(v + i) - b_zero));
            }
            vq_finish(&p->output, stage, &s, y, pixel * p->channels + s.c, p->channels);
        }
    }
}

/* One window's maxima or sums, of the `n` channels from `c` on as unsigned bytes. */
VQ_INLINE void vq_pool_window(const vq_pool_params *p, const void *x, int32_t top, int32_t left,
                              int32_t c, int32_t n, vq_word *restrict to)
{
    const vq_window *w = &p->window;
    const vq_span rows = vq_inside(top, w->kernel_h, w->dilation_h, w->height);
    const vq_span columns = vq_inside(left, w->kernel_w, w->dilation_w, w->width);
    const int32_t outside = w->kernel_h * w->kernel_w - rows.count * columns.count;
    const uint32_t padding = (uint32_t)w->pad_value + vq_sign_bit(p->x_type);
    const vq_lanes first = vq_splat(padding * (uint32_t)(p->maximum ? outside > 0 : outside));
    const int32_t step = w->dilation_w * w->channels;
    vq_word spare[VQ_RUN / 4];
    VQ_EACH_LANE (i, n) vq_store(to + i, first);
    left += columns.first * w->dilation_w;
    for (int32_t r = rows.first; r < rows.first + rows.count; r++) {
        int32_t at = ((top + r * w->dilation_h) * w->width + left) * w->channels + c;
        for (int32_t s = columns.count; s > 0; s--, at += step) {
            const uint8_t *u = vq_run_of(x, p->x_type, at, n, spare);
            if (p->maximum)
                VQ_EACH_LANE (i, n)
                    vq_store(to + i, vq_larger(vq_load(to + i), vq_load_bytes(u + i)));
            else
                VQ_EACH_LANE (i, n) vq_store(to + i, vq_load(to + i) + vq_load_bytes(u + i));
        }
    }
}

VQ_KERNEL void vq_pool_bytes(const vq_pool_params *p, const void *x, void *y, vq_stage *stage)
{
    const vq_window *w = &p->window;
    const int32_t terms = p->maximum ? 1 : w->kernel_h * w->kernel_w;
    vq_word sums[2 * VQ_RUN];
    vq_sums s = vq_sums_from(sums, 0u - (uint32_t)terms * vq_sign_bit(p->x_type));
    VQ_EACH_RUN_OF_CHANNELS (p, s) {
        int32_t top = -w->pad_top, column = 0;
        VQ_EACH_BLOCK (p, s) {
            for (int32_t k = 0; k < s.pixels; k++) {
                const int32_t left = column * w->stride_w - w->pad_left;
                vq_pool_window(p, x, top, left, s.c, s.n, sums + k * s.stride);
                if (++column == p->y_width) column = 0, top += w->stride_h;
            }
            vq_finish(&p->output, stage, &s, y, pixel * p->channels + s.c, p->channels);
        }
    }
}

#define VQ_FAST(kernel, p, ...)                                                    \
    (vq_may_be_fast() ? kernel##_bytes(p, __VA_ARGS__, vq_stage_for(&(p)->output)) \
                      : kernel(p, __VA_ARGS__))
#define vq_fast_copy(...) VQ_FAST(vq_copy, __VA_ARGS__)
#define vq_fast_add(...) VQ_FAST(vq_add, __VA_ARGS__)
#define vq_fast_mul(...) VQ_FAST(vq_mul, __VA_ARGS__)
#define vq_fast_pool(...) VQ_FAST(vq_pool, __VA_ARGS__)

#endif
