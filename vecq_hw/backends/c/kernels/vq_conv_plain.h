/* Convolution in plain C: the reference for the fast kernels. It covers every layer.
 *
 * The inputs of a window are taken in passes, each over `rows` rows of the kernel and `depth`
 * channels. The codes that meet one input of a pass stand in a column: those of all output channels
 * in the first pass, then in the second, and so on, without gaps and lowest bit first. The columns
 * stand side by side, so that one row of bytes holds the same bits of each of them:
 *
 *             input 0    input 1    input 2
 *     row 0   ccbbbaaa   ccbbbaaa   ccbbbaaa    3-bit codes of the channels a, b, c, ...
 *     row 1   feeedddc   feeedddc   feeedddc
 *
 * One shift and one mask thus give a channel's codes, for as many inputs as a register has bytes.
 * Codes of 9 to 16 bits in VQ_ONE_PIXEL and VQ_FOUR_PIXELS have columns of 16-bit halves instead,
 * so their rows are twice `row_bytes` long.
 *
 * The sum of weights times inputs is step * sum(code * x) + offset * sum(x).
 */
#ifndef VQ_CONV_PLAIN_H
#define VQ_CONV_PLAIN_H

#include "vq_output.h"

/* The fast kernel that suits a layer. All but VQ_WIDE have inputs of at most 16 bits, codes of at
 * most 16 and sums of at most 32. */
enum { VQ_WIDE, VQ_ONE_PIXEL, VQ_FOUR_PIXELS, VQ_DEPTHWISE };

/* A max pool over 1, 2 or 4 sums, ahead of the output stage. */
typedef struct {
    int32_t kernel_h, kernel_w, stride_h, stride_w;
    const uint8_t *falling; /* 1 where the stage falls, so that the least sum wins; else 0 */
} vq_fused_pool;

typedef struct {
    vq_output output;
    int32_t pixels, channels, x_type; /* pixels and y_width count after the pool */
    int32_t y_width, groups, form;
    vq_window window;
    vq_fused_pool pool;
    vq_weights weights;
    int32_t rows, depth, row_bytes; /* of a pass */
    /* The plain kernel needs none of the rest. */
    int32_t lanes, run;     /* see vq_scalar.h */
    int32_t tile_h, tile_w; /* see vq_depthwise.h */
    const int32_t *start;   /* see vq_conv_tiled.h */
} vq_conv_params;

VQ_INLINE int vq_in_halves(const vq_conv_params *p)
{
    return VQ_HAS_HALVES && p->weights.bits > 8 &&
           (p->form == VQ_ONE_PIXEL || p->form == VQ_FOUR_PIXELS);
}

typedef struct {
    int32_t top, left;
} vq_corner;

/* Where the window starts for one tap of the pool at one output pixel. */
VQ_INLINE vq_corner vq_conv_corner(const vq_conv_params *p, int32_t pixel, int32_t tap)
{
    const int32_t row = pixel / p->y_width * p->pool.stride_h + tap / p->pool.kernel_w;
    const int32_t column = pixel % p->y_width * p->pool.stride_w + tap % p->pool.kernel_w;
    vq_corner corner;
    corner.top = row * p->window.stride_h - p->window.pad_top;
    corner.left = column * p->window.stride_w - p->window.pad_left;
    return corner;
}

/* The `n` codes from column `k` on that start at `bit` of their columns, times `x`. A code is taken
 * in parts, one from each byte that it reaches into. */
VQ_INLINE uint64_t vq_dot(const vq_conv_params *p, uint32_t bit, int32_t k, const int32_t *x,
                          int32_t n)
{
    const uint8_t *const bytes = (const uint8_t *)p->weights.words;
    const size_t width = vq_in_halves(p) ? 2 : 1; /* of a column */
    size_t byte = bit / 8u;
    uint64_t sum = 0;
    for (int32_t done = 0, bits, skip = (int32_t)(bit % 8u); done < p->weights.bits; done += bits) {
        int64_t part = 0;
        bits = vq_min(p->weights.bits - done, 8 - skip);
        const int32_t mask = ((1 << bits) - 1) << skip;
        const size_t within = byte & (width - 1u);
        const size_t at = (byte - within) * (size_t)p->row_bytes + (size_t)k * width + within;
        for (size_t i = 0; i < (size_t)n; i++)
            part += (int64_t)(bytes[(at + i * width) ^ vq_lowest_byte()] & mask) * x[i];
        sum += (uint64_t)(part >> skip) << done;
        byte++, skip = 0;
    }
    return sum;
}

/* One window's sums for the `n` channels from `c` on, which lie in one group. They are unsigned
 * until the end, because the parts of a sum can overflow where the whole does not. */
VQ_KERNEL void vq_conv_sums(const vq_conv_params *p, const void *x, vq_corner corner, int32_t c,
                            int64_t *result, int32_t n)
{
    const vq_window *w = &p->window;
    const int32_t depth = w->channels / p->groups, group = c / (p->channels / p->groups) * depth;
    const int32_t slices = depth / p->depth, length = p->rows * w->kernel_w * p->depth;
    uint64_t sums[VQ_CHUNK] = {0}, total = 0;
    for (int32_t pass = 0; pass < w->kernel_h / p->rows * slices; pass++) {
        const int32_t first = group + pass % slices * p->depth;
        int32_t r = pass / slices * p->rows, s = 0, channel = 0;
        for (int32_t k = 0; k < length; k += VQ_CHUNK) {
            const int32_t count = vq_min(VQ_CHUNK, length - k);
            int32_t low[VQ_CHUNK], high[VQ_CHUNK]; /* an input is low + high * 2^32 */
            for (int32_t i = 0; i < count; i++) {
                const int32_t at =
                    vq_pixel(w, corner.top + r * w->dilation_h, corner.left + s * w->dilation_w);
                const uint64_t input =
                    (uint64_t)(at < 0 ? w->pad_value : vq_get(x, p->x_type, at + first + channel));
                low[i] = (int32_t)input, high[i] = (int32_t)((input - (uint64_t)low[i]) >> 32);
                total += input;
                if (++channel == p->depth) channel = 0, s++;
                if (s == w->kernel_w) s = 0, r++;
            }
            for (int32_t i = 0; i < n; i++) {
                const uint32_t bit =
                    (uint32_t)(pass * p->channels + c + i) * (uint32_t)p->weights.bits;
                sums[i] += vq_dot(p, bit, k, low, count);
                if (p->x_type == VQ_I64) sums[i] += vq_dot(p, bit, k, high, count) << 32;
            }
        }
    }
    total *= (uint64_t)p->weights.offset;
    for (int32_t i = 0; i < n; i++)
        result[i] = (int64_t)(sums[i] * (uint32_t)p->weights.step + total);
}

VQ_KERNEL void vq_conv_plain(const vq_conv_params *p, const void *x, void *y)
{
    const int32_t taps = p->pool.kernel_h * p->pool.kernel_w, outputs = p->channels / p->groups;
    int64_t v[VQ_CHUNK], sums[VQ_CHUNK];
    for (int32_t pixel = 0; pixel < p->pixels; pixel++) {
        for (int32_t c = 0, n; c < p->channels; c += n) {
            n = vq_min(VQ_CHUNK, outputs - c % outputs);
            vq_conv_sums(p, x, vq_conv_corner(p, pixel, 0), c, v, n);
            for (int32_t tap = 1; tap < taps; tap++) {
                vq_conv_sums(p, x, vq_conv_corner(p, pixel, tap), c, sums, n);
                for (int32_t i = 0; i < n; i++) {
                    if (p->pool.falling[c + i] ? sums[i] < v[i] : sums[i] > v[i]) v[i] = sums[i];
                }
            }
            vq_emit(&p->output, y, pixel * p->channels + c, c, v, n);
        }
    }
}

#endif
