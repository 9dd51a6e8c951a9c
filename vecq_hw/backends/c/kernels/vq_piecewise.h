/* A multiply-add-shift in pieces, with sums of up to 126 bits, that can round ties to even. */
#ifndef VQ_PIECEWISE_H
#define VQ_PIECEWISE_H

#include "vq_core.h"

/* Arrays are [row][piece], or [row] for the limits. A row has one start less than it has pieces. */
typedef struct {
    int32_t pieces;
    int32_t per_channel, own_limits; /* 0 if one row, or one pair of limits, serves all channels */
    int32_t wide;                    /* 0 if 64-bit arithmetic is enough */
    vq_array starts, multiplier;
    vq_array high, low; /* the addend is high * 2^64 + low; `high` is optional */
    vq_array tie;       /* optional */
    const uint8_t *shift;
    vq_array limits; /* [row][2] */
} vq_pieces;

typedef struct {
    int64_t high;
    uint64_t low;
} vq_int128;

VQ_INLINE int64_t vq_entry(const vq_array *a, int32_t i)
{
    return a->data ? vq_get(a->data, a->type, i) : 0;
}

/* For factors of up to 62 bits, from four 32-bit products. */
VQ_INLINE vq_int128 vq_wide_product(int64_t a, int64_t b)
{
    const uint32_t a0 = (uint32_t)a, b0 = (uint32_t)b;
    const int32_t a1 = (int32_t)(a >> 32), b1 = (int32_t)(b >> 32);
    const uint64_t lowest = (uint64_t)a0 * b0;
    const int64_t middle = (int64_t)a1 * b0 + (int64_t)(lowest >> 32);
    const int64_t upper = (int64_t)b1 * a0 + (uint32_t)middle;
    const vq_int128 product = {(int64_t)a1 * b1 + (middle >> 32) + (upper >> 32),
                               (uint64_t)upper << 32 | (uint32_t)lowest};
    return product;
}

VQ_INLINE vq_int128 vq_wide_sum(vq_int128 a, int64_t high, int64_t low)
{
    const uint64_t total = a.low + (uint64_t)low;
    const vq_int128 sum = {a.high + high - (low < 0) + (total < a.low), total};
    return sum;
}

/* For a result that fits 64 bits. */
VQ_INLINE int64_t vq_wide_shift(vq_int128 a, int32_t shift)
{
    if (shift >= 64) return a.high >> (shift - 64);
    return (int64_t)((uint64_t)a.high << 1 << (63 - shift) | a.low >> shift);
}

/* The level that piece `at` gives for `x`, before the clamp. */
VQ_INLINE int64_t vq_piece_level(const vq_pieces *p, int32_t at, int64_t x)
{
    const int64_t multiplier = vq_entry(&p->multiplier, at), low = vq_entry(&p->low, at);
    const int64_t tie = vq_entry(&p->tie, at);
    const int32_t shift = p->shift[at];
    if (p->wide) {
        const vq_int128 product = vq_wide_product(x, multiplier);
        const vq_int128 total = vq_wide_sum(product, vq_entry(&p->high, at), low);
        const int64_t level = vq_wide_shift(total, shift);
        return tie && level & 1 ? vq_wide_shift(vq_wide_sum(total, 0, -tie), shift) : level;
    }
    const int64_t total = x * multiplier + low;
    return (total - (tie & -(total >> shift & 1))) >> shift;
}

/* Map the `n` values `v` of the channels from `c` on. */
VQ_KERNEL void vq_piecewise(const vq_pieces *p, int32_t c, int64_t *restrict v, int32_t n)
{
    for (int32_t i = 0; i < n; i++) {
        const int32_t row = p->per_channel ? c + i : 0, limits = p->own_limits ? 2 * row : 0;
        const int64_t lo = vq_entry(&p->limits, limits), hi = vq_entry(&p->limits, limits + 1);
        int32_t at = row * p->pieces;
        for (int32_t k = 0; k < p->pieces - 1; k++)
            at += v[i] >= vq_entry(&p->starts, row * (p->pieces - 1) + k);
        const int64_t level = vq_piece_level(p, at, v[i]);
        v[i] = level < lo ? lo : level > hi ? hi : level;
    }
}

#endif
