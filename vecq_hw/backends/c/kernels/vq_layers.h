/* Every kernel but the convolution. */
#ifndef VQ_LAYERS_H
#define VQ_LAYERS_H

#include "vq_output.h"

/* Visit an output of p->pixels by p->channels in runs of `n` channels from channel `c`. */
#define VQ_EACH_RUN(p)                                    \
    for (int32_t pixel = 0; pixel < (p)->pixels; pixel++) \
        for (int32_t c = 0, n; (n = vq_min(VQ_CHUNK, (p)->channels - c)) > 0; c += n)

/* Serves a lone pointwise op, each half of a Concat, and the states of a Scan. */
typedef struct {
    vq_output output;
    int32_t pixels, channels, x_type;
    int32_t y_channels;
} vq_copy_params;

VQ_KERNEL void vq_copy(const vq_copy_params *p, const void *x, void *y)
{
    int64_t v[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        vq_read(x, p->x_type, pixel * p->channels + c, v, n);
        vq_emit(&p->output, y, pixel * p->y_channels + c, c, v, n);
    }
}

/* The first value of a Scan's state. */
typedef struct {
    const void *values;
    int32_t bytes;
} vq_fill_params;

VQ_KERNEL void vq_fill(const vq_fill_params *p, void *y) { memcpy(y, p->values, (size_t)p->bytes); }

typedef struct {
    vq_output output;
    int32_t pixels, channels, a_type, b_type;
    vq_array left, right;
} vq_add_params;

VQ_KERNEL void vq_add(const vq_add_params *p, const void *a, const void *b, void *y)
{
    int64_t v[VQ_CHUNK], other[VQ_CHUNK], factor[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        const int32_t at = pixel * p->channels + c;
        vq_read(a, p->a_type, at, v, n);
        vq_read(p->left.data, p->left.type, c, factor, n);
        for (int32_t i = 0; i < n; i++) v[i] *= factor[i];
        vq_read(b, p->b_type, at, other, n);
        vq_read(p->right.data, p->right.type, c, factor, n);
        for (int32_t i = 0; i < n; i++) v[i] += other[i] * factor[i];
        vq_emit(&p->output, y, at, c, v, n);
    }
}

typedef struct {
    vq_output output;
    int32_t pixels, channels, a_type, b_type;
} vq_mul_params;

VQ_KERNEL void vq_mul(const vq_mul_params *p, const void *a, const void *b, void *y)
{
    int64_t v[VQ_CHUNK], other[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        const int32_t at = pixel * p->channels + c;
        vq_read(a, p->a_type, at, v, n);
        vq_read(b, p->b_type, at, other, n);
        for (int32_t i = 0; i < n; i++) v[i] *= other[i];
        vq_emit(&p->output, y, at, c, v, n);
    }
}

typedef struct {
    vq_output output;
    int32_t pixels, channels, x_type;
    int32_t y_width, maximum;
    vq_window window;
} vq_pool_params;

VQ_KERNEL void vq_pool(const vq_pool_params *p, const void *x, void *y)
{
    const vq_window *w = &p->window;
    int64_t v[VQ_CHUNK], tap[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        const int32_t top = pixel / p->y_width * w->stride_h - w->pad_top;
        const int32_t left = pixel % p->y_width * w->stride_w - w->pad_left;
        for (int32_t i = 0; i < n; i++) v[i] = p->maximum ? INT64_MIN : 0;
        for (int32_t r = 0; r < w->kernel_h; r++) {
            for (int32_t s = 0; s < w->kernel_w; s++) {
                const int32_t at = vq_pixel(w, top + r * w->dilation_h, left + s * w->dilation_w);
                if (at >= 0) vq_read(x, p->x_type, at + c, tap, n);
                else
                    for (int32_t i = 0; i < n; i++) tap[i] = w->pad_value;
                if (p->maximum)
                    for (int32_t i = 0; i < n; i++) v[i] = tap[i] > v[i] ? tap[i] : v[i];
                else
                    for (int32_t i = 0; i < n; i++) v[i] += tap[i];
            }
        }
        vq_emit(&p->output, y, pixel * p->channels + c, c, v, n);
    }
}

/* For each output position, `count` input positions and their weights. */
typedef struct {
    vq_array index, weight;
    int32_t count;
} vq_taps;

typedef struct {
    vq_output output;
    int32_t pixels, channels, x_type;
    int32_t x_width, y_width;
    vq_taps rows, columns;
    int64_t fill;
} vq_resample_params;

VQ_KERNEL void vq_resample(const vq_resample_params *p, const void *x, void *y)
{
    const vq_taps *rows = &p->rows, *columns = &p->columns;
    int64_t v[VQ_CHUNK], tap[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        const int32_t first_r = pixel / p->y_width * rows->count;
        const int32_t first_s = pixel % p->y_width * columns->count;
        int64_t fill = p->fill;
        for (int32_t i = 0; i < n; i++) v[i] = 0;
        for (int32_t r = first_r; r < first_r + rows->count; r++) {
            const int32_t row = (int32_t)vq_get(rows->index.data, rows->index.type, r);
            const int64_t row_weight = vq_get(rows->weight.data, rows->weight.type, r);
            for (int32_t s = first_s; s < first_s + columns->count; s++) {
                const int32_t column = (int32_t)vq_get(columns->index.data, columns->index.type, s);
                const int64_t weight =
                    row_weight * vq_get(columns->weight.data, columns->weight.type, s);
                if (weight == 0) continue;
                fill = 0;
                vq_read(x, p->x_type, (row * p->x_width + column) * p->channels + c, tap, n);
                for (int32_t i = 0; i < n; i++) v[i] += weight * tap[i];
            }
        }
        if (fill)
            for (int32_t i = 0; i < n; i++) v[i] = fill;
        vq_emit(&p->output, y, pixel * p->channels + c, c, v, n);
    }
}

/* Here a pixel is one block of the input, and its channels are the values picked from it. */
typedef struct {
    int32_t pixels, channels, x_type, y_type;
    int32_t block;
    vq_array index;
} vq_shuffle_params;

VQ_KERNEL void vq_shuffle(const vq_shuffle_params *p, const void *x, void *y)
{
    int64_t v[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        vq_read(p->index.data, p->index.type, c, v, n);
        for (int32_t i = 0; i < n; i++)
            v[i] = vq_get(x, p->x_type, pixel * p->block + (int32_t)v[i]);
        vq_write(y, p->y_type, pixel * p->channels + c, v, n);
    }
}

typedef struct {
    vq_output output;
    int32_t pixels, channels, x_type;
    vq_weights weights;
} vq_embedding_params;

VQ_KERNEL void vq_embedding(const vq_embedding_params *p, const void *x, void *y)
{
    int64_t v[VQ_CHUNK];
    VQ_EACH_RUN (p) {
        const uint32_t row = (uint32_t)vq_get(x, p->x_type, pixel) * (uint32_t)p->channels;
        for (int32_t i = 0; i < n; i++) v[i] = vq_weight(&p->weights, row + (uint32_t)(c + i));
        vq_emit(&p->output, y, pixel * p->channels + c, c, v, n);
    }
}

#endif
