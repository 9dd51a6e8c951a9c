/* The product of vq_tile.h on AMX's tile registers, for rows that are evenly spaced. */
#ifndef VQ_AMX_H
#define VQ_AMX_H

#include "vq_tile.h"

#if defined(__AMX_INT8__)

/* Each thread brackets its work with these two. All eight tiles are 16 rows of 64 bytes. */
VQ_INLINE void tiles_begin(void)
{
    static const struct {
        uint8_t palette, start_row, reserved[14];
        uint16_t bytes[16];
        uint8_t rows[16];
    } config = {1, 0, {0}, {64, 64, 64, 64, 64, 64, 64, 64}, {16, 16, 16, 16, 16, 16, 16, 16}};
    __asm__ volatile("" : : "r"(&config) : "memory"); /* GCC takes only 8 bytes to be read */
    _tile_loadconfig(&config);
}

VQ_INLINE void tiles_end(void) { _tile_release(); }

/* 16 or 32 rows by 16 or 32 columns. */
VQ_INLINE void multiply_square(const product *p, const uint8_t *a, ptrdiff_t depth, int32_t row,
                               int32_t column)
{
    const ptrdiff_t width = p->width;
    const int lower = row + 16 < p->rows, right = column + 16 < width;
    const int8_t *b = p->b + 4 * column;
    int32_t *sums = p->sums + row * width + column;
    const int32_t *first = p->first + column; /* a stride of 0 puts it in every row */
    _tile_loadd(0, first, 0);
    if (right) _tile_loadd(1, first + 16, 0);
    if (lower) _tile_loadd(2, first, 0);
    if (lower && right) _tile_loadd(3, first + 16, 0);
    for (ptrdiff_t k = 0; k < depth; k += 64) {
        _tile_loadd(4, a + row * depth + k, depth);
        _tile_stream_loadd(6, b + k * width, 4 * width);
        _tile_dpbusd(0, 4, 6);
        if (right) {
            _tile_stream_loadd(7, b + k * width + 64, 4 * width);
            _tile_dpbusd(1, 4, 7);
        }
        if (lower) {
            _tile_loadd(5, a + (row + 16) * depth + k, depth);
            _tile_dpbusd(2, 5, 6);
            if (right) _tile_dpbusd(3, 5, 7);
        }
    }
    _tile_stored(0, sums, 4 * width);
    if (right) _tile_stored(1, sums + 16, 4 * width);
    if (lower) _tile_stored(2, sums + 16 * width, 4 * width);
    if (lower && right) _tile_stored(3, sums + 16 * width + 16, 4 * width);
}

/* The rows of `a` have `depth` bytes, a multiple of 64. It computes on to a multiple of 16 rows:
 * `a` and the sums have room for them. */
VQ_KERNEL void multiply_tiles(const product *p, const uint8_t *a, ptrdiff_t depth)
{
    __asm__ volatile("" : : : "memory"); /* GCC does not know that a tile load reads memory */
    for (int32_t column = 0; column < p->width; column += 32)
        for (int32_t row = 0; row < p->rows; row += 32) multiply_square(p, a, depth, row, column);
    __asm__ volatile("" : : : "memory");
}

#define HAS_TILES 1

#else

VQ_INLINE void tiles_begin(void) {}
VQ_INLINE void tiles_end(void) {}
#define multiply_tiles(p, a, depth) (void)(a)
#define HAS_TILES 0

#endif
#endif
