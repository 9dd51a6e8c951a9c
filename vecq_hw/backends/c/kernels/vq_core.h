/* Typed arrays, packed weights and windows: what every kernel builds on.
 *
 * Tensors are (height, width, channels). All kernels are static, so any number of generated
 * models link into one program.
 */
#ifndef VQ_CORE_H
#define VQ_CORE_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__)
#define VQ_KERNEL static __attribute__((noinline, unused))
#define VQ_INLINE static inline __attribute__((always_inline, unused))
#define VQ_MAY_ALIAS __attribute__((may_alias))
#define VQ_MEMCPY __builtin_memcpy /* stays inline under -ffreestanding and -fno-builtin */
#else
#define VQ_KERNEL static inline /* so that no warning says it is unused */
#define VQ_INLINE static inline
#define VQ_MAY_ALIAS
#define VQ_MEMCPY memcpy
#endif

/* The sum of the widths under 8 bits (1, 2 and 4) that tensors have. */
#ifndef VQ_HAS_PACKED
#define VQ_HAS_PACKED 0
#endif

/* 0 leaves out the code for weights of 9 to 16 bits in halves of words. */
#ifndef VQ_HAS_HALVES
#define VQ_HAS_HALVES 1
#endif

/* Kernels work on this many values at a time, on the stack. */
#ifndef VQ_CHUNK
#define VQ_CHUNK 16
#endif

/* C99 leaves these two to the compiler. */
typedef char vq_needs_arithmetic_shifts[((int64_t)-3 >> 1) == -2 ? 1 : -1];
typedef char vq_needs_wrapping_casts[(int32_t)UINT32_MAX == -1 ? 1 : -1];

/* Values of the types after VQ_I64 are packed: they share bytes, the first in the lowest bits. */
enum { VQ_U8, VQ_I8, VQ_I16, VQ_I32, VQ_I64, VQ_U4, VQ_I4, VQ_U2, VQ_I2, VQ_U1 };

/* The arena is a union of these types, and each part of it holds one after another. */
typedef int16_t VQ_MAY_ALIAS vq_i16;
typedef int32_t VQ_MAY_ALIAS vq_i32;
typedef int64_t VQ_MAY_ALIAS vq_i64;
typedef uint16_t VQ_MAY_ALIAS vq_half;
typedef uint32_t VQ_MAY_ALIAS vq_word;

/* A packed tensor can have more values than a 16-bit processor has addresses. */
#if SIZE_MAX < UINT32_MAX
typedef int32_t vq_index;
#else
typedef ptrdiff_t vq_index;
#endif

typedef struct {
    const void *data;
    int32_t type;
} vq_array;

/* A weight is step * code + offset. An embedding's codes follow each other without gaps, lowest bit
 * first, and a spare word ends them. vq_conv_plain.h has the layout of a convolution's. */
typedef struct {
    const uint32_t *words;
    int32_t bits, step;
    int64_t offset;
} vq_weights;

typedef struct {
    int32_t height, width, channels; /* of the input */
    int32_t kernel_h, kernel_w, stride_h, stride_w, dilation_h, dilation_w;
    int32_t pad_top, pad_left;
    int64_t pad_value;
} vq_window;

VQ_INLINE int32_t vq_min(int32_t a, int32_t b) { return a < b ? a : b; }

/* Where a word keeps its lowest byte: 0 on a little-endian processor, and 3 on a big-endian one. */
VQ_INLINE uint32_t vq_lowest_byte(void)
{
    const uint32_t word = 0x03020100u;
    return *(const uint8_t *)&word;
}

VQ_INLINE int vq_is_packed(int32_t type) { return VQ_HAS_PACKED && type > VQ_I64; }

/* A byte holds 2 to this power of a packed type's values. */
VQ_INLINE int32_t vq_packing(int32_t type)
{
    if (VQ_HAS_PACKED == 4) return 1;
    if (VQ_HAS_PACKED == 2) return 2;
    return VQ_HAS_PACKED == 1 ? 3 : (type - VQ_I64 + 1) >> 1;
}

/* The sign bit of a packed type, or of the highest byte of another; 0 if the type is unsigned. */
VQ_INLINE uint32_t vq_sign_bit(int32_t type)
{
    if (vq_is_packed(type)) return type == VQ_I4 ? 8u : type == VQ_I2 ? 2u : 0u;
    return type == VQ_U8 ? 0u : 0x80u;
}

VQ_INLINE int32_t vq_get_packed(const uint8_t *bytes, int32_t type, int32_t i)
{
    const int32_t packing = vq_packing(type), bits = 8 >> packing;
    const uint32_t field = (uint32_t)bytes[i >> packing] >> ((uint32_t)i * (uint32_t)bits & 7u);
    return (int32_t)((field & ((1u << bits) - 1u)) ^ vq_sign_bit(type)) -
           (int32_t)vq_sign_bit(type);
}

VQ_INLINE void vq_set_packed(uint8_t *bytes, int32_t type, int32_t i, uint32_t value)
{
    const int32_t packing = vq_packing(type), bits = 8 >> packing;
    const uint32_t skip = (uint32_t)i * (uint32_t)bits & 7u, mask = ((1u << bits) - 1u) << skip;
    bytes[i >> packing] = (uint8_t)((bytes[i >> packing] & ~mask) | (value << skip & mask));
}

VQ_INLINE int64_t vq_get(const void *data, int32_t type, vq_index i)
{
    if (vq_is_packed(type)) return vq_get_packed((const uint8_t *)data, type, (int32_t)i);
    switch (type) {
    case VQ_U8: return ((const uint8_t *)data)[i];
    case VQ_I8: return ((const int8_t *)data)[i];
    case VQ_I16: return ((const vq_i16 *)data)[i];
    case VQ_I32: return ((const vq_i32 *)data)[i];
    default: return ((const vq_i64 *)data)[i];
    }
}

#define VQ_FOR_TYPE(type, LOOP)       \
    switch (type) {                   \
    case VQ_U8: LOOP(uint8_t); break; \
    case VQ_I8: LOOP(int8_t); break;  \
    case VQ_I16: LOOP(vq_i16); break; \
    case VQ_I32: LOOP(vq_i32); break; \
    default: LOOP(vq_i64); break;     \
    }

VQ_KERNEL void vq_read(const void *data, int32_t type, vq_index at, int64_t *restrict v, int32_t n)
{
    if (vq_is_packed(type)) {
        for (int32_t i = 0; i < n; i++)
            v[i] = vq_get_packed((const uint8_t *)data, type, (int32_t)at + i);
        return;
    }
#define VQ_READ(T) \
    for (int32_t i = 0; i < n; i++) v[i] = ((const T *)data)[at + i]
    VQ_FOR_TYPE(type, VQ_READ)
}

VQ_KERNEL void vq_write(void *data, int32_t type, vq_index at, const int64_t *restrict v, int32_t n)
{
    if (vq_is_packed(type)) {
        for (int32_t i = 0; i < n; i++)
            vq_set_packed((uint8_t *)data, type, (int32_t)at + i, (uint32_t)v[i]);
        return;
    }
#define VQ_WRITE(T) \
    for (int32_t i = 0; i < n; i++) ((T *)data)[at + i] = (T)v[i]
    VQ_FOR_TYPE(type, VQ_WRITE)
}

/* The 32 bits of the stream that start `skip` (0 to 31) bits into `word`. */
VQ_INLINE uint32_t vq_bits(const uint32_t *word, uint32_t skip)
{
    return word[0] >> skip | word[1] << 1 << (31u - skip);
}

/* An embedding's weight. Every 32 codes fill whole words, so no count of bits can overflow. */
VQ_INLINE int64_t vq_weight(const vq_weights *w, uint32_t index)
{
    const uint32_t bits = (uint32_t)w->bits, bit = index % 32u * bits;
    const uint32_t code = vq_bits(w->words + (index / 32u * bits + bit / 32u), bit % 32u);
    return (int64_t)(code & UINT32_MAX >> (32u - bits)) * w->step + w->offset;
}

/* The index of the pixel's first channel, or -1 in the padding. */
VQ_INLINE int32_t vq_pixel(const vq_window *w, int32_t row, int32_t column)
{
    const int inside = (uint32_t)row < (uint32_t)w->height && (uint32_t)column < (uint32_t)w->width;
    return inside ? (row * w->width + column) * w->channels : -1;
}

#endif
