/* vq_move for processors that cannot load part of a vector. */
#ifndef VQ_MOVE_H
#define VQ_MOVE_H

#include "vq_target.h"

#ifndef VQ_UNALIGNED
#if defined(__ARM_FEATURE_UNALIGNED) || defined(__x86_64__) || defined(__i386__)
#define VQ_UNALIGNED 1
#else
#define VQ_UNALIGNED 0
#endif
#endif

VQ_INLINE void vq_move_word(uint8_t *to, const uint8_t *from, uint32_t flip)
{
#if VQ_UNALIGNED
    uint32_t word;
    VQ_MEMCPY(&word, from, 4);
    word ^= flip;
    VQ_MEMCPY(to, &word, 4);
#else
    *(vq_word *)(void *)to = *(const vq_word *)(const void *)from ^ flip;
#endif
}

/* `flip` has the same bits in each of its bytes. */
VQ_INLINE void vq_move(uint8_t *restrict to, const uint8_t *restrict from, int32_t n, uint32_t flip)
{
    const uint8_t *const end = from + n;
    if (VQ_UNALIGNED || ((uintptr_t)to | (uintptr_t)from) % 4u == 0) {
        for (const uint8_t *stop = from + (n & ~15); from != stop; to += 16, from += 16) {
            VQ_UNROLL
            for (int i = 0; i < 16; i += 4) vq_move_word(to + i, from + i, flip);
        }
        for (const uint8_t *stop = from + (n & 12); from != stop; to += 4, from += 4)
            vq_move_word(to, from, flip);
    }
    while (from != end) *to++ = (uint8_t)(*from++ ^ flip);
}

#endif
