/* What follows a kernel: a chain of elementwise ops on a tile of 32-bit values, and the store.
 *
 * The tile stays in the first-level cache. Each link is one pass over it, a column of vectors at a
 * time, so that the constants of its channels stay in registers.
 */
#ifndef VQ_CHAIN_H
#define VQ_CHAIN_H

#include "../kernels/vq_output.h"
#include "vq_vector.h"

#define TILE_ROWS 48
#define STRIP 64 /* the most channels in a tile */
#define MOST_INPUTS 4

/* Each kind with its rows of constants. A `sum` takes two rows: its low and its high half. */
enum {
    VQ_LINK_KEEP,
    VQ_LINK_SMALL_RESCALE, /* multiplier, addend: all within 32 bits */
    VQ_LINK_HIGH_RESCALE,  /* multiplier, sum: the level is the high half of the result */
    VQ_LINK_RESCALE,       /* the same, with shifts before and after */
    VQ_LINK_ADD,           /* a small rescale of the other operand; the two factors */
    VQ_LINK_MUL,           /* a small rescale of the other operand */
    VQ_LINK_THRESHOLD,     /* sign, thresholds */
    VQ_LINK_BYTE_TABLE,    /* none: 256 bytes serve all channels */
    VQ_LINK_TABLE,         /* where the channel's row would have the input 0 */
    VQ_LINK_PIECEWISE,     /* lo, hi; for each piece: start, multiplier, sum, shift, tie */
    VQ_LINK_PLAIN          /* none: the kernel of the generated project */
};

typedef struct {
    int32_t kind;
    int32_t count;       /* of thresholds, pieces or table entries */
    int32_t lift, shift; /* to the left before the product; to the right after it */
    int32_t lo, hi;      /* the clamp; `lo` is also a base, and `hi` a byte table's first input */
    int32_t input, type; /* the other operand */
    const int32_t *constants; /* [row][width + WIDEST] */
    const void *table;        /* or a vq_output */
} link;

typedef struct {
    const link *links;
    int32_t length; /* at least 1 */
    int32_t width;  /* values in a row */
    int32_t y_type;
    int64_t y_stride; /* bytes from row to row */
} chain;

/* One step of the model, on a batch. Its parameters start with a chain. */
typedef struct {
    const void *params;
    ptrdiff_t samples;
    const char *x[MOST_INPUTS];
    char *y;
} job;

/* Rows are counted through the batch. */
typedef struct {
    ptrdiff_t row;
    int32_t rows, channel, columns;
    int32_t *values; /* [rows][padded(columns)] */
} tile;

typedef struct {
    char *data;
    ptrdiff_t stride;
    int32_t type;
} view;

VQ_INLINE view view_of(const tile *t)
{
    return (view){(char *)t->values, 4 * (ptrdiff_t)padded(t->columns), VQ_I32};
}

/* The part of a tensor that the tile covers. */
VQ_INLINE view view_in(const tile *t, const char *data, ptrdiff_t stride, int32_t type)
{
    return (view){(char *)data + t->row * stride + t->channel * bytes_of(type), stride, type};
}

VQ_INLINE vec high_product(vec x, vec multiplier, vec odd_multiplier, uvec64 even, uvec64 odd)
{
    return high_halves(even_products(x, multiplier) + even,
                       even_products(odd_lanes(x), odd_multiplier) + odd);
}

/* A piece's level for the even lanes, in the high halves. */
VQ_INLINE uvec64 even_levels(vec x, const vec *k)
{
    const uvec64 sum = even_products(x, k[0]) + joined(k[1], k[2]);
    const vec64 shift = (vec64)k[3] & 63;
    const uvec64 tie = joined(k[4], splat(0)) & -(sum >> (uvec64)shift & 1);
    return (uvec64)((vec64)(sum - tie) >> shift) << 32;
}

VQ_KERNEL vec piecewise(vec x, const int32_t *constants, ptrdiff_t stride, int32_t pieces)
{
    const vec lo = load(constants), hi = load(constants + stride);
    vec k[5], odd[5];
    UNROLL for (int i = 0; i < 5; i++) k[i] = load(constants + (3 + i) * stride);
    for (constants += 8 * stride; --pieces; constants += 6 * stride) {
        const vec reached = x >= load(constants);
        UNROLL for (int i = 0; i < 5; i++)
            k[i] = choose(reached, load(constants + (1 + i) * stride), k[i]);
    }
    UNROLL for (int i = 0; i < 5; i++) odd[i] = odd_lanes(k[i]);
    return smaller(larger(high_halves(even_levels(x, k), even_levels(odd_lanes(x), odd)), lo), hi);
}

VQ_INLINE vec threshold(vec x, const int32_t *constants, ptrdiff_t stride, int32_t count)
{
    vec missed = {0};
    x = times(x, load(constants));
    for (int32_t i = 1; i <= count; i++) missed += x < load(constants + i * stride);
    return missed + count;
}

VQ_KERNEL vec table(vec at, const int32_t *entries, int32_t n)
{
    int32_t values[LANES];
    store(values, at);
    for (int32_t i = 0; i < n; i++) values[i] = entries[values[i]];
    return load(values);
}

/* One column of `n` lanes through a link. */
VQ_INLINE void link_column(const link *source, const int kind, const int32_t *constants,
                           ptrdiff_t stride, view from, view other, view to, int32_t rows, int32_t n)
{
    const link l = *source;
    const vec lo = splat(l.lo), hi = splat(l.hi), shift = splat(l.shift & 31);
    const int wide = kind == VQ_LINK_HIGH_RESCALE || kind == VQ_LINK_RESCALE;
    const int used = kind == VQ_LINK_ADD ? 4 : wide ? 3 : kind == VQ_LINK_TABLE ? 1
                     : kind == VQ_LINK_SMALL_RESCALE || kind == VQ_LINK_MUL ? 2 : 0;
    vec k[4] = {{0}};
    UNROLL for (int i = 0; i < used; i++) k[i] = load(constants + i * stride);
    const vec odd_multiplier = odd_lanes(k[0]);
    const uvec64 even = joined(k[1], k[2]), odd = joined(odd_lanes(k[1]), odd_lanes(k[2]));

    for (; rows > 0; rows--, from.data += from.stride, to.data += to.stride) {
        vec v = load_as(from.data, from.type, n);
        if (kind == VQ_LINK_SMALL_RESCALE) {
            v = smaller(larger(plus(times(v, k[0]), k[1]) >> shift, lo), hi);
        } else if (kind == VQ_LINK_HIGH_RESCALE) {
            v = smaller(larger(high_product(v, k[0], odd_multiplier, even, odd), lo), hi);
        } else if (kind == VQ_LINK_RESCALE) {
            v = high_product((vec)((uvec)v << l.lift), k[0], odd_multiplier, even, odd);
            v = smaller(larger(v >> shift, lo), hi);
        } else if (kind == VQ_LINK_ADD || kind == VQ_LINK_MUL) {
            vec b = load_as(other.data, other.type, n);
            other.data += other.stride;
            if (l.count) b = smaller(larger(plus(times(b, k[0]), k[1]) >> shift, lo), hi);
            v = kind == VQ_LINK_MUL ? times(v, b) : plus(times(v, k[2]), times(b, k[3]));
        } else if (kind == VQ_LINK_THRESHOLD) {
            v = plus(threshold(v, constants, stride, l.count), lo);
        } else if (kind == VQ_LINK_BYTE_TABLE) {
            v = plus(look_up(l.table, (vec)((uvec)v - (uvec)hi)), lo);
        } else if (kind == VQ_LINK_TABLE) {
            v = table(plus(v, k[0]), l.table, n);
        } else if (kind == VQ_LINK_PIECEWISE) {
            v = piecewise(v, constants, stride, l.count);
        }
        store_as(to.data, to.type, n, v);
    }
}

VQ_INLINE view moved(view v, int32_t columns, int32_t type)
{
    return (view){v.data + columns * bytes_of(type), v.stride, type};
}

/* The commonest links get a loop of their own for whole vectors from the tile to bytes. */
VQ_INLINE void link_tile(const link *l, const int kind, const tile *t, ptrdiff_t stride, view from,
                         view other, view to)
{
    const int common = kind >= VQ_LINK_SMALL_RESCALE && kind <= VQ_LINK_RESCALE;
    for (int32_t c = 0; c < t->columns; c += LANES) {
        const int32_t *constants = l->constants + t->channel + c, n = vq_min(LANES, t->columns - c);
        if (common && n == LANES && from.type == VQ_I32 && bytes_of(to.type) == 1) {
            link_column(l, kind, constants, stride, moved(from, c, VQ_I32), other,
                        moved(to, c, VQ_U8), t->rows, LANES);
        } else {
            link_column(l, kind, constants, stride, moved(from, c, from.type),
                        moved(other, c, other.type), moved(to, c, to.type), t->rows, n);
        }
    }
}

/* `count` is how many channels the op has: a row may hold several pixels. */
VQ_KERNEL void link_plain(const link *l, const tile *t, view from, view to)
{
    vq_output output = *(const vq_output *)l->table;
    output.type = to.type;
    for (int32_t row = 0; row < t->rows; row++, from.data += from.stride, to.data += to.stride) {
        for (int32_t c = 0, n; c < t->columns; c += n) {
            const int32_t channel = (t->channel + c) % l->count;
            int64_t v[STRIP];
            n = vq_min(t->columns - c, l->count - channel);
            vq_read(from.data, from.type, c, v, n);
            vq_emit(&output, to.data, c, channel, v, n);
        }
    }
}

/* Take the values in `from` through the chain, with the tile as room to work in. */
VQ_KERNEL void finish_from(const job *j, const tile *t, view from)
{
    const chain *c = j->params;
    const ptrdiff_t stride = c->width + WIDEST;
    for (const link *l = c->links, *last = l + c->length - 1; l <= last; l++) {
        const view to = l == last ? view_in(t, j->y, c->y_stride, c->y_type) : view_of(t);
        const view other =
            l->input ? view_in(t, j->x[l->input], c->width * bytes_of(l->type), l->type) : to;
#define LINK_CASE(kind) \
    case kind: link_tile(l, kind, t, stride, from, other, to); break
        switch (l->kind) {
            LINK_CASE(VQ_LINK_KEEP);
            LINK_CASE(VQ_LINK_SMALL_RESCALE);
            LINK_CASE(VQ_LINK_HIGH_RESCALE);
            LINK_CASE(VQ_LINK_RESCALE);
            LINK_CASE(VQ_LINK_ADD);
            LINK_CASE(VQ_LINK_MUL);
            LINK_CASE(VQ_LINK_THRESHOLD);
            LINK_CASE(VQ_LINK_BYTE_TABLE);
            LINK_CASE(VQ_LINK_TABLE);
            LINK_CASE(VQ_LINK_PIECEWISE);
        default: link_plain(l, t, from, to);
        }
        from = to;
    }
}

VQ_INLINE void finish(const job *j, const tile *t) { finish_from(j, t, view_of(t)); }

/* The work of one thread: part `number` of `count`. */
typedef struct {
    ptrdiff_t number, count;
    uint8_t *scratch;
} portion;

typedef struct {
    ptrdiff_t first, end;
} range;

/* The part's share of `size` items, cut at multiples of `unit`. */
VQ_INLINE range share_of(portion p, ptrdiff_t size, ptrdiff_t unit)
{
    if (p.count == 1) return (range){0, size};
    const ptrdiff_t units = divide_up(size, unit);
    return (range){least(size, units * p.number / p.count * unit),
                   least(size, units * (p.number + 1) / p.count * unit)};
}

#endif
