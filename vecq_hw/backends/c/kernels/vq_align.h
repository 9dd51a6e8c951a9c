/* Makes whole bytes or halves of one channel's codes, which start `shift` bits into `row` and may
 * go on in `next`. Both rows hold `blocks` times 16 bytes. */
#ifndef VQ_ALIGN_H
#define VQ_ALIGN_H

#include "vq_inner.h"

#ifndef VQ_HAS_ALIGN_CODES
/* `width` (8 or 16) is a constant, and so are the bits to `flip` in each word. */
VQ_INLINE void vq_align_columns(vq_word *to, const uint8_t *row, const uint8_t *next,
                                uint32_t shift, uint32_t mask, uint32_t blocks, uint32_t width,
                                uint32_t flip)
{
    const uint32_t each = width == 8 ? 0x01010101u : 0x00010001u;
    const uint32_t low = mask & (((uint32_t)1 << width) - 1u) >> shift;
    const vq_lanes here = vq_splat(low * each);
    if (low == mask) {
        do {
            VQ_UNROLL
            for (int32_t i = 0; i < 4; i += VQ_LANES)
                vq_store(to + i, (vq_load(row + 4 * i) >> shift & here) ^ flip);
            to += 4, row += 16;
        } while (--blocks);
        return;
    }
    const vq_lanes there = vq_splat((mask >> (width - shift)) * each);
    uint32_t up = (uint32_t)1 << (width - shift);
#if defined(__GNUC__)
    __asm__("" : "+r"(up)); /* one multiply-add, where a compiler would shift and add */
#endif
    do {
        VQ_UNROLL
        for (int32_t i = 0; i < 4; i += VQ_LANES) {
            const vq_lanes first = vq_load(row + 4 * i) >> shift & here;
            vq_store(to + i, (first + (vq_load(next + 4 * i) & there) * up) ^ flip);
        }
        to += 4, row += 16, next += 16;
    } while (--blocks);
}

#define vq_align_codes(...) vq_align_columns(__VA_ARGS__, 8, 0)
#define vq_align_halves(...) vq_align_columns(__VA_ARGS__, 16, VQ_HALF_BIAS * 0x00010001u)
#endif

#endif
