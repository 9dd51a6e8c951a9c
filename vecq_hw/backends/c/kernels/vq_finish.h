/* The end of a fast kernel: its sums go through their stages, and the results are stored. */
#ifndef VQ_FINISH_H
#define VQ_FINISH_H

#include "vq_packed.h"
#include "vq_stages.h"

/* Store the `n` bytes in `from` as the values from y[at] on. */
VQ_KERNEL void vq_put(uint8_t *restrict y, int32_t type, int32_t at, const vq_word *from, int32_t n)
{
    const uint8_t *const bytes = (const uint8_t *)from;
    if (vq_is_packed(type)) VQ_WITH_BITS(type, vq_pack, y, (uint32_t)at, bytes, (uint32_t)n);
    else vq_move(y + at, bytes, n, 0);
}

/* Stores the results of pixel k from y[at + k * stride] on. The sums are lost. */
typedef void vq_finisher(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y, int32_t at,
                         int32_t stride);

/* In 64 bits, where there is no `stage`. */
VQ_KERNEL void vq_finish_plainly(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y,
                                 int32_t at, int32_t stride)
{
    (void)stage;
    for (int32_t k = 0; k < s->pixels; k++, at += stride) {
        for (int32_t first = 0, n; (n = vq_min(VQ_CHUNK, s->n - first)) > 0; first += n) {
            const vq_word *sums = s->sums + k * s->stride + first;
            int64_t v[VQ_CHUNK];
            for (int32_t i = 0; i < n; i++) v[i] = (int32_t)(sums[i] * s->step + s->base[k]);
            vq_emit(o, y, at + first, s->c + first, v, n);
        }
    }
}

/* For bytes that a stage cannot write to `y` itself. Pixels that follow on there are put at once.
 */
VQ_KERNEL void vq_finish_bytes(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y,
                               int32_t at, int32_t stride)
{
    if (s->n == stride) {
        stage(o, s, (uint8_t *)s->sums, stride);
        vq_put((uint8_t *)y, o->type, at, s->sums, s->pixels * stride);
        return;
    }
    stage(o, s, (uint8_t *)s->sums, 4 * s->stride);
    for (int32_t k = 0; k < s->pixels; k++)
        vq_put((uint8_t *)y, o->type, at + k * stride, s->sums + k * s->stride, s->n);
}

/* Run a stage that leaves words. */
VQ_INLINE vq_sums vq_levels(const vq_output *o, vq_stage *stage, const vq_sums *s)
{
    const vq_sums levels = {s->sums, s->stride, s->pixels, s->c, s->n, 1, {0, 0, 0, 0}};
    stage(o, s, (uint8_t *)s->sums, 0);
    return levels;
}

/* Results of 16 bits. */
VQ_KERNEL void vq_finish_halves(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y,
                                int32_t at, int32_t stride)
{
    stage(o, s, (uint8_t *)s->sums, 0);
    for (int32_t k = 0, n = s->n; k < s->pixels; k++, at += stride) {
        const vq_word *words = s->sums + k * s->stride;
        for (int32_t i = 0; i < n; i++) ((vq_i16 *)y)[at + i] = (int16_t)words[i];
    }
}

/* A table of bytes follows the stage. */
VQ_KERNEL void vq_finish_table(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y,
                               int32_t at, int32_t stride)
{
    const vq_sums levels = vq_levels(o, stage, s);
    if (vq_is_packed(o->then->type) || s->n & 3)
        vq_finish_bytes(o->then, vq_look_up, &levels, y, at, stride);
    else vq_look_up(o->then, &levels, (uint8_t *)y + at, stride);
}

/* Tangents follow the stage, and then a Rescale to 16 bits. */
VQ_KERNEL void vq_finish_curve(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y,
                               int32_t at, int32_t stride)
{
    const vq_tangents curve = *o->then->tangents;
    const vq_output *const last = o->then->then;
    const int32_t n = s->n, shift = last->shift, row = last->stride;
    const int32_t lo = (int32_t)last->lo, hi = (int32_t)last->hi;
    stage(o, s, (uint8_t *)s->sums, 0);
    for (int32_t k = 0; k < s->pixels; k++, at += stride) {
        vq_word *const words = s->sums + k * s->stride;
        const int32_t *multiplier = (const int32_t *)last->values.data + s->c * row;
        const int64_t *addend = last->addend + s->c * row;
        for (int32_t i = 0; i < n; i++)
            words[i] = (uint32_t)vq_on_tangent(&curve, (int32_t)words[i]);
        for (int32_t i = 0; i < n; i++, multiplier += row, addend += row) {
            const int32_t level =
                vq_narrow_shift((int64_t)(int32_t)words[i] * *multiplier + *addend, shift);
            ((vq_i16 *)y)[at + i] = (int16_t)(level < lo ? lo : vq_min(level, hi));
        }
    }
}

/* Any other stages follow. */
VQ_KERNEL void vq_finish_chain(const vq_output *o, vq_stage *stage, const vq_sums *s, void *y,
                               int32_t at, int32_t stride)
{
    const vq_sums levels = vq_levels(o, stage, s);
    vq_finish_plainly(o->then, NULL, &levels, y, at, stride);
}

typedef struct {
    vq_stage *stage;
    vq_finisher *finisher;
    int32_t direct; /* 1 if the stage can write whole fours of channels to `y` itself */
} vq_ending;

/* On constant parameters this is a constant, so that a model links only what it uses. */
VQ_INLINE vq_ending vq_ending_for(const vq_output *o)
{
    vq_ending ending = {vq_stage_for(o), vq_finish_bytes, 0};
    if (o->shortcut == VQ_NO_SHORTCUT) ending.finisher = vq_finish_plainly;
    else if (!vq_leaves_words(o)) ending.direct = !vq_is_packed(o->type);
    else if (!o->then) ending.finisher = vq_finish_halves;
    else if (o->then->shortcut == VQ_LOOK_UP) ending.finisher = vq_finish_table;
    else if (o->then->shortcut == VQ_NARROW_CURVE) ending.finisher = vq_finish_curve;
    else ending.finisher = vq_finish_chain;
    return ending;
}

VQ_INLINE void vq_finish(const vq_output *o, vq_ending ending, const vq_sums *s, void *y,
                         int32_t at, int32_t stride)
{
    if (ending.direct && !(s->n & 3)) ending.stage(o, s, (uint8_t *)y + at, stride);
    else ending.finisher(o, ending.stage, s, y, at, stride);
}

#endif
