/* The portable inner kernels for processors with vectors: plain loops that compilers vectorize. */
#ifndef VQ_LOOPS_H
#define VQ_LOOPS_H

#include "vq_target.h"

#if VQ_KERNELS == VQ_PORTABLE && VQ_VECTORIZE
#include "vq_lanes.h"
#include "vq_move.h"

#define VQ_BLOCK 16
#define VQ_PACKS_PRODUCTS 0
#define VQ_INPUT_BYTES 2
#define VQ_HALF_BIAS 0x8000u
#define VQ_AT_ONCE 16

/* Clang would choose as many lanes as a vector has sums, and so miss the dot product. */
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed"
#define VQ_EIGHT_AT_ONCE _Pragma("clang loop vectorize_width(8) interleave_count(1)")
#else
#define VQ_EIGHT_AT_ONCE
#endif

/* A tile is [pixel][input], in 16 bits: most vector units have a dot product of those. */
VQ_INLINE uint32_t vq_spread(const vq_tile *t, int32_t pixel, const uint8_t *restrict line,
                             int32_t pixels, int32_t lanes)
{
    const ptrdiff_t count = t->count & -VQ_BLOCK; /* tells the compiler that no rest is left */
    vq_i16 *restrict const to = (vq_i16 *)t->inputs + pixel * count;
    uint32_t sum = 0;
    (void)pixels, (void)lanes;
    VQ_EIGHT_AT_ONCE
    for (ptrdiff_t i = 0; i < count; i++) to[i] = line[i], sum += line[i];
    return sum;
}

/* The next `channels` (1 or 2) of `codes`, which moves on past them. A code stays where it is in
 * its byte, and the sum is shifted in its place. */
VQ_INLINE void vq_multiply_channels(const vq_tile *t, vq_codes *codes, vq_word *sums,
                                    int32_t pixels, int32_t channels, int whole)
{
    const ptrdiff_t count = t->count & -VQ_BLOCK;
    const vq_i16 *const x = (const vq_i16 *)t->inputs;
    const uint8_t *rows[2];
    uint8_t masks[2];
    uint32_t shifts[2], sum[2][4] = {{0}};
    VQ_UNROLL
    for (int32_t c = 0; c < channels; c++) {
        rows[c] = codes->row, shifts[c] = whole ? 0 : codes->shift;
        masks[c] = whole ? 255 : (uint8_t)(((1u << codes->bits) - 1u) << shifts[c]);
        if (whole) codes->row += codes->row_bytes;
        else VQ_NEXT_CHANNEL(codes->row, codes->shift, codes->bits, codes->row_bytes);
    }
    VQ_EIGHT_AT_ONCE
    for (ptrdiff_t i = 0; i < count; i++) {
        VQ_UNROLL
        for (int32_t c = 0; c < channels; c++) {
            const int16_t code = rows[c][i] & masks[c];
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++)
                sum[c][k] += (uint32_t)((int32_t)code * x[k * count + i]);
        }
    }
    VQ_UNROLL
    for (int32_t c = 0; c < channels; c++) {
        VQ_UNROLL
        for (int32_t k = 0; k < pixels; k++) sums[k * VQ_SUMS + c] += sum[c][k] >> shifts[c];
    }
}

VQ_INLINE void vq_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums, int32_t pixels,
                           int32_t lanes)
{
    const vq_tile tile = *t;
    vq_codes next = *codes;
    for (; next.n >= 2; next.n -= 2, sums += 2)
        vq_multiply_channels(&tile, &next, sums, pixels, 2, lanes == 1);
    if (next.n) vq_multiply_channels(&tile, &next, sums, pixels, 1, lanes == 1);
}

VQ_INLINE void vq_multiply_halves(const vq_tile *t, const vq_halves *h, vq_word *sums,
                                  int32_t pixels)
{
    const ptrdiff_t count = t->count & -VQ_BLOCK;
    for (int32_t tile = 0; tile < h->tiles; tile++) {
        const vq_i16 *const x = (const vq_i16 *)t->inputs + 4 * tile * count;
        for (int32_t c = 0; c < h->n; c++) {
            const vq_i16 *const codes = (const vq_i16 *)h->codes + c * count;
            uint32_t sum[4] = {0};
            VQ_EIGHT_AT_ONCE
            for (ptrdiff_t j = 0; j < count; j++) {
                VQ_UNROLL
                for (int32_t k = 0; k < pixels; k++)
                    sum[k] += (uint32_t)((int32_t)codes[j] * x[k * count + j]);
            }
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++) sums[(4 * tile + k) * VQ_SUMS + c] += sum[k];
        }
    }
}

/* Sixteen channels at a time, in short loops over arrays of their own, and then four. */
VQ_INLINE void vq_rescale_some(const vq_rescaling *r, vq_word *sums, uint8_t *y, uint32_t base,
                               int high, int32_t type, int32_t n)
{
    int32_t levels[16];
    for (int32_t i = 0; i < n; i++) {
        const uint32_t v = sums[i] * r->step + base, m = (uint32_t)r->multiplier[i];
        const uint32_t word =
            high ? vq_high_word(v, m, r->addend + i) : v * m + (uint32_t)r->addend[i];
        levels[i] = (int32_t)word >> r->shift;
    }
    for (int32_t i = 0; i < n; i++)
        levels[i] = vq_min(levels[i] < r->lo ? r->lo : levels[i], r->hi);
    for (int32_t i = 0; i < n; i++) {
        if (type == VQ_I32) sums[i] = (uint32_t)levels[i];
        else y[i] = (uint8_t)levels[i];
    }
}

#define VQ_HAS_RESCALE_ROW
VQ_INLINE void vq_rescale_row(vq_rescaling r, vq_word *sums, uint8_t *y, uint32_t base, int high,
                              int32_t type)
{
    for (; r.fours >= 4; r.fours -= 4, sums += 16, y += 16, r.multiplier += 16, r.addend += 16)
        vq_rescale_some(&r, sums, y, base, high, type, 16);
    for (; r.fours; r.fours--, sums += 4, y += 4, r.multiplier += 4, r.addend += 4)
        vq_rescale_some(&r, sums, y, base, high, type, 4);
}

#define VQ_STEP_CHANNELS(weights, x, AT, sum)                                          \
    do {                                                                               \
        for (int32_t j = 0; j < VQ_AT_ONCE; j++) sum[j] += (x)[(AT) + j] * weights[j]; \
        weights += VQ_AT_ONCE;                                                         \
    } while (0)

#endif
#endif
