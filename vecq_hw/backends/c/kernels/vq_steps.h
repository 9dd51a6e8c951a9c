/* The float steps of an edge. A step is three integers: its operation, its number of constants,
 * and the slot that it reads if it has none, or writes if it is VQ_STEP_SAVE. A step's constants
 * repeat along the codes. Those of VQ_STEP_COUNT come in rows, with their length for a slot. */
#ifndef VQ_STEPS_H
#define VQ_STEPS_H

#include <math.h>

#include "vq_core.h"

/* 0 leaves out all but arithmetic with constants, and with it most of the math library. */
#ifndef VQ_EDGE_FUNCTIONS
#define VQ_EDGE_FUNCTIONS 1
#endif

/* avr-libc lacks these parts of C99. Floats from 2^23 on are whole already. */
#if defined(__AVR__)
#undef rintf
#define rintf(v) (fabsf(v) < 8388608.0f ? (float)lrintf(v) : (v))
#ifndef HUGE_VAL
#define HUGE_VAL INFINITY
#endif
#endif

#define VQ_MOST_SLOTS 16
#define VQ_SLOTS (VQ_EDGE_FUNCTIONS ? VQ_MOST_SLOTS : 1)

enum {
    VQ_STEP_ADD, VQ_STEP_MUL, VQ_STEP_DIV, VQ_STEP_MAX, VQ_STEP_MIN, VQ_STEP_SAVE, VQ_STEP_LOAD,
    VQ_STEP_MASK, VQ_STEP_POW, VQ_STEP_SIGMOID, VQ_STEP_TANH, VQ_STEP_ERF, VQ_STEP_ERFC,
    VQ_STEP_EXP, VQ_STEP_SOFTPLUS, VQ_STEP_LOG, VQ_STEP_SQRT, VQ_STEP_RECIPROCAL, VQ_STEP_ATAN,
    VQ_STEP_SIN, VQ_STEP_COS, VQ_STEP_SIGN, VQ_STEP_FLOOR, VQ_STEP_CEIL, VQ_STEP_ROUND,
    VQ_STEP_COUNT
};

/* As in numpy, these pass on a NaN from either side. Adding zero turns -0 into 0. */
#define VQ_LARGER(v, k) (((v) < (k) || (k) != (k) ? (k) : (v)) + 0)
#define VQ_SMALLER(v, k) (((v) > (k) || (k) != (k) ? (k) : (v)) + 0)

VQ_KERNEL double vq_step(int32_t operation, double v, double k)
{
    switch (operation) {
    case VQ_STEP_ADD: return v + k;
    case VQ_STEP_MUL: return v * k;
    case VQ_STEP_DIV: return v / k;
    case VQ_STEP_MAX: return VQ_LARGER(v, k);
    case VQ_STEP_MIN: return VQ_SMALLER(v, k);
#if VQ_EDGE_FUNCTIONS
    case VQ_STEP_LOAD: return k;
    case VQ_STEP_MASK: return k != 0.0 ? v : 0.0;
    case VQ_STEP_POW: return pow(v, k);
    case VQ_STEP_SIGMOID: return 1.0 / (1.0 + exp(-v));
    case VQ_STEP_TANH: return tanh(v);
    case VQ_STEP_ERF: return erf(v);
    case VQ_STEP_ERFC: return erfc(v);
    case VQ_STEP_EXP: return exp(v);
    case VQ_STEP_SOFTPLUS: return fmax(v, 0.0) + log1p(exp(-fabs(v)));
    case VQ_STEP_LOG: return log(v);
    case VQ_STEP_SQRT: return sqrt(v);
    case VQ_STEP_RECIPROCAL: return 1.0 / v;
    case VQ_STEP_ATAN: return atan(v);
    case VQ_STEP_SIN: return sin(v);
    case VQ_STEP_COS: return cos(v);
    case VQ_STEP_SIGN: return v > 0.0 ? 1.0 : v < 0.0 ? -1.0 : fabs(v);
    case VQ_STEP_FLOOR: return floor(v);
    case VQ_STEP_CEIL: return ceil(v);
    case VQ_STEP_ROUND: return rint(v);
#endif
    default: return v;
    }
}

#define VQ_EACH_FLOAT(expression)                        \
    for (int32_t i = 0; i < n; i++) v[i] = (expression); \
    break

VQ_INLINE void vq_float_step(int32_t operation, float *restrict v, const float *restrict k,
                             int32_t n)
{
    switch (operation) {
    case VQ_STEP_ADD: VQ_EACH_FLOAT(v[i] + k[i]);
    case VQ_STEP_MUL: VQ_EACH_FLOAT(v[i] * k[i]);
    case VQ_STEP_DIV: VQ_EACH_FLOAT(v[i] / k[i]);
    case VQ_STEP_MAX: VQ_EACH_FLOAT(VQ_LARGER(v[i], k[i]));
    case VQ_STEP_MIN: VQ_EACH_FLOAT(VQ_SMALLER(v[i], k[i]));
    default: VQ_EACH_FLOAT((float)vq_step(operation, (double)v[i], (double)k[i]));
    }
}

/* How many of `size` ascending thresholds `v` reaches. */
VQ_INLINE float vq_thresholds_reached(const float *thresholds, int32_t size, float v)
{
    int32_t count = 0;
    while (count < size) {
        const int32_t middle = (count + size) / 2;
        if (v >= thresholds[middle]) count = middle + 1;
        else size = middle;
    }
    return v == v ? (float)count : v;
}

/* An input's steps, in float32, on the `n` values from code `at` on. */
VQ_INLINE void vq_float_steps(const int32_t *step, int32_t steps, const float *constants,
                              int32_t at, float *restrict v, int32_t n)
{
    float k[VQ_CHUNK], saved[VQ_SLOTS][VQ_CHUNK];
    for (; steps > 0; steps--, step += 3) {
        const int32_t operation = step[0], count = step[1], slot = step[2];
        if (operation == VQ_STEP_SAVE) {
            memcpy(saved[slot], v, (size_t)n * sizeof *v);
            continue;
        }
        if (operation == VQ_STEP_COUNT) {
            for (int32_t i = 0; i < n; i++) {
                const float *row = constants + (at + i) % (count / slot) * slot;
                v[i] = vq_thresholds_reached(row, slot, v[i]);
            }
            constants += count;
            continue;
        }
        if (count == 1)
            for (int32_t i = 0; i < n; i++) k[i] = constants[0];
        else if (count > 1)
            for (int32_t i = 0; i < n; i++) k[i] = constants[(at + i) % count];
        else memcpy(k, operation <= VQ_STEP_POW ? saved[slot] : v, (size_t)n * sizeof *v);
        vq_float_step(operation, v, k, n);
        if (count) constants += count;
    }
}

/* An output's steps, in float64, on the value of code `at`. */
VQ_KERNEL double vq_double_steps(const int32_t *step, int32_t steps, const double *constants,
                                 int32_t at, double v)
{
    double saved[VQ_SLOTS] = {0};
    for (; steps > 0; steps--, step += 3) {
        const int32_t operation = step[0], count = step[1], slot = step[2];
        if (operation == VQ_STEP_SAVE) saved[slot] = v;
        else v = vq_step(operation, v, count ? constants[at % count] : saved[slot]);
        if (count) constants += count;
    }
    return v;
}

#endif
