/* Lanes for processors without vectors: one 32-bit value. Arithmetic wraps, and the functions that
 * compare or shift take the value as signed. */
#ifndef VQ_LANES_H
#define VQ_LANES_H

#include "vq_target.h"

#if (defined(__ARM_FEATURE_SAT) && !VQ_THUMB1) || VQ_HAS_DSP
#include <arm_acle.h>
#endif

/* The Cortex-M0, M0+ and M23 have only the low word of a product. */
#ifndef VQ_LONG_MULTIPLY
#if VQ_THUMB1 || SIZE_MAX < UINT32_MAX
#define VQ_LONG_MULTIPLY 0
#else
#define VQ_LONG_MULTIPLY 1
#endif
#endif

#define VQ_LANES 1
typedef uint32_t vq_lanes;

VQ_INLINE vq_lanes vq_splat(uint32_t value) { return value; }
VQ_INLINE vq_lanes vq_load(const void *words) { return *(const vq_word *)words; }
VQ_INLINE void vq_store(void *words, vq_lanes v) { *(vq_word *)words = v; }
VQ_INLINE vq_lanes vq_load_bytes(const uint8_t *bytes) { return *bytes; }
VQ_INLINE void vq_store_bytes(uint8_t *bytes, vq_lanes v) { *bytes = (uint8_t)v; }
VQ_INLINE vq_lanes vq_load_low_words(const int64_t *values) { return (uint32_t)*values; }
VQ_INLINE vq_lanes vq_affine(vq_lanes v, uint32_t step, uint32_t base) { return v * step + base; }
VQ_INLINE vq_lanes vq_larger(vq_lanes a, vq_lanes b) { return (int32_t)a > (int32_t)b ? a : b; }

/* (v >> shift), from lo to hi. `type` is VQ_U8 or VQ_I8 if that is the type's whole range. */
VQ_INLINE vq_lanes vq_shift_and_clamp(vq_lanes v, int32_t shift, int32_t lo, int32_t hi,
                                      int32_t type)
{
    const int32_t level = (int32_t)v >> shift;
#if VQ_THUMB1
#elif defined(__ARM_FEATURE_SAT) && defined(__GNUC__) /* GCC's __usat fails -Wconversion */
    if (type == VQ_U8) return __builtin_arm_usat(level, 8);
    if (type == VQ_I8) return (uint32_t)__builtin_arm_ssat(level, 8);
#elif defined(__ARM_FEATURE_SAT)
    if (type == VQ_U8) return __usat(level, 8);
    if (type == VQ_I8) return (uint32_t)__ssat(level, 8);
#endif
    if (type == VQ_U8) lo = 0, hi = 255;
    return (uint32_t)(level < lo ? lo : vq_min(level, hi));
}

/* (v * m + addend) >> 32, where m is under 2^31 - 2^16 in size. */
VQ_INLINE vq_lanes vq_high_word(vq_lanes v, vq_lanes m, const int64_t *addend)
{
#if VQ_LONG_MULTIPLY
    return (uint32_t)(((int64_t)(int32_t)v * (int32_t)m + *addend) >> 32);
#else
    const int32_t v1 = (int32_t)v >> 16, m1 = (int32_t)m >> 16;
    const uint32_t v0 = v & 0xffffu, m0 = m & 0xffffu, low = (uint32_t)*addend;
    const int32_t first = v1 * (int32_t)m0 + (int32_t)((v0 * m0 + (low & 0xffffu)) >> 16);
    const int32_t second = m1 * (int32_t)v0 + (first & 0xffff) + (int32_t)(low >> 16);
    return (uint32_t)(v1 * m1 + (first >> 16) + (second >> 16)) + (uint32_t)(*addend >> 32);
#endif
}

#endif
