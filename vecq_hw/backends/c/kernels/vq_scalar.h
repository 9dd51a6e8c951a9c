/* The inner kernels for 32-bit processors without vectors.
 *
 * A word holds `lanes` (1, 2 or 4) inputs, and another the codes that meet them in reverse order.
 * The top lane of the product of the two words is then the sum of all `lanes` products, as long as
 * no lane overflows. The generator proves that none does in `run` inputs. After those, the top lane
 * is added to the 32-bit sum and the lanes start again.
 *
 * Arm's DSP instruction SMLAD multiplies two lanes into 32 bits, so it needs no runs. There a code
 * stays where it is in its byte, and the sum is shifted in its place.
 */
#ifndef VQ_SCALAR_H
#define VQ_SCALAR_H

#include "vq_lanes.h"
#include "vq_move.h"
#include "vq_thumb1.h"

#define VQ_BLOCK 4
#define VQ_PACKS_PRODUCTS (VQ_KERNELS != VQ_ARM_DSP)
#define VQ_INPUT_BYTES (VQ_PACKS_PRODUCTS ? 4 : 2)
#define VQ_HALF_BIAS (VQ_PACKS_PRODUCTS ? 0u : 0x8000u)
#define VQ_EVEN_BYTES 0x00ff00ffu

/* Compilers do not load four words with one instruction, so that is in assembly for Arm. */
#if defined(__GNUC__) && defined(__thumb2__) && (VQ_PACKS_PRODUCTS || VQ_HAS_DSP)
#define VQ_ASSEMBLY 2
#elif defined(__GNUC__) && VQ_THUMB1 && VQ_PACKS_PRODUCTS
#define VQ_ASSEMBLY 1
#else
#define VQ_ASSEMBLY 0
#endif

#if VQ_PACKS_PRODUCTS
#define VQ_MLA "mla"
#else
#define VQ_MLA "smlad"
#endif

/* Keeps a compiler from starting the next products before this sum is done. It would start them
 * all, and spill them. */
#if defined(__GNUC__)
#define VQ_SETTLE(sum) __asm__ volatile("" : "+r"(sum))
#else
#define VQ_SETTLE(sum) (void)0
#endif

VQ_INLINE uint32_t vq_multiply_add(uint32_t inputs, uint32_t codes, uint32_t sum)
{
#if VQ_PACKS_PRODUCTS
    return sum + inputs * codes;
#elif VQ_HAS_DSP
    return (uint32_t)__smlad((int32_t)inputs, (int32_t)codes, (int32_t)sum);
#else
    const int32_t low = (int16_t)codes, high = (int16_t)(codes >> 16);
    return sum + (inputs & 0xffffu) * (uint32_t)low + (inputs >> 16) * (uint32_t)high;
#endif
}

/* Multiply a word of each pixel by `codes`, and step past those words. */
VQ_INLINE const vq_word *vq_step_pixels(const vq_word *x, uint32_t codes, uint32_t *sum,
                                        int32_t pixels)
{
    if (pixels == 1) {
        sum[0] = vq_multiply_add(*x, codes, sum[0]);
        VQ_SETTLE(sum[0]);
        return x + 1;
    }
#if VQ_ASSEMBLY == 2
    __asm__ volatile("ldmia %4!, {r4, r5, r6, ip}\n\t" VQ_MLA " %0, r4, %5, %0\n\t" VQ_MLA
                     " %1, r5, %5, %1\n\t" VQ_MLA " %2, r6, %5, %2\n\t" VQ_MLA " %3, ip, %5, %3"
                     : "+&r"(sum[0]), "+&r"(sum[1]), "+&r"(sum[2]), "+&r"(sum[3]), "+&r"(x)
                     : "r"(codes)
                     : "r4", "r5", "r6", "ip");
    return x;
#else
    VQ_UNROLL
    for (int k = 0; k < 4; k++) {
        sum[k] = vq_multiply_add(x[k], codes, sum[k]);
        VQ_SETTLE(sum[k]);
    }
    return x + 4;
#endif
}

/* The same for the four codes in the word at `row`. With one lane, codes are whole bytes. */
VQ_INLINE const vq_word *vq_step_codes(const vq_word *x, const vq_word *row, uint32_t shift,
                                       uint32_t mask, uint32_t *sum, int32_t pixels, int32_t lanes)
{
    if (lanes == 1) {
        VQ_UNROLL
        for (int i = 0; i < 4; i++) x = vq_step_pixels(x, ((const uint8_t *)row)[i], sum, pixels);
        return x;
    }
    const uint32_t codes = VQ_PACKS_PRODUCTS ? *row >> shift : *row;
    x = vq_step_pixels(x, codes & mask, sum, pixels);
    return lanes == 4 ? x : vq_step_pixels(x, codes >> 8 & mask, sum, pixels);
}

/* The same for four words of codes. */
VQ_INLINE const vq_word *vq_step_block(const vq_word *x, const vq_word *row, uint32_t shift,
                                       uint32_t mask, uint32_t *sum, int32_t pixels, int32_t lanes)
{
#if VQ_ASSEMBLY == 2
    if (pixels == 1) {
        VQ_UNROLL
        for (int32_t i = 0; i < 4; i += lanes) {
            uint32_t codes[4];
            VQ_UNROLL
            for (int32_t j = 0; j < 4; j++) {
                const uint32_t word = row[i + j * lanes / 4] >> (VQ_PACKS_PRODUCTS ? shift : 0u);
                codes[j] = lanes == 1 ? ((const uint8_t *)(row + i))[j]
                                      : word >> (lanes == 2 ? j % 2 * 8 : 0) & mask;
            }
            __asm__ volatile("ldmia %1!, {r4, r5, r6, ip}\n\t" VQ_MLA " %0, r4, %2, %0\n\t" VQ_MLA
                             " %0, r5, %3, %0\n\t" VQ_MLA " %0, r6, %4, %0\n\t" VQ_MLA
                             " %0, ip, %5, %0"
                             : "+&r"(sum[0]), "+&r"(x)
                             : "r"(codes[0]), "r"(codes[1]), "r"(codes[2]), "r"(codes[3])
                             : "r4", "r5", "r6", "ip");
        }
        return x;
    }
#endif
    VQ_UNROLL
    for (int i = 0; i < 4; i++) x = vq_step_codes(x, row + i, shift, mask, sum, pixels, lanes);
    return x;
}

/* Each channel's sums over the `count` inputs from `first` on, in which no lane overflows. A turn
 * of the inner loop takes `words` (1 or 4) words of codes. */
VQ_INLINE void vq_multiply_run(const vq_tile *t, const vq_codes *codes, vq_word *sums,
                               uint32_t first, uint32_t count, int32_t pixels, int32_t lanes,
                               int32_t words)
{
    const uint32_t bits = codes->bits, row_bytes = codes->row_bytes;
    const uint32_t ones = ((1u << bits) - 1u) * (lanes == 4 ? 0x01010101u : 0x00010001u);
    const vq_word *const inputs = (const vq_word *)t->inputs + (int32_t)first / lanes * pixels;
    const vq_word *const last = sums + codes->n;
    const uint8_t *row = codes->row + first;
    uint32_t shift = codes->shift;
#if VQ_ASSEMBLY == 1
    if (pixels == 4) {
        vq_thumb1_run run = {inputs, row, count, ones, shift, bits, row_bytes, sums, last};
        vq_multiply_in_thumb1(&run, lanes, words);
        return;
    }
#endif
    do {
        const uint32_t mask = VQ_PACKS_PRODUCTS ? ones : ones << shift;
        const uint32_t down = VQ_PACKS_PRODUCTS ? (uint32_t)(32 - 32 / lanes) : shift;
        const vq_word *x = inputs, *w = (const vq_word *)(const void *)row;
        const vq_word *const end = (const vq_word *)(const void *)(row + count);
        uint32_t sum[4] = {0, 0, 0, 0};
        do {
            if (words == 4) x = vq_step_block(x, w, shift, mask, sum, pixels, lanes);
            else x = vq_step_codes(x, w, shift, mask, sum, pixels, lanes);
        } while ((w += words) != end);
        VQ_UNROLL
        for (int32_t k = 0; k < pixels; k++) sums[k * VQ_SUMS] += sum[k] >> down;
        if (lanes == 1) row += row_bytes;
        else VQ_NEXT_CHANNEL(row, shift, bits, row_bytes);
    } while (++sums != last);
}

/* `pixels` and `lanes` are constants. */
VQ_INLINE void vq_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums, int32_t pixels,
                           int32_t lanes)
{
    const int32_t run = VQ_PACKS_PRODUCTS && lanes > 1 ? t->run : t->count;
    for (int32_t first = 0, count; (count = vq_min(run, t->count - first)) > 0; first += count) {
        if (count > (lanes == 1 ? 128 : 64)) count &= ~15; /* the rest is worth a run of its own */
        if (count & 15)
            vq_multiply_run(t, codes, sums, (uint32_t)first, (uint32_t)count, pixels, lanes, 1);
        else vq_multiply_run(t, codes, sums, (uint32_t)first, (uint32_t)count, pixels, lanes, 4);
    }
}

/* Four 16-bit codes. SMLAD takes two at a time. */
VQ_INLINE const vq_word *vq_step_halves(const vq_word *x, const vq_half *codes, uint32_t *sum,
                                        int32_t pixels)
{
    VQ_UNROLL
    for (int i = 0; i < 4; i += 4 / VQ_INPUT_BYTES) {
        const uint32_t word = VQ_PACKS_PRODUCTS ? codes[i] : vq_load(codes + i);
        x = vq_step_pixels(x, word, sum, pixels);
    }
    return x;
}

VQ_INLINE void vq_multiply_halves(const vq_tile *t, const vq_halves *h, vq_word *sums,
                                  int32_t pixels)
{
    const uint32_t count = (uint32_t)t->count;
    const vq_word *inputs = (const vq_word *)t->inputs;
    for (int32_t tiles = pixels == 1 ? 1 : h->tiles; tiles; tiles--, sums += 4 * VQ_SUMS) {
#if VQ_ASSEMBLY == 1
        if (pixels == 4) { /* as if of 8 bits, so that each channel has a row of its own */
            const uint8_t *const row = (const uint8_t *)h->codes;
            vq_thumb1_run run = {inputs, row, 2u * count, 0, 0, 8, 2u * count, sums, sums + h->n};
            VQ_RUN_IN_ASSEMBLY(&run, VQ_HALVES, "");
            inputs += 4u * count;
            continue;
        }
#endif
        const vq_half *codes = h->codes;
        for (vq_word *to = sums; to != sums + h->n; to++) {
            const vq_half *const blocks_end = codes + (count & ~15u), *const end = codes + count;
            const vq_word *x = inputs;
            uint32_t sum[4];
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++) sum[k] = to[k * VQ_SUMS];
            for (; codes != blocks_end; codes += 16) {
                VQ_UNROLL
                for (int i = 0; i < 16; i += 4) x = vq_step_halves(x, codes + i, sum, pixels);
            }
            for (; codes != end; codes += 4) x = vq_step_halves(x, codes, sum, pixels);
            VQ_UNROLL
            for (int32_t k = 0; k < pixels; k++) to[k * VQ_SUMS] = sum[k];
        }
        if (tiles > 1) inputs += count * VQ_INPUT_BYTES;
    }
}

#if VQ_ASSEMBLY == 2
#define VQ_CHANNEL(sum, weight) \
    "ldrb %5, [%6, %7 + " #sum "]\n\tmla %" #sum ", %5, " weight ", %" #sum "\n\t"
#define VQ_STEP_CHANNELS(weights, x, AT, sum)                                                 \
    do {                                                                                      \
        uint32_t byte;                                                                        \
        __asm__ volatile("ldmia %4!, {r4, r5, r6, ip}\n\t" VQ_CHANNEL(0, "r4")                \
                         VQ_CHANNEL(1, "r5") VQ_CHANNEL(2, "r6") VQ_CHANNEL(3, "ip")          \
                         : "+&r"(sum[0]), "+&r"(sum[1]), "+&r"(sum[2]), "+&r"(sum[3]),        \
                           "+&r"(weights), "=&r"(byte)                                        \
                         : "r"(x), "n"(AT)                                                    \
                         : "r4", "r5", "r6", "ip");                                           \
    } while (0)
#else
#define VQ_STEP_CHANNELS(weights, x, AT, sum)     \
    do {                                          \
        VQ_UNROLL                                 \
        for (int32_t j = 0; j < 4; j++) {         \
            sum[j] += (x)[(AT) + j] * *weights++; \
            VQ_SETTLE(sum[j]);                    \
        }                                         \
    } while (0)
#endif

VQ_INLINE uint32_t vq_spread(const vq_tile *t, int32_t pixel, const uint8_t *line, int32_t pixels,
                             int32_t lanes)
{
    vq_word *to = (vq_word *)t->inputs + pixel;
    const uint8_t *const end = line + t->count;
    uint32_t sum = 0;
    do {
        if (lanes == 2) {
            uint32_t bytes = *(const vq_word *)(const void *)line;
#if VQ_ASSEMBLY && !VQ_PACKS_PRODUCTS
            to[0] = bytes & VQ_EVEN_BYTES;
            __asm__("uxtb16 %0, %1, ror #8" : "=r"(to[pixels]) : "r"(bytes));
            __asm__("usada8 %0, %1, %2, %0" : "+r"(sum) : "r"(bytes), "r"(0));
#else
            if (VQ_PACKS_PRODUCTS) bytes = bytes >> 16 | bytes << 16;
            const uint32_t even = bytes & VQ_EVEN_BYTES, odd = bytes >> 8 & VQ_EVEN_BYTES;
            to[0] = even;
            to[pixels] = odd;
            if (VQ_PACKS_PRODUCTS) sum += (even + odd) * 0x00010001u >> 16;
            else sum = vq_multiply_add(even + odd, 0x00010001u, sum);
#endif
        } else if (lanes == 4) {
            const uint32_t b = *(const vq_word *)(const void *)line;
            to[0] = b >> 24 | (b >> 8 & 0xff00u) | (b & 0xff00u) << 8 | b << 24;
            sum += b * 0x01010101u >> 24; /* four lanes take inputs of at most 4 bits */
        } else if (VQ_PACKS_PRODUCTS) {
            VQ_UNROLL
            for (int32_t i = 0; i < 4; i++) sum += to[i * pixels] = line[i];
        } else { /* in the order of halves */
            const uint32_t first = line[0] | (uint32_t)line[1] << 16;
            const uint32_t second = line[2] | (uint32_t)line[3] << 16;
            to[0] = first, to[pixels] = second;
            sum = vq_multiply_add(first + second, 0x00010001u, sum);
        }
        to += (lanes == 1 ? VQ_INPUT_BYTES : 4 / lanes) * pixels;
    } while ((line += 4) != end);
    return sum;
}

#endif
