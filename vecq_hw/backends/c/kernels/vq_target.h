/* Chooses the inner kernels for the compiler's target. Define VQ_KERNELS as one of the names below
 * to choose others. All give the same bits.
 *
 * Each set defines:
 *   vq_lanes           VQ_LANES (1 or 4) unsigned 32-bit values, with C's operators and the
 *                      functions that vq_lanes.h has for one value
 *   VQ_BLOCK           4 or 16: the inputs of a pass are filled up with zeros to a multiple of this
 *   VQ_PACKS_PRODUCTS  1 if vq_multiply depends on `lanes`
 *   vq_spread          lays one pixel's inputs out in a tile, and returns their sum
 *   vq_multiply        adds each channel's codes times each pixel's inputs to sums[pixel][channel]
 *   vq_multiply_halves the same for 16-bit codes, and tiles of one lane that follow each other
 *   VQ_INPUT_BYTES     what an input takes in such a tile
 *   VQ_HALF_BIAS       0, or 32768 if vq_multiply_halves takes signed codes that are so much less
 *   vq_move            copies bytes, and flips the same bits in each
 *   VQ_STEP_CHANNELS   (weights, x, AT, sum) adds four lanes of weights times the bytes from x[AT]
 *                      on to the four `sum`, and steps past the weights; AT is a constant
 * It may also define its own vq_align_codes and vq_align_halves (vq_align.h), vq_rescale_row
 * (vq_stages.h), and vq_unpack_run and vq_pack_run (vq_packed.h).
 */
#ifndef VQ_TARGET_H
#define VQ_TARGET_H

#include "vq_core.h"

#define VQ_PLAIN 1    /* the reference kernels alone */
#define VQ_PORTABLE 2 /* any 32-bit processor */
#define VQ_ARM_DSP 3  /* Cortex-M4, M7 and M33; elsewhere its instructions are spelled in C */
#define VQ_HELIUM 4   /* Cortex-M55 and M85 */
#define VQ_NEON 5     /* Cortex-A, with or without dot products */
#define VQ_PC 6       /* x86 with SSE2 */

/* ARMv6 has DSP instructions, and Clang says so even in Thumb code, which cannot use them. */
#if defined(__thumb__) && !defined(__thumb2__)
#define VQ_THUMB1 1
#else
#define VQ_THUMB1 0
#endif
#if defined(__ARM_FEATURE_SIMD32) && !VQ_THUMB1
#define VQ_HAS_DSP 1
#else
#define VQ_HAS_DSP 0
#endif

/* 1 if the portable kernels are loops for the compiler to vectorize, and 0 if they put several
 * products in one 32-bit multiply. */
#ifndef VQ_VECTORIZE
#if defined(__SSE2__) || defined(_M_X64) || defined(__ARM_NEON) || defined(__riscv_vector) || \
    defined(__wasm_simd128__) || defined(__ALTIVEC__) || defined(__loongarch_sx)
#define VQ_VECTORIZE 1
#else
#define VQ_VECTORIZE 0
#endif
#endif

/* 1 if a word may lie at any address. */
#ifndef VQ_UNALIGNED
#if defined(__ARM_FEATURE_UNALIGNED) || defined(__x86_64__) || defined(__i386__)
#define VQ_UNALIGNED 1
#else
#define VQ_UNALIGNED 0
#endif
#endif

#if defined(VQ_KERNELS)
#elif defined(VQ_DSP)
#define VQ_KERNELS (VQ_DSP ? VQ_ARM_DSP : VQ_PLAIN)
#elif defined(__ARM_FEATURE_MVE) && defined(__GNUC__) && !defined(__ARM_BIG_ENDIAN)
#define VQ_KERNELS VQ_HELIUM
#elif defined(__ARM_NEON) && defined(__GNUC__) && !defined(__ARM_BIG_ENDIAN)
#define VQ_KERNELS VQ_NEON
#elif defined(__SSE2__) && defined(__GNUC__)
#define VQ_KERNELS VQ_PC
#elif VQ_HAS_DSP
#define VQ_KERNELS VQ_ARM_DSP
#else
#define VQ_KERNELS VQ_PORTABLE
#endif

/* For a loop of a constant number of turns, at most four. */
#if defined(__clang__)
#define VQ_UNROLL _Pragma("clang loop unroll(full)")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define VQ_UNROLL _Pragma("GCC unroll 4")
#else
#define VQ_UNROLL
#endif

/* The assembly in a kernel loads without telling the compiler, so this comes before it. */
#if defined(__GNUC__)
#define VQ_AFTER_STORES() __asm__ volatile("" : : : "memory")
#else
#define VQ_AFTER_STORES() (void)0
#endif

/* The channels whose sums are held at a time: at one pixel, and at each of several. The generator
 * sizes the scratch for a model's own VQ_SUMS, which is a multiple of four. */
#define VQ_MOST_SUMS 64
#ifndef VQ_SUMS
#define VQ_SUMS VQ_MOST_SUMS
#endif

/* The inputs of one pass for one or four pixels, in the order that the inner kernel wants. */
typedef struct {
    void *inputs;
    int32_t count; /* of one pixel, in whole blocks */
    int32_t run;   /* see vq_scalar.h */
} vq_tile;

/* The codes of `n` channels, none of which reaches into a second row. The first starts `shift` bits
 * into `row`. Rows start on words. */
typedef struct {
    const uint8_t *row;
    uint32_t shift, bits, row_bytes;
    int32_t n;
} vq_codes;

/* The 16-bit codes of `n` (1 or 2) channels, `count` of a tile after each other, and the number of
 * tiles that they meet. The sums of each tile follow those of the one before. */
typedef struct {
    const vq_half *codes;
    int32_t n, tiles;
} vq_halves;

/* What is the same for all pixels in a Rescale of 4 * `fours` channels. */
typedef struct {
    const int32_t *multiplier;
    const int64_t *addend;
    uint32_t fours, step;
    int32_t shift, lo, hi;
} vq_rescaling;

/* Step `row` and `shift` on to the next channel. */
#define VQ_NEXT_CHANNEL(row, shift, bits, row_bytes) \
    if ((shift += bits) == 8u) shift = 0, row += row_bytes

#endif
