/* The inner kernels that vq_target.h has chosen. */
#ifndef VQ_INNER_H
#define VQ_INNER_H

#include "vq_target.h"

#if VQ_KERNELS == VQ_HELIUM
#include "vq_helium.h"
#elif VQ_KERNELS == VQ_NEON
#include "vq_neon.h"
#elif VQ_KERNELS == VQ_PC
#include "vq_pc.h"
#elif VQ_KERNELS == VQ_PORTABLE && VQ_VECTORIZE
#include "vq_loops.h"
#elif VQ_KERNELS == VQ_PLAIN || VQ_KERNELS == VQ_PORTABLE || VQ_KERNELS == VQ_ARM_DSP
#include "vq_scalar.h"
#else
#error "VQ_KERNELS is none of the names in vq_target.h."
#endif

/* The fast kernels need a little-endian processor. */
VQ_INLINE int vq_may_be_fast(void) { return VQ_KERNELS != VQ_PLAIN && vq_lowest_byte() == 0; }

/* The values from 0 to `n` in lanes, and on to the next multiple of four. */
/* clang-format off */
#define VQ_EACH_LANE(i, n)                        \
    for (int32_t four = 0; four < (n); four += 4) \
        VQ_UNROLL for (int32_t lane = 0, i = four; lane < 4; lane += VQ_LANES, i += VQ_LANES)
/* clang-format on */

/* A word with `byte` in each of its bytes. */
VQ_INLINE uint32_t vq_each_byte(uint32_t byte) { return byte * 0x01010101u; }

#endif
