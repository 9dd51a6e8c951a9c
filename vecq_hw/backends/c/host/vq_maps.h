/* The host's kernels without weights: lone elementwise ops, pools and resampling. */
#ifndef VQ_MAPS_H
#define VQ_MAPS_H

#include "vq_chain.h"

/* For each output position, `count` input positions and their weights. A weight of 0 is no tap. */
typedef struct {
    const int32_t *index, *weight;
    int32_t count;
} tap_list;

enum {
    VQ_MAP_EACH,   /* the input, value by value */
    VQ_MAP_REPEAT, /* one input for each row */
    VQ_MAP_ROWS,   /* one result from each run of `x_width` inputs */
    VQ_MAP_TAPS,   /* a result from chosen lines and columns of each channel */
    VQ_MAP_BYTES   /* the same for the greatest of bytes, with a strip of channels and no chain */
};

typedef struct {
    chain chain;
    int32_t form, maximum; /* 1 for the greatest input, 0 for the weighted sum */
    int32_t rows;          /* of a sample's output */
    int32_t x_type, x_width, y_width;
    int64_t x_stride; /* bytes from row to row; with taps, from sample to sample */
    tap_list lines, columns;
    const int32_t *start; /* [row]: what the padding or the fill contributes */
} map_params;

VQ_INLINE vec combined(vec so_far, vec x, int32_t weight, int maximum)
{
    return maximum ? larger(so_far, x) : plus(so_far, times(x, splat(weight)));
}

/* `vectors` of channels of one pixel, of which the last has `n` lanes. */
VQ_INLINE void combine_taps(const map_params *p, const char *x, int32_t line, int32_t column,
                            int32_t *to, const int vectors, int32_t n, int32_t type, int maximum)
{
    const tap_list lines = p->lines, columns = p->columns;
    const ptrdiff_t size = bytes_of(type), pixel = p->chain.width * size;
    vec v[4];
    UNROLL for (int i = 0; i < vectors; i++) v[i] = splat(p->start[line * p->y_width + column]);
    for (int32_t r = line * lines.count; r < (line + 1) * lines.count; r++) {
        const char *row = x + (ptrdiff_t)lines.index[r] * p->x_width * pixel;
        for (int32_t s = column * columns.count; s < (column + 1) * columns.count; s++) {
            const int32_t weight =
                (int32_t)((uint32_t)lines.weight[r] * (uint32_t)columns.weight[s]);
            const char *from = row + columns.index[s] * pixel;
            if (!weight) continue;
            UNROLL for (int i = 0; i < vectors; i++)
                v[i] = combined(v[i], load_as(from + i * LANES * size, type, n), weight, maximum);
        }
    }
    UNROLL for (int i = 0; i < vectors; i++) store(to + i * LANES, v[i]);
}

VQ_KERNEL void map_taps(const map_params *p, const char *data, const tile *t)
{
    const int32_t type = p->x_type, width = padded(t->columns), height = p->rows / p->y_width;
    const char *x = data + t->row / p->rows * p->x_stride + t->channel * bytes_of(type);
    int32_t line = (int32_t)(t->row % p->rows) / p->y_width,
            column = (int32_t)(t->row % p->y_width);
    for (int32_t row = 0; row < t->rows; row++) {
        int32_t *to = t->values + row * width, c = 0;
        for (; c + 4 * LANES <= t->columns; c += 4 * LANES) {
            combine_taps(p, x + c * bytes_of(type), line, column, to + c, 4, LANES, type,
                         p->maximum);
        }
        for (; c < t->columns; c += LANES) {
            combine_taps(p, x + c * bytes_of(type), line, column, to + c, 1,
                         vq_min(LANES, t->columns - c), type, p->maximum);
        }
        if (++column == p->y_width) column = 0, line++;
        if (line == height) line = 0, x += p->x_stride;
    }
}

/* The greatest of `v` and one vector of each tap, with the bytes' signs flipped by `flip`. */
VQ_INLINE vec greatest_bytes(const map_params *p, const char *x, int32_t line, int32_t column,
                             vec v, vec flip)
{
    const tap_list lines = p->lines, columns = p->columns;
    const ptrdiff_t pixel = p->chain.width;
    for (int32_t r = line * lines.count; r < (line + 1) * lines.count; r++) {
        const char *row = x + (ptrdiff_t)lines.index[r] * p->x_width * pixel;
        if (!lines.weight[r]) continue;
        for (int32_t s = column * columns.count; s < (column + 1) * columns.count; s++)
            if (columns.weight[s]) v = larger_bytes(v, load(row + columns.index[s] * pixel) ^ flip);
    }
    return v;
}

/* The last vector of a pixel overlaps the one before it. */
VQ_KERNEL void map_bytes(const job *j, range rows)
{
    const map_params p = *(const map_params *)j->params;
    const ptrdiff_t width = p.chain.width, size = sizeof(vec);
    const uint32_t sign = p.x_type == VQ_I8 ? 0x80 : 0;
    const vec flip = byte_splat(sign);
    for (ptrdiff_t row = rows.first; row < rows.end;) {
        const char *x = j->x[0] + row / p.rows * p.x_stride;
        const int32_t line = (int32_t)(row % p.rows) / p.y_width;
        for (int32_t column = (int32_t)(row % p.y_width); column < p.y_width && row < rows.end;
             column++, row++) {
            const int32_t start = p.start[line * p.y_width + column];
            const uint32_t lowest = start < -128 ? 0 : ((uint32_t)start & 255) ^ sign;
            for (ptrdiff_t next = 0; next < width; next += size) {
                const ptrdiff_t c = least(next, width - size);
                const vec v = greatest_bytes(&p, x + c, line, column, byte_splat(lowest), flip);
                store(j->y + row * width + c, v ^ flip);
            }
        }
    }
}

VQ_KERNEL void map_rows(const map_params *p, const char *data, const tile *t)
{
    const int32_t type = p->x_type, count = p->x_width;
    for (int32_t row = 0; row < t->rows; row++) {
        const char *x = data + (t->row + row) * p->x_stride;
        const int32_t whole = p->maximum ? count - count % LANES : count;
        int32_t result = INT32_MIN;
        vec v = splat(p->maximum ? result : 0);
        for (int32_t i = 0; i < whole; i += LANES) {
            const vec next = load_as(x + i * bytes_of(type), type, vq_min(LANES, count - i));
            v = combined(v, next, 1, p->maximum);
        }
        if (p->maximum) {
            for (int i = 0; i < LANES; i++) result = v[i] > result ? v[i] : result;
            for (int32_t i = whole; i < count; i++) {
                const int32_t value = (int32_t)vq_get(x, type, i);
                result = value > result ? value : result;
            }
        }
        store(t->values + row * WIDEST, splat(p->maximum ? result : total(v)));
    }
}

VQ_INLINE void map_repeat(const map_params *p, const char *data, const tile *t)
{
    int32_t *to = t->values;
    for (int32_t row = 0; row < t->rows; row++) {
        const vec v = splat((int32_t)vq_get(data, p->x_type, t->row + row));
        for (int32_t c = 0; c < padded(t->columns); c += LANES, to += LANES) store(to, v);
    }
}

VQ_KERNEL void run_map(const job *j, portion part)
{
    const map_params *p = j->params;
    const range rows = share_of(part, j->samples * p->rows, 1);
    ALIGNED int32_t values[TILE_ROWS * STRIP];
    if (p->form == VQ_MAP_BYTES) {
        map_bytes(j, rows);
        return;
    }
    for (ptrdiff_t row = rows.first; row < rows.end; row += TILE_ROWS) {
        for (int32_t channel = 0; channel < p->chain.width; channel += STRIP) {
            const tile t = {row, (int32_t)least(TILE_ROWS, rows.end - row), channel,
                            vq_min(STRIP, p->chain.width - channel), values};
            if (p->form == VQ_MAP_TAPS) map_taps(p, j->x[0], &t);
            else if (p->form == VQ_MAP_ROWS) map_rows(p, j->x[0], &t);
            else if (p->form == VQ_MAP_REPEAT) map_repeat(p, j->x[0], &t);
            else convert(&t, view_in(&t, j->x[0], p->x_stride, p->x_type), view_of(&t));
            finish(j, &t);
        }
    }
}

#endif
