/* The last stage of a kernel: optional pointwise ops, and then the store.
 * Sums therefore go from the stack to narrow codes, and never reach the arena. */
#ifndef VQ_OUTPUT_H
#define VQ_OUTPUT_H

#include "vq_piecewise.h"
#include "vq_tangents.h"

/* 0 leaves out the code for a Piecewise. */
#ifndef VQ_HAS_PIECES
#define VQ_HAS_PIECES 1
#endif

enum { VQ_KEEP, VQ_RESCALE, VQ_THRESHOLD, VQ_TABLE, VQ_PIECEWISE, VQ_TANGENTS };

/* How the fast kernels can do a stage in 32 bits: not at all; a Rescale from the low or the high
 * word of its sum, or from both; a search of thresholds or a look-up in a table; a Piecewise of
 * 32-bit factors; or tangents, together with the Rescale to 16 bits after them. */
enum {
    VQ_NO_SHORTCUT,
    VQ_LOW_WORD,
    VQ_HIGH_WORD,
    VQ_BOTH_WORDS,
    VQ_LOOK_UP,
    VQ_NARROW_PIECES,
    VQ_NARROW_CURVE
};

typedef struct vq_output {
    int32_t type, stage;
    int32_t shift;
    int32_t count, stride; /* entries in a row of `values`; from row to row (0: one shared row) */
    int64_t lo, hi;        /* Rescale: the clamp. Threshold: the base. Table: the lowest input. */
    vq_array values;       /* multipliers (32 or 64 bits), thresholds or table rows */
    const int64_t *addend;
    const int8_t *sign;
    const vq_pieces *pieces;
    const vq_tangents *tangents;
    int32_t shortcut;
    int32_t boost;                /* values are multiplied by 2 to this power ahead of a Rescale */
    const struct vq_output *then; /* optional: the next stage. The last one's `type` counts. */
} vq_output;

VQ_INLINE void vq_rescale(const vq_output *o, int32_t type, int32_t c, int64_t *restrict v,
                          int32_t n)
{
    const int64_t lo = o->lo, hi = o->hi, *addend = o->addend;
    const int32_t shift = o->shift, stride = o->stride;
    vq_index row = (vq_index)c * stride;
    for (int32_t i = 0; i < n; i++, row += stride) {
        int64_t code = (v[i] * vq_get(o->values.data, type, row) + addend[row]) >> shift;
        code = code < lo ? lo : code;
        v[i] = code > hi ? hi : code;
    }
}

/* A binary search without branches, for all `n` values in step. */
VQ_KERNEL void vq_threshold(const vq_output *o, int32_t c, int64_t *restrict v, int32_t n)
{
    const int32_t stride = o->stride;
    int32_t at[VQ_CHUNK];
    for (int32_t i = 0; i < n; i++) {
        v[i] *= o->sign[c + i];
        at[i] = (c + i) * stride;
    }
    for (int32_t left = o->count; left > 0; left /= 2) {
        const int32_t half = (left + 1) / 2;
#define VQ_SEARCH(T)                \
    for (int32_t i = 0; i < n; i++) \
    at[i] += half & -(v[i] >= ((const T *)o->values.data)[at[i] + half - 1])
        VQ_FOR_TYPE(o->values.type, VQ_SEARCH)
    }
    for (int32_t i = 0; i < n; i++) v[i] = o->lo + (at[i] - (c + i) * stride);
}

/* One stage, on the `n` values `v` of the channels from `c` on. */
VQ_INLINE void vq_apply(const vq_output *o, int32_t c, int64_t *restrict v, int32_t n)
{
    if (o->boost)
        for (int32_t i = 0; i < n; i++) v[i] *= (int32_t)1 << o->boost;
    if (o->stage == VQ_RESCALE && o->values.type == VQ_I32) {
        vq_rescale(o, VQ_I32, c, v, n);
    } else if (o->stage == VQ_RESCALE) {
        vq_rescale(o, VQ_I64, c, v, n);
    } else if (o->stage == VQ_THRESHOLD) {
        vq_threshold(o, c, v, n);
    } else if (VQ_HAS_PIECES && o->stage == VQ_PIECEWISE) {
        vq_piecewise(o->pieces, c, v, n);
    } else if (o->stage == VQ_TANGENTS) {
        const vq_tangents curve = *o->tangents;
        for (int32_t i = 0; i < n; i++) v[i] = vq_on_tangent(&curve, (int32_t)v[i]);
    } else if (o->stage == VQ_TABLE) {
#define VQ_READ_TABLE(T)            \
    for (int32_t i = 0; i < n; i++) \
    v[i] = ((const T *)o->values.data)[(c + i) * o->stride + (int32_t)(v[i] - o->lo)]
        VQ_FOR_TYPE(o->values.type, VQ_READ_TABLE)
    }
}

/* Take the values through every stage, and store them from y[at] on. */
VQ_KERNEL void vq_emit(const vq_output *o, void *y, int32_t at, int32_t c, int64_t *restrict v,
                       int32_t n)
{
    for (;; o = o->then) {
        vq_apply(o, c, v, n);
        if (!o->then) break;
    }
    vq_write(y, o->type, at, v, n);
}

#endif
