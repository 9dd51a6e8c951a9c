/* The output stages of the fast kernels: vq_apply for 32-bit sums, on up to four pixels at a time.
 */
#ifndef VQ_STAGES_H
#define VQ_STAGES_H

#include "vq_inner.h"
#include "vq_output.h"

/* The value of channel c + i at pixel k is sums[k * stride + i] * step + base[k]. Each row of sums
 * has room up to a multiple of four, and the stage's constants have three to spare. */
typedef struct {
    vq_word *sums;
    int32_t stride, pixels, c, n;
    uint32_t step, base[4];
} vq_sums;

/* Writes the results as bytes, with `stride` bytes from pixel to pixel, and may run on to a
 * multiple of four channels, one pixel after another. If vq_leaves_words, the results take the
 * place of the sums. */
typedef void vq_stage(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride);

VQ_INLINE int vq_leaves_words(const vq_output *o)
{
    return o->then || (o->type > VQ_I8 && o->type <= VQ_I64);
}

/* Rescale one pixel's sums to `y`, or in their place. `type` is VQ_U8 or VQ_I8 if the clamp is that
 * type's whole range, VQ_I16 for other bytes, and VQ_I32 for words. */
#ifndef VQ_HAS_RESCALE_ROW
VQ_INLINE void vq_rescale_row(vq_rescaling r, vq_word *sums, uint8_t *y, uint32_t base, int high,
                              int32_t type)
{
    do {
        VQ_UNROLL
        for (int32_t i = 0; i < 4; i += VQ_LANES) {
            const vq_lanes v = vq_affine(vq_load(sums + i), r.step, base);
            const vq_lanes m = vq_load(r.multiplier + i);
            const vq_lanes word =
                high ? vq_high_word(v, m, r.addend + i) : v * m + vq_load_low_words(r.addend + i);
            const vq_lanes level = vq_shift_and_clamp(word, r.shift, r.lo, r.hi, type);
            if (type == VQ_I32) vq_store(sums + i, level);
            else vq_store_bytes(y + i, level);
        }
        sums += 4, r.multiplier += 4, r.addend += 4, y += 4;
    } while (--r.fours);
}
#endif

VQ_INLINE void vq_rescale_sums(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride,
                               int32_t shortcut, int32_t type)
{
    const int high = shortcut == VQ_HIGH_WORD;
    const int32_t boost = o->boost, sums_stride = s->stride;
    const vq_rescaling r = {.multiplier = (const int32_t *)o->values.data + s->c,
                            .addend = o->addend + s->c,
                            .fours = (uint32_t)(s->n + 3) / 4u,
                            .step = s->step << boost,
                            .shift = o->shift - (high ? 32 : 0),
                            .lo = (int32_t)o->lo,
                            .hi = (int32_t)o->hi};
    const uint32_t *base = s->base, *const last = base + s->pixels - 1;
    for (vq_word *sums = s->sums;; to += stride, sums += sums_stride) {
        vq_rescale_row(r, sums, to, *base << boost, high, type);
        if (base++ == last) break;
    }
}

#define VQ_RESCALER(name, SHORTCUT, TYPE)                                                  \
    VQ_KERNEL void name(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride) \
    {                                                                                      \
        vq_rescale_sums(o, s, to, stride, SHORTCUT, TYPE);                                 \
    }
VQ_RESCALER(vq_low_word_u8, VQ_LOW_WORD, VQ_U8)
VQ_RESCALER(vq_low_word_i8, VQ_LOW_WORD, VQ_I8)
VQ_RESCALER(vq_low_word_any, VQ_LOW_WORD, VQ_I16)
VQ_RESCALER(vq_low_word_words, VQ_LOW_WORD, VQ_I32)
VQ_RESCALER(vq_high_word_u8, VQ_HIGH_WORD, VQ_U8)
VQ_RESCALER(vq_high_word_i8, VQ_HIGH_WORD, VQ_I8)
VQ_RESCALER(vq_high_word_any, VQ_HIGH_WORD, VQ_I16)
VQ_RESCALER(vq_high_word_words, VQ_HIGH_WORD, VQ_I32)

/* For a result that fits 32 bits. */
VQ_INLINE int32_t vq_narrow_shift(int64_t total, int32_t shift)
{
    const int32_t high = (int32_t)(total >> 32);
    if (shift >= 32) return high >> (shift - 32);
    return (int32_t)((uint32_t)high << 1 << (31 - shift) | (uint32_t)total >> shift);
}

/* A Rescale with 64 bits in its multipliers and sums, and 32 in its results before the clamp. */
VQ_KERNEL void vq_both_words(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride)
{
    const int32_t n = s->n, shift = o->shift, words = vq_leaves_words(o);
    const int32_t lo = (int32_t)o->lo, hi = (int32_t)o->hi;
    const int64_t *const multipliers = (const int64_t *)o->values.data + s->c;
    const int64_t *const addends = o->addend + s->c;
    for (int32_t k = 0; k < s->pixels; k++, to += stride) {
        vq_word *const sums = s->sums + k * s->stride;
        const uint32_t step = s->step, base = s->base[k];
        for (int32_t i = 0; i < n; i++) {
            const int32_t v = (int32_t)(sums[i] * step + base);
            int32_t level = vq_narrow_shift(v * multipliers[i] + addends[i], shift);
            level = level < lo ? lo : vq_min(level, hi);
            if (words) sums[i] = (uint32_t)level;
            else to[i] = (uint8_t)level;
        }
    }
}

/* A Piecewise with 64 bits in its sums, `low` and `tie`, and 32 in all else. */
VQ_KERNEL void vq_narrow_pieces(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride)
{
    const vq_pieces *p = o->pieces;
    const int32_t pieces = p->pieces, words = vq_leaves_words(o);
    const int64_t *const ties = (const int64_t *)p->tie.data;
    const int64_t *const lows = (const int64_t *)p->low.data;
    const int32_t *const starts = (const int32_t *)p->starts.data;
    const int32_t *const multipliers = (const int32_t *)p->multiplier.data;
    const int32_t *const limits = (const int32_t *)p->limits.data;
    const uint8_t *const shifts = p->shift;
    const int32_t n = s->n, per_channel = p->per_channel, own_limits = 2 * p->own_limits;
    for (int32_t k = 0; k < s->pixels; k++) {
        vq_word *const sums = s->sums + k * s->stride;
        uint8_t *const y = to + k * stride;
        const uint32_t step = s->step, base = s->base[k];
        for (int32_t i = 0, row = s->c * per_channel; i < n; i++, row += per_channel) {
            const int32_t v = (int32_t)(sums[i] * step + base), last = row * pieces + pieces - 1;
            const int32_t lo = limits[row * own_limits], hi = limits[row * own_limits + 1];
            int32_t at = row * pieces;
            while (at < last && v >= starts[at - row]) at++;
            const int64_t total = (int64_t)v * multipliers[at] + lows[at];
            int32_t level = vq_narrow_shift(total, shifts[at]);
            if (ties && level & 1) level = vq_narrow_shift(total - ties[at], shifts[at]);
            level = level < lo ? lo : vq_min(level, hi);
            if (words) sums[i] = (uint32_t)level;
            else y[i] = (uint8_t)level;
        }
    }
}

/* Thresholds of `type`, by a binary search for each value. */
VQ_INLINE void vq_search_sums(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride,
                              int32_t type)
{
    const void *const thresholds = o->values.data;
    const int32_t count = o->count, lo = (int32_t)o->lo;
    for (int32_t k = 0; k < s->pixels; k++) {
        const vq_word *sums = s->sums + k * s->stride;
        const uint32_t step = s->step, base = s->base[k];
        for (int32_t i = 0, row = s->c * o->stride; i < s->n; i++, row += o->stride) {
            const int32_t v = (int32_t)(sums[i] * step + base) * o->sign[s->c + i];
            int32_t at = row;
            for (int32_t left = count; left > 0; left >>= 1) {
                const int32_t half = (left + 1) >> 1;
                if (v >= (int32_t)vq_get(thresholds, type, at + half - 1)) at += half;
            }
            to[k * stride + i] = (uint8_t)(lo + at - row);
        }
    }
}

VQ_KERNEL void vq_search(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride)
{
    if (o->values.type == VQ_I32) vq_search_sums(o, s, to, stride, VQ_I32);
    else if (o->values.type == VQ_I16) vq_search_sums(o, s, to, stride, VQ_I16);
    else if (o->values.type == VQ_I8) vq_search_sums(o, s, to, stride, VQ_I8);
    else vq_search_sums(o, s, to, stride, VQ_U8);
}

/* A table of bytes, or no stage at all. */
VQ_KERNEL void vq_look_up(const vq_output *o, const vq_sums *s, uint8_t *to, int32_t stride)
{
    const uint8_t *const table = (const uint8_t *)o->values.data;
    const int32_t n = s->n;
    const uint32_t step = s->step, row = (uint32_t)o->stride;
    for (int32_t k = 0; k < s->pixels; k++) {
        const vq_word *sums = s->sums + k * s->stride;
        uint8_t *y = to + k * stride;
        uint32_t base = s->base[k] + (uint32_t)s->c * row - (uint32_t)o->lo;
        if (table)
            for (int32_t i = 0; i < n; i++, base += row) y[i] = table[sums[i] * step + base];
        else
            VQ_EACH_LANE (i, n) vq_store_bytes(y + i, vq_affine(vq_load(sums + i), step, base));
    }
}

/* On constant parameters this is a constant, so that a model links only the stages that it has. */
VQ_INLINE vq_stage *vq_stage_for(const vq_output *o)
{
    const int u8 = VQ_LANES == 1 && o->lo == 0 && o->hi == 255;
    const int i8 = VQ_LANES == 1 && o->lo == -128 && o->hi == 127;
    if (o->shortcut == VQ_LOW_WORD && vq_leaves_words(o)) return vq_low_word_words;
    if (o->shortcut == VQ_HIGH_WORD && vq_leaves_words(o)) return vq_high_word_words;
    switch (o->shortcut) {
    case VQ_LOW_WORD: return u8 ? vq_low_word_u8 : i8 ? vq_low_word_i8 : vq_low_word_any;
    case VQ_HIGH_WORD: return u8 ? vq_high_word_u8 : i8 ? vq_high_word_i8 : vq_high_word_any;
    case VQ_BOTH_WORDS: return vq_both_words;
    case VQ_LOOK_UP: return o->stage == VQ_THRESHOLD ? vq_search : vq_look_up;
    case VQ_NARROW_PIECES: return vq_narrow_pieces;
    default: return NULL;
    }
}

#endif
