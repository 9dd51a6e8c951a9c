/* The inner kernels for NEON, in 32 and 64 bits. vq_simd.h has their loops.
 *
 * UDOT adds 16 products in one instruction. Without it, codes of under 8 bits take two: their
 * products add up in 16-bit lanes for a while. Codes of 8 bits take four.
 */
#ifndef VQ_NEON_H
#define VQ_NEON_H

#include "vq_target.h"

#if VQ_KERNELS == VQ_NEON
#include <arm_neon.h>

#define VQ_HALF_BIAS 0u

typedef uint32x4_t vq_lanes;
typedef uint8x16_t vq_operand;
typedef struct {
    int8x16_t shift;
    uint8x16_t mask;
} vq_unpacker;

#if defined(__aarch64__)
#define VQ_SIDE_BY_SIDE 4
VQ_INLINE vq_lanes vq_pair_sums(vq_lanes a, vq_lanes b) { return vpaddq_u32(a, b); }
#else
#define VQ_SIDE_BY_SIDE 2
VQ_INLINE vq_lanes vq_pair_sums(vq_lanes a, vq_lanes b)
{
    return vcombine_u32(vpadd_u32(vget_low_u32(a), vget_high_u32(a)),
                        vpadd_u32(vget_low_u32(b), vget_high_u32(b)));
}
#endif

VQ_INLINE vq_operand vq_operand_of(vq_lanes bytes) { return (vq_operand)bytes; }
VQ_INLINE vq_operand vq_load_operand(const uint8_t *from) { return vld1q_u8(from); }
VQ_INLINE void vq_store_operand(uint8_t *to, vq_operand v) { vst1q_u8(to, v); }

VQ_INLINE vq_unpacker vq_unpacker_for(uint32_t shift, uint32_t bits)
{
    return (vq_unpacker){vdupq_n_s8((int8_t) - (int32_t)shift),
                         vdupq_n_u8((uint8_t)((1u << bits) - 1u))};
}

VQ_INLINE vq_operand vq_codes_of(vq_lanes bytes, vq_unpacker u)
{
    return vandq_u8(vshlq_u8((vq_operand)bytes, u.shift), u.mask);
}

VQ_INLINE void vq_split_halves(const vq_half *halves, vq_operand *to)
{
    const uint8x16x2_t bytes = vld2q_u8((const uint8_t *)halves);
    to[0] = bytes.val[0], to[1] = bytes.val[1];
}

VQ_INLINE vq_lanes vq_add_up_bytes(vq_lanes sum, vq_lanes bytes)
{
    return vpadalq_u16(sum, vpaddlq_u8((vq_operand)bytes));
}

#if defined(__ARM_FEATURE_DOTPROD)
#define VQ_SHORT_SUMS(whole) ((void)(whole), 0)
#else
#define VQ_SHORT_SUMS(whole) !(whole)
#endif

/* 0 for any number. A block adds two products to each 16-bit lane. */
VQ_INLINE int32_t vq_blocks_in_run(const vq_tile *t, uint32_t bits, int whole)
{
    return !(VQ_SHORT_SUMS(whole)) ? 0 : t->run / 2 > 128 >> bits ? t->run / 2 : 128 >> bits;
}

/* Assembly, because GCC takes twice the instructions for the same intrinsics. */
#if defined(__aarch64__)
#define VQ_UDOT "udot %0.4s, %1.16b, %2.16b"
#define VQ_SHORT_DOT "umlal %0.8h, %1.8b, %2.8b\n\tumlal2 %0.8h, %1.16b, %2.16b"
#define VQ_LONG_DOT                                                 \
    "umull %1.8h, %3.8b, %4.8b\n\tumull2 %2.8h, %3.16b, %4.16b\n\t" \
    "uadalp %0.4s, %1.8h\n\tuadalp %0.4s, %2.8h"
#else
#define VQ_UDOT "vudot.u8 %q0, %q1, %q2"
#define VQ_SHORT_DOT "vmlal.u8 %q0, %e1, %e2\n\tvmlal.u8 %q0, %f1, %f2"
#define VQ_LONG_DOT                                        \
    "vmull.u8 %q1, %e3, %e4\n\tvmull.u8 %q2, %f3, %f4\n\t" \
    "vpadal.u16 %q0, %q1\n\tvpadal.u16 %q0, %q2"
#endif

VQ_INLINE vq_lanes vq_dot16(vq_lanes sum, vq_operand x, vq_operand w, int whole)
{
#if defined(__ARM_FEATURE_DOTPROD)
    (void)whole;
    __asm__ volatile(VQ_UDOT : "+w"(sum) : "w"(x), "w"(w));
#else
    vq_lanes low, high;
    if (whole) __asm__ volatile(VQ_LONG_DOT : "+w"(sum), "=&w"(low), "=w"(high) : "w"(x), "w"(w));
    else __asm__ volatile(VQ_SHORT_DOT : "+&w"(sum) : "w"(x), "w"(w));
#endif
    return sum;
}

VQ_INLINE vq_lanes vq_totals(vq_lanes a, vq_lanes b, vq_lanes c, vq_lanes d, int whole)
{
    if (VQ_SHORT_SUMS(whole)) {
        a = vpaddlq_u16((uint16x8_t)a), b = vpaddlq_u16((uint16x8_t)b);
        c = vpaddlq_u16((uint16x8_t)c), d = vpaddlq_u16((uint16x8_t)d);
    }
    return vq_pair_sums(vq_pair_sums(a, b), vq_pair_sums(c, d));
}

VQ_INLINE void vq_widen_bytes(vq_lanes bytes, vq_lanes *to)
{
    const uint16x8_t low = vmovl_u8(vget_low_u8((vq_operand)bytes));
    const uint16x8_t high = vmovl_u8(vget_high_u8((vq_operand)bytes));
    to[0] = vmovl_u16(vget_low_u16(low)), to[1] = vmovl_u16(vget_high_u16(low));
    to[2] = vmovl_u16(vget_low_u16(high)), to[3] = vmovl_u16(vget_high_u16(high));
}

VQ_INLINE vq_lanes vq_add_product(vq_lanes sum, vq_lanes x, vq_lanes w)
{
    return vmlaq_u32(sum, x, w);
}

VQ_INLINE vq_lanes vq_load_bytes(const uint8_t *bytes)
{
    uint32_t word;
    VQ_MEMCPY(&word, bytes, 4);
    return vmovl_u16(vget_low_u16(vmovl_u8((uint8x8_t)vdup_n_u32(word))));
}

VQ_INLINE void vq_store_bytes(uint8_t *bytes, vq_lanes v)
{
    const uint16x4_t halves = vmovn_u32(v);
    const uint32_t word = vget_lane_u32((uint32x2_t)vmovn_u16(vcombine_u16(halves, halves)), 0);
    VQ_MEMCPY(bytes, &word, 4);
}

VQ_INLINE vq_lanes vq_load_low_words(const int64_t *values)
{
    return vld2q_u32((const uint32_t *)(const void *)values).val[0];
}

VQ_INLINE vq_lanes vq_larger(vq_lanes a, vq_lanes b)
{
    return (vq_lanes)vmaxq_s32((int32x4_t)a, (int32x4_t)b);
}

VQ_INLINE vq_lanes vq_shift_and_clamp(vq_lanes v, int32_t shift, int32_t lo, int32_t hi,
                                      int32_t type)
{
    const int32x4_t level = vshlq_s32((int32x4_t)v, vdupq_n_s32(-shift));
    (void)type;
    return (vq_lanes)vminq_s32(vmaxq_s32(level, vdupq_n_s32(lo)), vdupq_n_s32(hi));
}

VQ_INLINE vq_lanes vq_high_word(vq_lanes v, vq_lanes m, const int64_t *addend)
{
    const int32x4_t a = (int32x4_t)v, b = (int32x4_t)m;
    const int64x2_t low = vmlal_s32(vld1q_s64(addend), vget_low_s32(a), vget_low_s32(b));
    const int64x2_t high = vmlal_s32(vld1q_s64(addend + 2), vget_high_s32(a), vget_high_s32(b));
    return vuzpq_u32((vq_lanes)low, (vq_lanes)high).val[1];
}

#include "vq_simd.h"

#endif
#endif
