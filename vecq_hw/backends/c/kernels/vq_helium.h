/* The inner kernels for Arm's Helium (MVE). VMLADAVA adds 16 products of bytes to one sum. */
#ifndef VQ_HELIUM_H
#define VQ_HELIUM_H

#include "vq_target.h"

#if VQ_KERNELS == VQ_HELIUM
#include <arm_mve.h>

#define VQ_BLOCK 16
#define VQ_PACKS_PRODUCTS 0
#define VQ_LANES 4
typedef uint32x4_t vq_lanes;

VQ_INLINE vq_lanes vq_splat(uint32_t value) { return vdupq_n_u32(value); }
VQ_INLINE vq_lanes vq_load(const void *words) { return vldrwq_u32((const uint32_t *)words); }
VQ_INLINE void vq_store(void *words, vq_lanes v) { vstrwq_u32((uint32_t *)words, v); }
VQ_INLINE vq_lanes vq_load_bytes(const uint8_t *bytes) { return vldrbq_u32(bytes); }
VQ_INLINE void vq_store_bytes(uint8_t *bytes, vq_lanes v) { vstrbq_u32(bytes, v); }

VQ_INLINE vq_lanes vq_affine(vq_lanes v, uint32_t step, uint32_t base)
{
    return vaddq_n_u32(vmulq_n_u32(v, step), base);
}

VQ_INLINE vq_lanes vq_every_other_word(const uint32_t *words)
{
    const vq_lanes offsets = {0, 8, 16, 24};
    return vldrwq_gather_offset_u32(words, offsets);
}

VQ_INLINE vq_lanes vq_load_low_words(const int64_t *values)
{
    return vq_every_other_word((const uint32_t *)(const void *)values);
}

VQ_INLINE vq_lanes vq_larger(vq_lanes a, vq_lanes b)
{
    return (vq_lanes)vmaxq_s32((int32x4_t)a, (int32x4_t)b);
}

VQ_INLINE vq_lanes vq_shift_and_clamp(vq_lanes v, int32_t shift, int32_t lo, int32_t hi,
                                      int32_t type)
{
    const int32x4_t level = vshlq_r_s32((int32x4_t)v, -shift);
    (void)type;
    return (vq_lanes)vminq_s32(vmaxq_s32(level, vdupq_n_s32(lo)), vdupq_n_s32(hi));
}

/* The top bit of the halved sum of the low words is their carry. */
VQ_INLINE vq_lanes vq_high_word(vq_lanes v, vq_lanes m, const int64_t *addend)
{
    const uint32_t *words = (const uint32_t *)(const void *)addend;
    const vq_lanes carry = vhaddq_u32(v * m, vq_every_other_word(words)) >> 31;
    const vq_lanes high = (vq_lanes)vmulhq_s32((int32x4_t)v, (int32x4_t)m);
    return high + vq_every_other_word(words + 1) + carry;
}

VQ_INLINE void vq_move(uint8_t *restrict to, const uint8_t *restrict from, int32_t n, uint32_t flip)
{
    if (__builtin_constant_p(n) && n == 16) {
        vstrbq_u8(to, vldrbq_u8(from) ^ (uint8x16_t)vdupq_n_u32(flip));
        return;
    }
    __asm__ volatile("dlstp.8 lr, %2\n"
                     "1:\tvldrb.u8 q0, [%1], #16\n\t"
                     "veor q0, q0, %q3\n\t"
                     "vstrb.8 q0, [%0], #16\n\t"
                     "letp lr, 1b"
                     : "+&r"(to), "+&r"(from)
                     : "r"(n), "w"(vdupq_n_u32(flip))
                     : "lr", "q0", "memory");
}

/* A tile is [block][pixel][16]. */
VQ_INLINE uint32_t vq_spread(const vq_tile *t, int32_t pixel, const uint8_t *line, int32_t pixels,
                             int32_t lanes)
{
    uint8_t *to = (uint8_t *)t->inputs + 16 * pixel;
    uint32_t sum = 0, blocks = (uint32_t)t->count / 16u;
    (void)lanes;
    do {
        const uint8x16_t bytes = vldrbq_u8(line);
        sum = vaddvaq_u8(sum, bytes);
        vstrbq_u8(to, bytes);
        line += 16, to += 16 * pixels;
    } while (--blocks);
    return sum;
}

/* The rest is assembly, because GCC takes twice the instructions for the same intrinsics. */
#define VQ_CODES(q, row) "vldrb.u8 " q ", [%[" row "]], #16\n\t"
#define VQ_UNPACK(q, shift) "vshl.u8 " q ", q0, %q[" shift "]\n\tvand " q ", " q ", %q[mask]\n\t"
#define VQ_INPUTS "vldrb.u8 q2, [%[x]], #16\n\t"

/* One channel. Its codes come to q0 by `unpack`. */
#define VQ_DOT(sum) VQ_INPUTS "vmlava.u8 %[" #sum "], q0, q2\n\t"
#define VQ_ONE_CHANNEL(unpack, dots, ...)                                                \
    __asm__ volatile("dls lr, %[blocks]\n1:\t" VQ_CODES("q0", "w") unpack dots "le lr, 1b" \
                     : [x] "+&r"(x), [w] "+&r"(w), __VA_ARGS__                           \
                     : [blocks] "r"(count / 16u), [first] "w"(first), [mask] "w"(mask)   \
                     : "lr", "q0", "q2")
#define VQ_ONE_BY_FOUR(unpack)                                                                   \
    VQ_ONE_CHANNEL(unpack, VQ_DOT(a) VQ_DOT(b) VQ_DOT(c) VQ_DOT(d), [a] "+Te"(a), [b] "+Te"(b), \
                   [c] "+Te"(c), [d] "+Te"(d))

/* Two channels by four pixels, from q0 and q1. Their sums take all registers that can hold one, so
 * `at` is in turn the address of the sums and the end of the inputs. */
#define VQ_DOTS(a, b) VQ_INPUTS "vmlava.u8 " a ", q0, q2\n\tvmlava.u8 " b ", q1, q2\n\t"
#define VQ_ALL_SUMS(move)                                                                         \
    move " r0, r2, [%[at]]\n\t" move " r4, r6, [%[at], #256]\n\t" move " r8, r10, [%[at], #512]" \
         "\n\t" move " r12, lr, [%[at], #768]\n\t"
#define VQ_TWO_BY_FOUR(unpack)                                                                    \
    register const uint8_t *x1 __asm__("r1") = x, *w3 __asm__("r3") = w;                          \
    register const uint8_t *next __asm__("r5") = row;                                             \
    register vq_word *at __asm__("r11") = sums;                                                   \
    __asm__ volatile(VQ_ALL_SUMS("ldrd") "vmov.32 q3[0], %[at]\n\tvmov.32 %[at], %q[end][0]\n"    \
                     "1:\t" VQ_CODES("q0", "w") unpack VQ_DOTS("r0", "r2") VQ_DOTS("r4", "r6")    \
                     VQ_DOTS("r8", "r10") VQ_DOTS("r12", "lr") "cmp %[x], %[at]\n\tbne 1b\n\t"    \
                     "vmov.32 %[at], q3[0]\n\t" VQ_ALL_SUMS("strd")                               \
                     : [x] "+r"(x1), [w] "+r"(w3), [next] "+r"(next), [at] "+r"(at)               \
                     : [end] "w"(end), [first] "w"(first), [second] "w"(second), [mask] "w"(mask) \
                     : "r0", "r2", "r4", "r6", "r8", "r10", "r12", "lr", "q0", "q1", "q2", "q3",  \
                       "cc", "memory");                                                           \
    sums = at
typedef char vq_rows_of_sums_are_256_bytes[VQ_SUMS == 64 ? 1 : -1];

VQ_INLINE void vq_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums, int32_t pixels,
                           int32_t lanes)
{
    const uint32_t bits = codes->bits, row_bytes = codes->row_bytes, count = (uint32_t)t->count;
    const uint8x16_t mask = vdupq_n_u8((uint8_t)((1u << bits) - 1u));
    const uint8_t *const inputs = (const uint8_t *)t->inputs;
    const vq_lanes end = vq_splat((uint32_t)(uintptr_t)inputs + 4u * count);
    const vq_word *const last = sums + codes->n - 1;
    const uint8_t *row = codes->row;
    uint32_t shift = codes->shift;
    while (sums <= last) {
        const uint8x16_t first = vdupq_n_u8((uint8_t)(0u - shift)); /* shifts to the right */
        const uint8_t *x = inputs, *w = row;
        if (pixels == 4 && sums < last && lanes == 1) {
            const uint8x16_t second = first;
            row += row_bytes;
            VQ_TWO_BY_FOUR(VQ_CODES("q1", "next"));
            sums++;
        } else if (pixels == 4 && sums < last && shift + bits < 8u) {
            const uint8x16_t second = vdupq_n_u8((uint8_t)(0u - (shift += bits)));
            VQ_TWO_BY_FOUR(VQ_UNPACK("q1", "second") VQ_UNPACK("q0", "first"));
            sums++;
        } else if (pixels == 4) {
            uint32_t a = sums[0], b = sums[VQ_SUMS], c = sums[2 * VQ_SUMS], d = sums[3 * VQ_SUMS];
            if (lanes == 1) VQ_ONE_BY_FOUR("");
            else VQ_ONE_BY_FOUR(VQ_UNPACK("q0", "first"));
            sums[0] = a, sums[VQ_SUMS] = b, sums[2 * VQ_SUMS] = c, sums[3 * VQ_SUMS] = d;
        } else if (lanes == 1) {
            VQ_ONE_CHANNEL("", VQ_DOT(a), [a] "+Te"(*sums));
        } else {
            VQ_ONE_CHANNEL(VQ_UNPACK("q0", "first"), VQ_DOT(a), [a] "+Te"(*sums));
        }
        sums++;
        if (lanes == 1) row += row_bytes;
        else VQ_NEXT_CHANNEL(row, shift, bits, row_bytes);
    }
}

#define VQ_HAS_ALIGN_CODES
#define VQ_ALIGN(second_row)                                                                      \
    __asm__ volatile("dls lr, %[blocks]\n1:\t" VQ_CODES("q0", "row") "vshl.u8 q0, %[down]\n\t"    \
                     second_row "vand q0, q0, %q[mask]\n\tvstrb.8 q0, [%[to]], #16\n\tle lr, 1b"  \
                     : [to] "+&r"(to), [row] "+&r"(row), [next] "+&r"(next)                       \
                     : [blocks] "r"(blocks), [down] "r"(0u - shift), [up] "r"(256u >> shift),     \
                       [mask] "w"(vdupq_n_u8((uint8_t)mask))                                      \
                     : "lr", "q0", "q1", "memory")

VQ_INLINE void vq_align_codes(vq_word *to, const uint8_t *row, const uint8_t *next, uint32_t shift,
                              uint32_t mask, uint32_t blocks)
{
    if (mask << shift > 255u) VQ_ALIGN(VQ_CODES("q1", "next") "vmla.u8 q0, q1, %[up]\n\t");
    else VQ_ALIGN("");
}

#define VQ_CHANNELS(sum)                                                        \
    "vldrb.u32 q0, [%5, %6 + 4 * " #sum "]\n\tvldrw.u32 q1, [%4], #16\n\t"      \
    "vmul.i32 q0, q0, q1\n\tvadd.i32 %q" #sum ", %q" #sum ", q0\n\t"
#define VQ_STEP_CHANNELS(weights, x, AT, sum)                                                   \
    __asm__ volatile(VQ_CHANNELS(0) VQ_CHANNELS(1) VQ_CHANNELS(2) VQ_CHANNELS(3)                \
                     : "+w"(sum[0]), "+w"(sum[1]), "+w"(sum[2]), "+w"(sum[3]), "+&r"(weights)   \
                     : "l"(x), "n"(AT)                                                          \
                     : "q0", "q1")

#endif
#endif
