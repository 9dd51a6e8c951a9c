/* Depthwise convolution, for every instruction set.
 *
 * It takes VQ_SLICE channels at a time, and unpacks their weights once. The inputs under tile_h by
 * tile_w output pixels are gathered into a patch, so the inner loop meets neither padding nor
 * packed or signed values. With dilation, a tile is one pixel.
 */
#ifndef VQ_DEPTHWISE_H
#define VQ_DEPTHWISE_H

#include "vq_conv_plain.h"
#include "vq_finish.h"
#include "vq_gather.h"

#define VQ_SLICE 16
/* The channels whose sums are in registers together. */
#ifndef VQ_AT_ONCE
#define VQ_AT_ONCE (4 * VQ_LANES)
#endif

/* Lays the weights out as [VQ_SLICE / VQ_AT_ONCE][1 + taps][VQ_AT_ONCE]. The extra row is where
 * each sum starts, to take out what gathering adds to signed inputs. */
VQ_KERNEL void vq_unpack_slice(const vq_conv_params *p, int32_t c, int32_t n, vq_word *weights)
{
    const int32_t taps = p->row_bytes;
    const uint32_t bits = (uint32_t)p->weights.bits, mask = ((uint32_t)1 << bits) - 1u;
    const uint32_t step = (uint32_t)p->weights.step, offset = (uint32_t)p->weights.offset;
    for (int32_t i = 0; i < n; i++) {
        const uint32_t bit = (uint32_t)(c + i) * bits;
        const uint8_t *row = (const uint8_t *)p->weights.words + bit / 8u * (uint32_t)taps;
        const uint8_t *second = bit % 8u + bits > 8u ? row + taps : row;
        const uint8_t *third = bit % 8u + bits > 16u ? second + taps : row;
        vq_word *to = weights + (i & -VQ_AT_ONCE) * (1 + taps) + (i & (VQ_AT_ONCE - 1));
        uint32_t total = 0;
        for (int32_t tap = 0; tap < taps; tap++) {
            const uint32_t bytes =
                row[tap] | (uint32_t)second[tap] << 8 | (uint32_t)third[tap] << 16;
            const uint32_t code = bytes >> bit % 8u & mask;
            total += to[(1 + tap) * VQ_AT_ONCE] = code * step + offset;
        }
        to[0] = 0u - total * vq_sign_bit(p->x_type);
    }
}

typedef struct {
    const vq_word *weights;
    int32_t channels, rows, columns; /* of the slice; of the kernel */
    int32_t row_step, pixel_step;    /* bytes of the patch */
} vq_slice;

/* The sums of `pixels` pixels. `size` is a constant: 3 or 5 if the kernel is that square, else 0.
 */
VQ_INLINE void vq_slice_sums(const vq_slice *s, const uint8_t *patch, vq_word *sums, int32_t pixels,
                             int size)
{
    const int32_t row_step = s->row_step, pixel_step = s->pixel_step;
    const int32_t rows = s->rows, columns = s->columns;
    const vq_word *first = s->weights;
    VQ_AFTER_STORES();
    for (int32_t c = 0;; c += VQ_AT_ONCE, first += (1 + rows * columns) * VQ_AT_ONCE) {
        const uint8_t *corner = patch + c;
        for (vq_word *to = sums + c, *const last = to + (pixels - 1) * VQ_SLICE;; to += VQ_SLICE) {
            const vq_word *weights = first + VQ_AT_ONCE;
            const uint8_t *x = corner;
            vq_lanes sum[VQ_AT_ONCE / VQ_LANES];
            VQ_UNROLL
            for (int32_t i = 0; i < VQ_AT_ONCE / VQ_LANES; i++)
                sum[i] = vq_load(first + i * VQ_LANES);
            if (size == 3) {
                VQ_UNROLL
                for (int32_t r = 0; r < 3; r++) {
                    if (r) x += row_step;
                    VQ_STEP_CHANNELS(weights, x, 0, sum);
                    VQ_STEP_CHANNELS(weights, x, VQ_SLICE, sum);
                    VQ_STEP_CHANNELS(weights, x, 2 * VQ_SLICE, sum);
                }
            } else if (size == 5) {
                for (int32_t r = 5;; x += row_step) {
                    VQ_STEP_CHANNELS(weights, x, 0, sum);
                    VQ_STEP_CHANNELS(weights, x, VQ_SLICE, sum);
                    VQ_STEP_CHANNELS(weights, x, 2 * VQ_SLICE, sum);
                    VQ_STEP_CHANNELS(weights, x, 3 * VQ_SLICE, sum);
                    VQ_STEP_CHANNELS(weights, x, 4 * VQ_SLICE, sum);
                    if (!--r) break;
                }
            } else {
                for (int32_t r = rows;; x += row_step - columns * VQ_SLICE) {
                    const uint8_t *const end = x + columns * VQ_SLICE;
                    do VQ_STEP_CHANNELS(weights, x, 0, sum);
                    while ((x += VQ_SLICE) != end);
                    if (!--r) break;
                }
            }
            VQ_UNROLL
            for (int32_t i = 0; i < VQ_AT_ONCE / VQ_LANES; i++) vq_store(to + i * VQ_LANES, sum[i]);
            if (to == last) break;
            corner += pixel_step;
        }
        if (VQ_AT_ONCE == VQ_SLICE || c + VQ_AT_ONCE >= s->channels) break;
    }
}

typedef void vq_slicer(const vq_slice *s, const uint8_t *patch, vq_word *sums, int32_t pixels);

#define VQ_SLICER(name, SIZE)                                                                   \
    VQ_KERNEL void name(const vq_slice *s, const uint8_t *patch, vq_word *sums, int32_t pixels) \
    {                                                                                           \
        vq_slice_sums(s, patch, sums, pixels, SIZE);                                            \
    }
VQ_SLICER(vq_slice_3x3, 3)
VQ_SLICER(vq_slice_5x5, 5)
VQ_SLICER(vq_slice_any, 0)

VQ_INLINE vq_slicer *vq_slicer_for(const vq_window *w)
{
    const int32_t size = w->kernel_h == w->kernel_w ? w->kernel_h : 0;
    return size == 3 ? vq_slice_3x3 : size == 5 ? vq_slice_5x5 : vq_slice_any;
}

/* `scratch` holds the sums of four pixels, then the weights, and then the patch. */
VQ_KERNEL void vq_depthwise(const vq_conv_params *p, const void *x, void *y, void *scratch,
                            vq_slicer *slicer, vq_gatherer *gather, vq_ending ending)
{
    const vq_window *w = &p->window;
    const int32_t y_height = p->pixels / p->y_width;
    vq_sums s = {(vq_word *)scratch, VQ_SLICE, 0, 0, 0, 1, {0, 0, 0, 0}};
    vq_word *const weights = s.sums + 4 * VQ_SLICE;
    uint8_t *const inputs = (uint8_t *)(weights + (1 + p->row_bytes) * VQ_SLICE);
    vq_patch patch = {.window = w, .x = (const uint8_t *)x, .type = p->x_type, .step = VQ_SLICE};
    vq_slice slice = {weights, 0, w->kernel_h, w->kernel_w, 0, w->stride_w * VQ_SLICE};

    for (; (patch.depth = s.n = vq_min(VQ_SLICE, p->channels - s.c)) > 0; s.c += s.n) {
        vq_unpack_slice(p, s.c, slice.channels = s.n, weights);
        for (int32_t top = 0, rows; (rows = vq_min(p->tile_h, y_height - top)) > 0; top += rows) {
            for (int32_t left = 0, columns; (columns = vq_min(p->tile_w, p->y_width - left)) > 0;
                 left += columns) {
                patch.rows = (rows - 1) * w->stride_h + w->kernel_h;
                patch.columns = (columns - 1) * w->stride_w + w->kernel_w;
                vq_shape_patch(&patch);
                gather(&patch, top * w->stride_h - w->pad_top, left * w->stride_w - w->pad_left,
                       s.c, inputs);
                slice.row_step = patch.line_step;
                for (int32_t r = 0; r < rows; r++) {
                    const uint8_t *from = inputs + r * w->stride_h * slice.row_step;
                    const int32_t end = (top + r) * p->y_width + left + columns;
                    /* Pixels wait for each other as long as they follow on in the output. */
                    const int gap = columns < p->y_width || r == rows - 1;
                    for (int32_t i = 0, n; i < columns;) {
                        n = vq_min(4 - s.pixels, columns - i);
                        slicer(&slice, from + i * slice.pixel_step, s.sums + s.pixels * VQ_SLICE,
                               n);
                        i += n, s.pixels += n;
                        if (s.pixels < 4 && !gap) break;
                        const int32_t pixel = end - (columns - i) - s.pixels;
                        vq_finish(&p->output, ending, &s, y, pixel * p->channels + s.c,
                                  p->channels);
                        s.pixels = 0;
                    }
                }
            }
        }
    }
}

#endif
