/* A smooth curve of a 16-bit input: the tangent at the nearest of evenly spaced knots. */
#ifndef VQ_TANGENTS_H
#define VQ_TANGENTS_H

#include "vq_core.h"

/* Knot k lies at the input k << shift, and serves x where (x + rounding) >> shift is k. The
 * tables run from knot `first` to knot `last`, and count in their units. */
typedef struct {
    int32_t rounding, shift, first, last;
    int32_t value_unit, slope_unit;
    const int16_t *value;
    const int8_t *slope;
} vq_tangents;

VQ_INLINE int32_t vq_on_tangent(const vq_tangents *t, int32_t x)
{
    const int32_t nearest = (x + t->rounding) >> t->shift;
    const int32_t knot = nearest < t->first ? t->first : vq_min(nearest, t->last);
    const int32_t distance = x - knot * ((int32_t)1 << t->shift), at = knot - t->first;
    return t->value[at] * t->value_unit + t->slope[at] * distance * t->slope_unit;
}

#endif
