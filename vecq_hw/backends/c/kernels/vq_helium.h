/* The inner kernels for Arm's Helium (MVE). VMLADAVA adds 16 products of bytes to one sum. */
#ifndef VQ_HELIUM_H
#define VQ_HELIUM_H

#include "vq_target.h"

#if VQ_KERNELS == VQ_HELIUM
#include <arm_mve.h>

#define VQ_BLOCK 16
#define VQ_PACKS_PRODUCTS 0
#define VQ_INPUT_BYTES 1
#define VQ_HALF_BIAS 0u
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

VQ_INLINE vq_lanes vq_larger(vq_lanes a, vq_lanes b)
{
    return (vq_lanes)vmaxq_s32((int32x4_t)a, (int32x4_t)b);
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

/* Pairs of channels, with their codes in q0 and q1. Their sums at four pixels take all registers
 * that can hold one, so the loop over the pairs keeps a copy of its vq_pairs on the stack:
 *
 *     r1 inputs    r3 codes    r5 the second row, or minus the shift    r7 the end of the inputs
 *     r11 the address of the sums
 *
 * r7 can be the frame pointer, so this saves it itself. */
typedef struct {
    const uint8_t *inputs, *row;
    uint32_t step; /* from pair to pair: bytes of codes, or bits of the shift */
    const vq_word *last;
    uint32_t row_bytes;
    const uint8_t *end;
} vq_pairs;

#define VQ_DOTS(a, b) \
    "vldrb.u8 q2, [r1], #16\n\tvmlava.u8 " a ", q0, q2\n\tvmlava.u8 " b ", q1, q2\n\t"
#define VQ_DOTS_1 VQ_DOTS("r0", "r2")
#define VQ_DOTS_4 VQ_DOTS_1 VQ_DOTS("r4", "r6") VQ_DOTS("r8", "r10") VQ_DOTS("r12", "lr")
#define VQ_SUMS_1(move) move " r0, r2, [r11]\n\t"
#define VQ_SUMS_4(move)                                                                     \
    VQ_SUMS_1(move) move " r4, r6, [r11, %[one]]\n\t" move " r8, r10, [r11, %[two]]\n\t" move \
                         " r12, lr, [r11, %[three]]\n\t"

/* clang-format off */
#define VQ_PAIRS(PIXELS, codes, next)                                                            \
    __asm__ volatile(                                                                            \
        "push {r7}\n\tldm r1, {r0, r2-r4, r6, r7}\n\tpush {r0, r2-r4, r6}\n"                     \
        "1:\tldrd r1, r3, [sp]\n\t" VQ_SUMS_##PIXELS("ldrd")                                     \
        "2:\tvldrb.u8 q0, [r3], #16\n\t" codes VQ_DOTS_##PIXELS "cmp r1, r7\n\tbne 2b\n\t"       \
        VQ_SUMS_##PIXELS("strd")                                                                 \
        "add r11, #8\n\tldrd r0, r2, [sp, #8]\n\tcmp r11, r2\n\tbeq 3f\n\t" next                 \
        "str r3, [sp, #4]\n\tb 1b\n"                                                             \
        "3:\tadd sp, #20\n\tpop {r7}"                                                            \
        : "+r"(r1), "+r"(r5), "+r"(r11)                                                          \
        : [down] "w"(vdupq_n_u8((uint8_t)(0u - bits))), [mask] "w"(mask),                        \
          [one] "n"(4 * VQ_SUMS), [two] "n"(8 * VQ_SUMS), [three] "n"(12 * VQ_SUMS)              \
        : "r0", "r2", "r3", "r4", "r6", "r8", "r10", "r12", "lr", "q0", "q1", "q2", "cc", "memory")
#define VQ_PAIRS_OF_ROWS(PIXELS)                                                                 \
    VQ_PAIRS(PIXELS, "vldrb.u8 q1, [r5], #16\n\t", "add r3, r0\n\tadd r5, r0\n\t")
#define VQ_PAIRS_IN_A_ROW(PIXELS)                                                                \
    VQ_PAIRS(PIXELS,                                                                             \
             "vshl.u8 q0, r5\n\tvshl.u8 q1, q0, %q[down]\n\t"                                    \
             "vand q0, q0, %q[mask]\n\tvand q1, q1, %q[mask]\n\t",                               \
             "subs r5, r0\n\tcmn r5, #8\n\tbne 1b\n\t"                                           \
             "movs r5, #0\n\tldr r3, [sp, #4]\n\tldr r0, [sp, #16]\n\tadd r3, r0\n\t")
/* clang-format on */

/* `n` channels, an even number. With two lanes, each pair lies in one row. */
VQ_INLINE void vq_multiply_pairs(const vq_tile *t, const uint8_t *row, uint32_t shift,
                                 const vq_codes *codes, vq_word *sums, int32_t n, int32_t pixels,
                                 int32_t lanes)
{
    const uint32_t bits = codes->bits, row_bytes = codes->row_bytes;
    const uint8x16_t mask = vdupq_n_u8((uint8_t)((1u << bits) - 1u));
    const uint8_t *const inputs = (const uint8_t *)t->inputs;
    const uint32_t step = lanes == 1 ? 2u * row_bytes - (uint32_t)t->count : 2u * bits;
    vq_pairs pairs = {inputs, row, step, sums + n, row_bytes, inputs + pixels * t->count};
    register vq_pairs *r1 __asm__("r1") = &pairs;
    register uintptr_t r5 __asm__("r5") = lanes == 1 ? (uintptr_t)row + row_bytes : 0u - shift;
    register vq_word *r11 __asm__("r11") = sums;
    if (lanes == 1 && pixels == 4) VQ_PAIRS_OF_ROWS(4);
    else if (lanes == 1) VQ_PAIRS_OF_ROWS(1);
    else if (pixels == 4) VQ_PAIRS_IN_A_ROW(4);
    else VQ_PAIRS_IN_A_ROW(1);
}

/* The channel whose code starts at `bit` of its column. */
VQ_INLINE void vq_multiply_one(const vq_tile *t, const vq_codes *codes, uint32_t bit, vq_word *sums,
                               int32_t pixels, int32_t lanes)
{
    const uint32_t count = (uint32_t)t->count;
    const uint8x16_t mask = vdupq_n_u8((uint8_t)((1u << codes->bits) - 1u));
    const uint8x16_t first = vdupq_n_u8((uint8_t)(0u - bit % 8u)); /* shifts to the right */
    const uint8_t *x = (const uint8_t *)t->inputs, *w = codes->row + bit / 8u * codes->row_bytes;
    if (pixels == 4) {
        uint32_t a = sums[0], b = sums[VQ_SUMS], c = sums[2 * VQ_SUMS], d = sums[3 * VQ_SUMS];
        if (lanes == 1) VQ_ONE_BY_FOUR("");
        else VQ_ONE_BY_FOUR(VQ_UNPACK("q0", "first"));
        sums[0] = a, sums[VQ_SUMS] = b, sums[2 * VQ_SUMS] = c, sums[3 * VQ_SUMS] = d;
    } else if (lanes == 1) {
        VQ_ONE_CHANNEL("", VQ_DOT(a), [a] "+Te"(*sums));
    } else {
        VQ_ONE_CHANNEL(VQ_UNPACK("q0", "first"), VQ_DOT(a), [a] "+Te"(*sums));
    }
}

VQ_INLINE void vq_multiply(const vq_tile *t, const vq_codes *codes, vq_word *sums, int32_t pixels,
                           int32_t lanes)
{
    const uint32_t bits = codes->bits;
    uint32_t bit = codes->shift;
    int32_t n = codes->n;
    if (lanes > 1 && bit & bits) { /* the second of a pair */
        vq_multiply_one(t, codes, bit, sums++, pixels, lanes);
        bit += bits, n--;
    }
    if (n & 1) {
        n--;
        vq_multiply_one(t, codes, bit + (uint32_t)n * bits, sums + n, pixels, lanes);
    }
    const uint8_t *const row = codes->row + bit / 8u * codes->row_bytes;
    if (n) vq_multiply_pairs(t, row, bit % 8u, codes, sums, n, pixels, lanes);
}

/* Two channels of 16-bit codes, in q0 and q1 for a block's first half and in q3 and q4 for its
 * second. Inputs are widened as they are loaded. The registers are those of VQ_PAIRS, but r7 is the
 * end of the first channel's codes, and the stack has r3, r5 and the end of the sums. */
#define VQ_HALF_DOTS(a, b)                                                                 \
    "vldrb.u16 q2, [r1], #8\n\tvmlava.u16 " a ", q0, q2\n\tvmlava.u16 " b ", q1, q2\n\t" \
    "vldrb.u16 q2, [r1], #8\n\tvmlava.u16 " a ", q3, q2\n\tvmlava.u16 " b ", q4, q2\n\t"
#define VQ_HALF_DOTS_1 VQ_HALF_DOTS("r0", "r2")
#define VQ_HALF_DOTS_4 \
    VQ_HALF_DOTS_1 VQ_HALF_DOTS("r4", "r6") VQ_HALF_DOTS("r8", "r10") VQ_HALF_DOTS("r12", "lr")

/* clang-format off */
#define VQ_PAIR_OF_HALVES(PIXELS)                                                                \
    __asm__ volatile(                                                                            \
        "push {r3, r5, r6, r7}\n\tmov r7, r5\n"                                                  \
        "1:\tldrd r3, r5, [sp]\n\t" VQ_SUMS_##PIXELS("ldrd")                                     \
        "2:\tvldrh.u16 q0, [r3], #16\n\tvldrh.u16 q1, [r5], #16\n\t"                             \
        "vldrh.u16 q3, [r3], #16\n\tvldrh.u16 q4, [r5], #16\n\t"                                 \
        VQ_HALF_DOTS_##PIXELS "cmp r3, r7\n\tbne 2b\n\t" VQ_SUMS_##PIXELS("strd")                \
        "add r11, %[four]\n\tldr r0, [sp, #8]\n\tcmp r11, r0\n\tbne 1b\n\t"                      \
        "pop {r3, r5, r6, r7}"                                                                   \
        : "+r"(r1), "+r"(r11)                                                                    \
        : "r"(r3), "r"(r5), "r"(r6), [one] "n"(4 * VQ_SUMS), [two] "n"(8 * VQ_SUMS),             \
          [three] "n"(12 * VQ_SUMS), [four] "n"(16 * VQ_SUMS)                                    \
        : "r0", "r2", "r4", "r8", "r10", "r12", "lr", "q0", "q1", "q2", "q3", "q4", "cc", "memory")
/* clang-format on */

/* A lone channel has a spare sum beside its own, which takes whatever follows its codes. */
VQ_INLINE void vq_multiply_halves(const vq_tile *t, const vq_halves *h, vq_word *sums,
                                  int32_t pixels)
{
    const vq_half *const second = h->codes + t->count;
    const uintptr_t end = (uintptr_t)sums + 16u * VQ_SUMS * (uint32_t)h->tiles;
    register const void *r1 __asm__("r1") = t->inputs;
    register const vq_half *r3 __asm__("r3") = h->codes;
    register const vq_half *r5 __asm__("r5") = second;
    register uintptr_t r6 __asm__("r6") = end;
    register vq_word *r11 __asm__("r11") = sums;
    if (pixels == 4) VQ_PAIR_OF_HALVES(4);
    else VQ_PAIR_OF_HALVES(1);
}

/* VLD2 parts the addends into their low and high words. */
#define VQ_HAS_RESCALE_ROW
#define VQ_RESCALE_ROW(product, store)                                                            \
    __asm__ volatile("dls lr, %[fours]\n1:\tvldrw.u32 q0, [%[sums]], #16\n\t"                     \
                     "vmlas.u32 q0, %q[step], %[base]\n\tvldrw.u32 q1, [%[m]], #16\n\t"           \
                     "vld20.32 {q2, q3}, [%[a]]\n\tvld21.32 {q2, q3}, [%[a]]!\n\t" product        \
                     "vshl.s32 q0, %[down]\n\tvmax.s32 q0, q0, %q[lo]\n\t"                        \
                     "vmin.s32 q0, q0, %q[hi]\n\t" store "le lr, 1b"                              \
                     : [sums] "+&r"(sums), [y] "+&l"(y), [m] "+&r"(r.multiplier),                 \
                       [a] "+&r"(r.addend)                                                        \
                     : [fours] "r"(r.fours), [base] "r"(base), [down] "r"(-r.shift),              \
                       [step] "w"(vq_splat(r.step)), [lo] "w"(vdupq_n_s32(r.lo)),                 \
                       [hi] "w"(vdupq_n_s32(r.hi))                                                \
                     : "lr", "q0", "q1", "q2", "q3", "q4", "memory")
#define VQ_LOW_PRODUCT "vmul.i32 q0, q0, q1\n\tvadd.i32 q0, q0, q2\n\t"
/* The top bit of the halved sum of the low words is their carry. */
#define VQ_HIGH_PRODUCT                                                            \
    "vmul.i32 q4, q0, q1\n\tvmulh.s32 q0, q0, q1\n\tvhadd.u32 q4, q4, q2\n\t" \
    "vshr.u32 q4, q4, #31\n\tvadd.i32 q0, q0, q3\n\tvadd.i32 q0, q0, q4\n\t"
#define VQ_TO_WORDS "vstrw.32 q0, [%[sums], #-16]\n\t"
#define VQ_TO_BYTES "vstrb.32 q0, [%[y]], #4\n\t"

VQ_INLINE void vq_rescale_row(vq_rescaling r, vq_word *sums, uint8_t *y, uint32_t base, int high,
                              int32_t type)
{
    if (high && type == VQ_I32) VQ_RESCALE_ROW(VQ_HIGH_PRODUCT, VQ_TO_WORDS);
    else if (high) VQ_RESCALE_ROW(VQ_HIGH_PRODUCT, VQ_TO_BYTES);
    else if (type == VQ_I32) VQ_RESCALE_ROW(VQ_LOW_PRODUCT, VQ_TO_WORDS);
    else VQ_RESCALE_ROW(VQ_LOW_PRODUCT, VQ_TO_BYTES);
}

#define VQ_HAS_PACKED_RUNS
#define VQ_UNPACK_RUN(load, ...)                                                              \
    __asm__ volatile("dlstp.8 lr, %[n]\n1:\t" load "vand q0, q0, %q[mask]\n\t"                \
                     "veor q0, q0, %q[flip]\n\tvstrb.8 q0, [%[to]], #16\n\tletp lr, 1b"       \
                     : [to] "+&r"(to), [from] "+&l"(from)                                     \
                     : [mask] "w"(vdupq_n_u8((uint8_t)((1u << bits) - 1u))),                  \
                       [flip] "w"(vq_splat(flip)), __VA_ARGS__                                \
                     : "lr", "q0", "memory")

/* Whole bytes of 4-bit values are widened. Elsewhere, each lane gathers the byte of its value. */
VQ_INLINE void vq_unpack_run(uint8_t *restrict to, const uint8_t *restrict x, uint32_t at,
                             uint32_t n, uint32_t flip, uint32_t bits)
{
    const uint8_t *from = x + at / (8u / bits);
    if (bits == 4 && at % 2u == 0) {
        VQ_UNPACK_RUN("vldrb.u16 q0, [%[from]], #8\n\tvsli.16 q0, q0, #4\n\t", [n] "r"(n));
        return;
    }
    const uint8x16_t lanes = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const uint8x16_t bit = vaddq_n_u8(vmulq_n_u8(lanes, (uint8_t)bits), (uint8_t)(at * bits % 8u));
    VQ_UNPACK_RUN("vldrb.u8 q0, [%[from], %q[bytes]]\n\tadd %[from], %[step]\n\t"
                  "vshl.u8 q0, q0, %q[down]\n\t",
                  [n] "r"(n), [bytes] "w"(vshrq_n_u8(bit, 3)), [step] "r"(2u * bits),
                  [down] "w"(vnegq_s8((int8x16_t)(bit & 7))));
}

#define VQ_PACK_RUN(fold)                                                                  \
    __asm__ volatile("dlstp.8 lr, %[n]\n1:\tvldrb.u8 q0, [%[from]], #16\n\t" fold "letp lr, 1b" \
                     : [to] "+&l"(to), [from] "+&r"(from)                                  \
                     : [n] "r"(bytes * (8u / bits))                                        \
                     : "lr", "q0", "q1", "memory")
/* Put the upper half of each lane of `size` bits after the lowest `kept` bits. */
#define VQ_FOLD(size, half, kept) \
    "vshr.u" #size " q1, q0, #" #half "\n\tvsli." #size " q0, q1, #" #kept "\n\t"

VQ_INLINE void vq_pack_run(uint8_t *restrict to, const uint8_t *restrict from, uint32_t bytes,
                           uint32_t bits)
{
    if (bits == 4) {
        VQ_PACK_RUN(VQ_FOLD(16, 8, 4) "vstrb.16 q0, [%[to]], #8\n\t");
    } else if (bits == 2) {
        VQ_PACK_RUN(VQ_FOLD(16, 8, 2) VQ_FOLD(32, 16, 4) "vstrb.32 q0, [%[to]], #4\n\t");
    } else {
        for (; bytes; bytes--, from += 8) {
            const uint16x8_t worths = {1, 2, 4, 8, 16, 32, 64, 128};
            *to++ = (uint8_t)vmladavq_u16(vldrbq_u16(from) & 1, worths);
        }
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

/* A turn takes two vectors, as a tile has whole blocks. */
#define VQ_ALIGN_EIGHT(second_row)                                           \
    "vldrh.u16 q0, [%[row]], #16\n\tvshl.u16 q0, %[down]\n\t" second_row \
    "vand q0, q0, %q[mask]\n\tvstrh.16 q0, [%[to]], #16\n\t"
#define VQ_ALIGN_HALVES(second_row)                                                             \
    __asm__ volatile("dls lr, %[turns]\n1:\t" VQ_ALIGN_EIGHT(second_row)                        \
                     VQ_ALIGN_EIGHT(second_row) "le lr, 1b"                                     \
                     : [to] "+&r"(to), [row] "+&r"(row), [next] "+&r"(next)                     \
                     : [turns] "r"(blocks / 2u), [down] "r"(0u - shift),                        \
                       [up] "r"(65536u >> shift), [mask] "w"(vdupq_n_u16((uint16_t)mask))       \
                     : "lr", "q0", "q1", "memory")

VQ_INLINE void vq_align_halves(vq_word *to, const uint8_t *row, const uint8_t *next, uint32_t shift,
                               uint32_t mask, uint32_t blocks)
{
    if (mask << shift > 65535u)
        VQ_ALIGN_HALVES("vldrh.u16 q1, [%[next]], #16\n\tvmla.u16 q0, q1, %[up]\n\t");
    else VQ_ALIGN_HALVES("");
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
