/* The float edges: model inputs to codes, and codes to model outputs. The network needs neither. */
#ifndef VQ_EDGES_H
#define VQ_EDGES_H

#include "vq_steps.h"

enum { VQ_ROUND, VQ_CEIL, VQ_FLOOR, VQ_UP, VQ_DOWN, VQ_HALF_UP, VQ_HALF_DOWN, VQ_SIGN, VQ_EXACT };
enum { VQ_IDENTITY, VQ_RELU, VQ_SIGMOID, VQ_TANH, VQ_SOFTMAX, VQ_LOGSOFTMAX, VQ_LPNORMALIZATION };

typedef struct {
    int32_t pixels, channels, channels_first, type;
    int32_t rounding, step_count;
    const int32_t *steps;
    const float *constants;
    int64_t lo, hi;
} vq_encode_params;

VQ_INLINE void vq_round(int32_t rounding, float *v, int32_t n)
{
    switch (rounding) {
    case VQ_ROUND: VQ_EACH_FLOAT(rintf(v[i]));
    case VQ_CEIL: VQ_EACH_FLOAT(ceilf(v[i]));
    case VQ_FLOOR: VQ_EACH_FLOAT(floorf(v[i]));
    case VQ_UP: VQ_EACH_FLOAT(copysignf(ceilf(fabsf(v[i])), v[i]));
    case VQ_DOWN: VQ_EACH_FLOAT(truncf(v[i]));
    case VQ_HALF_UP: VQ_EACH_FLOAT(copysignf(floorf((float)(fabsf(v[i]) + 0.5f)), v[i]));
    case VQ_HALF_DOWN: VQ_EACH_FLOAT(copysignf(ceilf((float)(fabsf(v[i]) - 0.5f)), v[i]));
    case VQ_SIGN: VQ_EACH_FLOAT(v[i] >= 0.0f ? 1.0f : v[i] < 0.0f ? 0.0f : v[i]);
    default: VQ_EACH_FLOAT(v[i] == rintf(v[i]) ? v[i] : NAN);
    }
}

/* Returns how many values were clipped, or -1 for NaN, infinity, a token out of range or a value
 * outside the domain of a step. A sign has no range to leave, so there values beyond 32 count as
 * clipped. */
VQ_KERNEL int32_t vq_encode(const vq_encode_params *p, const float *x, void *codes)
{
    const int32_t size = p->pixels * p->channels;
    const double lo = (double)p->lo, hi = (double)p->hi;
    int32_t clipped = 0, invalid = 0;
    for (int32_t at = 0; at < size; at += VQ_CHUNK) {
        const int32_t n = vq_min(VQ_CHUNK, size - at);
        float v[VQ_CHUNK];
        int64_t result[VQ_CHUNK];
        if (p->channels_first) {
            for (int32_t i = 0; i < n; i++)
                v[i] = x[(at + i) % p->channels * p->pixels + (at + i) / p->channels];
        } else {
            for (int32_t i = 0; i < n; i++) v[i] = x[at + i];
        }
        for (int32_t i = 0; i < n; i++) invalid |= !(fabsf(v[i]) < INFINITY);
        vq_float_steps(p->steps, p->step_count, p->constants, at, v, n);
        for (int32_t i = 0; i < n && p->rounding == VQ_SIGN; i++) clipped += fabsf(v[i]) > 32.0f;
        vq_round(p->rounding, v, n);
        for (int32_t i = 0; i < n; i++) {
            const double value = (double)v[i], raised = value > lo ? value : lo;
            const double code = raised < hi ? raised : hi;
            invalid |= value != value;
            clipped += code != value;
            result[i] = (int64_t)code;
        }
        vq_write(codes, p->type, at, result, n);
    }
    return invalid || (clipped && p->rounding == VQ_EXACT) ? -1 : clipped;
}

typedef struct {
    int32_t pixels, channels, channels_first, type;
    int32_t function;
    int32_t classes, class_stride; /* what Softmax runs over, in the order of the output */
    const double *scale, *bias;    /* one for each channel */
    int32_t step_count;
    const int32_t *steps;
    const double *constants;
    const int32_t *sets; /* optional, in place of `classes`: a count and so many positions, over and
                          * over, and then 0. Only those values go through the Softmax. */
    int32_t final_step_count; /* these are the quantizers after a Softmax */
    const int32_t *final_steps;
    const double *final_constants;
} vq_decode_params;

VQ_INLINE double vq_real(const vq_decode_params *p, const void *codes, int32_t i)
{
    const int32_t at = p->channels_first ? i % p->pixels * p->channels + i / p->pixels : i;
    const double scaled = (double)vq_get(codes, p->type, at) * p->scale[at % p->channels];
    const double v = scaled + p->bias[at % p->channels];
    return p->step_count ? vq_double_steps(p->steps, p->step_count, p->constants, at, v) : v;
}

/* Softmax, LogSoftmax or unit length of `count` values: `members`, or else from `first` on. */
VQ_KERNEL void vq_softmax(const vq_decode_params *p, const void *codes, float *y,
                          const int32_t *members, int32_t first, int32_t count)
{
#define VQ_MEMBER(i) (members ? members[i] : first + (i) * p->class_stride)
    double top = -HUGE_VAL, total = 0.0;
    if (p->function == VQ_LPNORMALIZATION) {
        for (int32_t i = 0; i < count; i++) {
            const double v = vq_real(p, codes, VQ_MEMBER(i));
            total += v * v;
        }
        const double length = total > 0.0 ? sqrt(total) : 1.0;
        for (int32_t i = 0; i < count; i++)
            y[VQ_MEMBER(i)] = (float)(vq_real(p, codes, VQ_MEMBER(i)) / length);
        return;
    }
    for (int32_t i = 0; i < count; i++) top = fmax(top, vq_real(p, codes, VQ_MEMBER(i)));
    for (int32_t i = 0; i < count; i++) total += exp(vq_real(p, codes, VQ_MEMBER(i)) - top);
    for (int32_t i = 0; i < count; i++) {
        const double v = vq_real(p, codes, VQ_MEMBER(i)) - top;
        const double result = p->function == VQ_SOFTMAX ? exp(v) / total : v - log(total);
        y[VQ_MEMBER(i)] = (float)vq_double_steps(p->final_steps, p->final_step_count,
                                                 p->final_constants, 0, result);
    }
}

VQ_KERNEL void vq_decode(const vq_decode_params *p, const void *codes, float *y)
{
    const int32_t size = p->pixels * p->channels, stride = p->class_stride;
    if (p->function >= VQ_SOFTMAX && !p->sets) {
        for (int32_t group = 0; group < size / p->classes; group++) {
            const int32_t first = group / stride * p->classes * stride + group % stride;
            vq_softmax(p, codes, y, NULL, first, p->classes);
        }
        return;
    }
    for (int32_t i = 0; i < size; i++) {
        const double v = vq_real(p, codes, i);
        switch (p->function) {
        case VQ_RELU: y[i] = (float)fmax(v, 0.0); break;
        case VQ_SIGMOID: y[i] = (float)(1.0 / (1.0 + exp(-v))); break;
        case VQ_TANH: y[i] = (float)tanh(v); break;
        default: y[i] = (float)v; break;
        }
    }
    for (const int32_t *set = p->sets; set && *set; set += 1 + *set)
        vq_softmax(p, codes, y, set + 1, 0, *set);
}

#endif
