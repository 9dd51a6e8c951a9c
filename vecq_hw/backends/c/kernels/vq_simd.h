/* What the inner kernels for NEON and for PCs share: vectors of 16 bytes, in GCC's notation.
 *
 * Before including this, each of them defines:
 *   vq_operand       16 inputs or codes as its multiply wants them, made by vq_operand_of(bytes)
 *   vq_unpacker      what vq_codes_of(bytes, unpacker) needs to take one channel's codes from bytes
 *   vq_split_halves  makes one operand of 16 halves, or two: their low bytes and their high ones
 *   vq_dot16         adds 16 products to the lanes of a sum; vq_totals adds up the lanes of four
 *   vq_blocks_in_run how many times vq_dot16 may add to one sum
 *   VQ_SIDE_BY_SIDE  2 or 4: the channels whose sums at four pixels fit the registers
 */
#ifndef VQ_SIMD_H
#define VQ_SIMD_H

#include "vq_target.h"

#if defined(VQ_SIDE_BY_SIDE)

#define VQ_BLOCK 16
#define VQ_PACKS_PRODUCTS 0
#define VQ_INPUT_BYTES ((int32_t)sizeof(vq_operand) / 16)
#define VQ_LANES 4

VQ_INLINE vq_lanes vq_splat(uint32_t value) { return (vq_lanes){value, value, value, value}; }
VQ_INLINE void vq_store(void *words, vq_lanes v) { VQ_MEMCPY(words, &v, 16); }
VQ_INLINE vq_lanes vq_affine(vq_lanes v, uint32_t step, uint32_t base) { return v * step + base; }

VQ_INLINE vq_lanes vq_load(const void *words)
{
    vq_lanes v;
    VQ_MEMCPY(&v, words, 16);
    return v;
}

VQ_INLINE void vq_move_ends(uint8_t *to, const uint8_t *from, int32_t n, uint32_t flip, size_t size)
{
    uint64_t ends[2] = {0, 0};
    VQ_MEMCPY(&ends[0], from, size);
    VQ_MEMCPY(&ends[1], from + n - size, size);
    ends[0] ^= (uint64_t)flip << 32 | flip, ends[1] ^= (uint64_t)flip << 32 | flip;
    VQ_MEMCPY(to, &ends[0], size);
    VQ_MEMCPY(to + n - size, &ends[1], size);
}

/* The last move overlaps the one before it. */
VQ_INLINE void vq_move(uint8_t *restrict to, const uint8_t *restrict from, int32_t n, uint32_t flip)
{
    if (n >= 16) {
        for (vq_index i = 0; i < n - 16; i += 16) vq_store(to + i, vq_load(from + i) ^ flip);
        vq_store(to + n - 16, vq_load(from + n - 16) ^ flip);
    } else if (n >= 8) vq_move_ends(to, from, n, flip, 8);
    else if (n >= 4) vq_move_ends(to, from, n, flip, 4);
    else if (n >= 2) vq_move_ends(to, from, n, flip, 2);
    else if (n) *to = (uint8_t)(*from ^ flip);
}

/* A tile is [block][pixel] operands. */
VQ_INLINE uint32_t vq_spread(const vq_tile *t, int32_t pixel, const uint8_t *line, int32_t pixels,
                             int32_t lanes)
{
    uint8_t *to = (uint8_t *)t->inputs + (size_t)pixel * sizeof(vq_operand);
    const uint8_t *const end = line + t->count;
    vq_lanes sum = vq_splat(0);
    (void)lanes;
    do {
        const vq_lanes bytes = vq_load(line);
        vq_store_operand(to, vq_operand_of(bytes));
        sum = vq_add_up_bytes(sum, bytes);
        to += (size_t)pixels * sizeof(vq_operand);
    } while ((line += 16) != end);
    return sum[0] + sum[1] + sum[2] + sum[3];
}

/* Add the totals of sum[pixel * channels + channel] to sums[pixel][channel]. */
VQ_INLINE void vq_add_totals(const vq_lanes *sum, vq_word *sums, int32_t pixels, int32_t channels,
                             int whole)
{
    const int32_t count = pixels * channels;
    VQ_UNROLL
    for (int32_t i = 0; i < count; i += 4) {
        const vq_lanes totals = vq_totals(sum[i], sum[(i + 1) % count], sum[(i + 2) % count],
                                          sum[(i + 3) % count], whole);
        vq_word *const to = sums + i / channels * VQ_SUMS;
        if (channels == 4) {
            vq_store(to, vq_load(to) + totals);
        } else if (channels == 2) {
            typedef uint32_t pair __attribute__((vector_size(8), aligned(4), may_alias));
            typedef uint64_t halves __attribute__((vector_size(16)));
            *(pair *)to += (pair)((halves)totals)[0];
            *(pair *)(to + VQ_SUMS) += (pair)((halves)totals)[1];
        } else {
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++) to[k * VQ_SUMS] += totals[k];
        }
    }
}

/* The next `channels` of `codes`, which moves on past them. `whole` codes are whole bytes. */
VQ_INLINE void vq_multiply_channels(const vq_tile *t, vq_codes *codes, vq_word *sums,
                                    int32_t pixels, int32_t channels, int whole)
{
    const vq_index count = t->count, run = 16 * (vq_index)vq_blocks_in_run(t, codes->bits, whole);
    const uint8_t *x = (const uint8_t *)t->inputs, *rows[4];
    vq_unpacker unpackers[4];
    VQ_UNROLL
    for (int32_t c = 0; c < channels; c++) {
        rows[c] = codes->row, unpackers[c] = vq_unpacker_for(codes->shift, codes->bits);
        if (whole) codes->row += codes->row_bytes;
        else VQ_NEXT_CHANNEL(codes->row, codes->shift, codes->bits, codes->row_bytes);
    }
    vq_index at = 0;
    do {
        const vq_index end = run && at + run < count ? at + run : count;
        vq_lanes sum[16];
        VQ_UNROLL
        for (int32_t k = 0; k < pixels; k++) {
            VQ_UNROLL
            for (int32_t c = 0; c < channels; c++) sum[k * channels + c] = vq_splat(0);
        }
        do {
            vq_operand w[4];
            VQ_UNROLL
            for (int32_t c = 0; c < channels; c++) {
                const vq_lanes bytes = vq_load(rows[c] + at);
                w[c] = whole ? vq_operand_of(bytes) : vq_codes_of(bytes, unpackers[c]);
            }
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++, x += sizeof(vq_operand)) {
                const vq_operand inputs = vq_load_operand(x);
                VQ_UNROLL
                for (int32_t c = 0; c < channels; c++)
                    sum[k * channels + c] = vq_dot16(sum[k * channels + c], inputs, w[c], whole);
            }
        } while ((at += 16) != end);
        vq_add_totals(sum, sums, pixels, channels, whole);
    } while (at != count);
}

VQ_INLINE void vq_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums, int32_t pixels,
                           int32_t lanes)
{
    const int32_t together = pixels == 1 ? 4 : VQ_SIDE_BY_SIDE;
    const vq_tile tile = *t;
    vq_codes next = *codes;
    for (; next.n >= together; next.n -= together, sums += together)
        vq_multiply_channels(&tile, &next, sums, pixels, together, lanes == 1);
    for (; next.n > 0; next.n--, sums++)
        vq_multiply_channels(&tile, &next, sums, pixels, 1, lanes == 1);
}

/* Where operands are bytes, the high ones have sums of their own, which count 256 times. */
VQ_INLINE void vq_multiply_halves(const vq_tile *t, const vq_halves *h, vq_word *sums,
                                  int32_t pixels)
{
    const vq_index count = t->count;
    for (int32_t c = 0; c < h->n; c++) {
        const uint8_t *x = (const uint8_t *)t->inputs;
        const vq_half *const codes = h->codes + c * count;
        for (int32_t tile = 0; tile < h->tiles; tile++) {
            vq_lanes low[4], high[4];
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++) low[k] = high[k] = vq_splat(0);
            vq_index at = 0;
            do {
                vq_operand w[2];
                vq_split_halves(codes + at, w);
                VQ_UNROLL
                for (int32_t k = 0; k < pixels; k++, x += sizeof(vq_operand)) {
                    const vq_operand inputs = vq_load_operand(x);
                    low[k] = vq_dot16(low[k], inputs, w[0], 1);
                    if (VQ_INPUT_BYTES == 1) high[k] = vq_dot16(high[k], inputs, w[1], 1);
                }
            } while ((at += 16) != count);
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++) low[k] += high[k] << 8;
            vq_add_totals(low, sums + 4 * tile * VQ_SUMS + c, pixels, 1, 1);
        }
    }
}

#define VQ_STEP_CHANNELS(weights, x, AT, sum)                             \
    do {                                                                  \
        vq_lanes inputs[4];                                               \
        vq_widen_bytes(vq_load((x) + (AT)), inputs);                      \
        VQ_UNROLL                                                         \
        for (int32_t j = 0; j < 4; j++, weights += VQ_LANES)              \
            sum[j] = vq_add_product(sum[j], inputs[j], vq_load(weights)); \
    } while (0)

#endif
#endif
