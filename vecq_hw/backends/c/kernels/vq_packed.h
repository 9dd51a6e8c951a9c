/* Between packed values and bytes, for runs that start and end anywhere in a byte. */
#ifndef VQ_PACKED_H
#define VQ_PACKED_H

#include "vq_inner.h"

/* Calls `function` with a last argument that is a constant: the bits of a packed type. */
#define VQ_WITH_BITS(type, function, ...)                                     \
    do {                                                                      \
        const int32_t packing = vq_packing(type);                             \
        if (VQ_HAS_PACKED & 4 && packing == 1) function(__VA_ARGS__, 4);      \
        else if (VQ_HAS_PACKED & 2 && packing == 2) function(__VA_ARGS__, 2); \
        else if (VQ_HAS_PACKED & 1) function(__VA_ARGS__, 1);                 \
    } while (0)

#ifndef VQ_HAS_PACKED_RUNS
/* The `n` values from x[at] on as bytes, with the bits of `flip` flipped. */
VQ_INLINE void vq_unpack_run(uint8_t *restrict to, const uint8_t *restrict x, uint32_t at,
                             uint32_t n, uint32_t flip, uint32_t bits)
{
    const uint32_t mask = (1u << bits) - 1u, group = bits == 1 ? 8 : 4;
    const uint8_t *from = x + at / (8u / bits), *const end = to + n;
    uint32_t skip = at * bits % 8u;
    if (skip) {
        for (; skip < 8u && to != end; skip += bits)
            *to++ = (uint8_t)((*from >> skip & mask) ^ flip);
        from++;
    }
    const int in_words = VQ_UNALIGNED || (uintptr_t)to % 4u == 0;
    for (const uint8_t *stop = end - (uint32_t)(end - to) % group; to != stop;) {
        VQ_UNROLL
        for (uint32_t i = 0; i < group; i += 4, to += 4) {
            uint32_t v = bits == 4   ? from[0] | (uint32_t)from[1] << 16
                         : bits == 2 ? from[0]
                                     : (uint32_t)from[0] >> i & 15u;
            if (bits < 4) v |= v << (16 - 2 * bits);
            v = ((v | v << (8 - bits)) & vq_each_byte(mask)) ^ flip;
            if (VQ_UNALIGNED) VQ_MEMCPY(to, &v, 4);
            else if (in_words) *(vq_word *)(void *)to = v;
            else {
                to[0] = (uint8_t)v, to[1] = (uint8_t)(v >> 8);
                to[2] = (uint8_t)(v >> 16), to[3] = (uint8_t)(v >> 24);
            }
        }
        from += group * bits / 8u;
    }
    if (to == end) return;
    uint32_t rest = from[0];
    if (bits == 4 && end - to > 2) rest |= (uint32_t)from[1] << 8;
    do *to++ = (uint8_t)((rest & mask) ^ flip), rest >>= bits;
    while (to != end);
}

/* Fill `bytes` whole bytes with the values in `from`. */
VQ_INLINE void vq_pack_run(uint8_t *restrict to, const uint8_t *restrict from, uint32_t bytes,
                           uint32_t bits)
{
    const uint32_t mask = (1u << bits) - 1u;
    const uint8_t *const end = to + bytes;
    if ((uintptr_t)from % 4u == 0) { /* eight values at a time */
        for (const uint8_t *stop = end - bytes % bits; to != stop; from += 8, to += bits) {
            const vq_word *words = (const vq_word *)(const void *)from;
            uint32_t low = words[0] & vq_each_byte(mask), high = words[1] & vq_each_byte(mask);
            low |= low >> (8 - bits), high |= high >> (8 - bits);
            if (bits == 4) {
                to[0] = (uint8_t)low, to[1] = (uint8_t)(low >> 16);
                to[2] = (uint8_t)high, to[3] = (uint8_t)(high >> 16);
                continue;
            }
            low |= low >> (16 - 2 * bits), high |= high >> (16 - 2 * bits);
            if (bits == 2) to[0] = (uint8_t)low, to[1] = (uint8_t)high;
            else to[0] = (uint8_t)((low & 15u) | high << 4);
        }
    }
    while (to != end) {
        uint32_t byte = 0;
        VQ_UNROLL
        for (uint32_t skip = 0; skip < 8u; skip += bits) byte |= (*from++ & mask) << skip;
        *to++ = (uint8_t)byte;
    }
}
#endif

/* Store the `n` bytes in `from` as the values from y[at] on. */
VQ_INLINE void vq_pack(uint8_t *restrict y, uint32_t at, const uint8_t *restrict from, uint32_t n,
                       uint32_t bits)
{
    const uint32_t mask = (1u << bits) - 1u, each = 8u / bits;
    uint8_t *to = y + at / each;
    uint32_t skip = at * bits % 8u;
    if (skip) {
        for (; skip < 8u && n; skip += bits, n--)
            *to = (uint8_t)((*to & ~(mask << skip)) | (*from++ & mask) << skip);
        to++;
    }
    if (n >= each) vq_pack_run(to, from, n / each, bits);
    to += n / each, from += n - n % each;
    for (skip = 0; skip < n % each * bits; skip += bits)
        *to = (uint8_t)((*to & ~(mask << skip)) | (*from++ & mask) << skip);
}

#endif
