/* vq_move for processors that cannot load part of a vector. */
#ifndef VQ_MOVE_H
#define VQ_MOVE_H

#include "vq_target.h"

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
    if (VQ_UNALIGNED && n > 4) { /* the last word overlaps the one before it */
        if (n & 3) vq_move_word(to + (n & 3) - 4, end - 4, flip);
        return;
    }
    while (from != end) *to++ = (uint8_t)(*from++ ^ flip);
}

/* From 4 to 16 bytes without a loop, in `words` (2 or 4) words from both ends. */
#define VQ_MOVES_SHORT_RUNS VQ_UNALIGNED
VQ_INLINE void vq_move_short(uint8_t *restrict to, const uint8_t *restrict from, int32_t n,
                             uint32_t flip, int32_t words)
{
    VQ_UNROLL
    for (int32_t i = 0; i < 2 * words; i += 4) {
        vq_move_word(to + i, from + i, flip);
        vq_move_word(to + n - 4 - i, from + n - 4 - i, flip);
    }
}

#endif
