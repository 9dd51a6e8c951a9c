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
    VQ_LINK_SMALL_RESCALE, /* multiplier, addend: all within 32 bits */
    VQ_LINK_HIGH_RESCALE,  /* multiplier, sum, vq_direct.h's: the level is the high half */
    VQ_LINK_LIFT_RESCALE,  /* the same, after a shift to the left */
    VQ_LINK_SHIFT_RESCALE, /* the same, before a shift to the right */
    VQ_LINK_ADD,           /* a small rescale of the other operand; the two factors */
    VQ_LINK_MUL,           /* a small rescale of the other operand */
    VQ_LINK_THRESHOLD,     /* sign, thresholds */
    VQ_LINK_BYTE_TABLE,    /* none: 256 or 512 bytes serve all channels */
    VQ_LINK_PIECEWISE,     /* lo, hi; for each piece: start, multiplier, sum, shift, tie */
    VQ_LINK_TABLE,         /* where the channel's row would have the input 0 */
    VQ_LINK_SEARCH,        /* none: a search tree for each channel, or one for all */
    VQ_LINK_PLAIN          /* none: the kernel of the generated project */
};

typedef struct {
    int32_t kind;
    int32_t count; /* of thresholds, pieces, bytes or channels; 1 if the operand has a rescale */
    int32_t shift;
    int32_t lo, hi;      /* the clamp; `lo` is also a base, and `hi` a byte table's first input */
    int32_t input, type; /* the other operand; `type` is also that of a table */
    const int32_t *constants; /* [at least 4 rows][width + WIDEST] */
    const void *table;        /* or a vq_output */
} chain_link;

typedef struct {
    const chain_link *links;
    int32_t length;
    int32_t width; /* values in a row */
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

/* What a link keeps in registers for one column. */
typedef struct {
    vec k[4], lo, hi, shift, odd_multiplier;
    uvec64 even, odd;
} link_registers;

VQ_INLINE link_registers registers_of(const int32_t *constants, ptrdiff_t stride, const int rows)
{
    link_registers r = {.k = {{0}}};
    UNROLL for (int i = 0; i < rows; i++) r.k[i] = load(constants + i * stride);
    r.odd_multiplier = odd_lanes(r.k[0]);
    r.even = joined(r.k[1], r.k[2]), r.odd = joined(odd_lanes(r.k[1]), odd_lanes(r.k[2]));
    return r;
}

/* A rescale, short of its clamp. */
VQ_INLINE vec level_of(vec x, const link_registers *r, const int kind)
{
    if (kind == VQ_LINK_SMALL_RESCALE) return plus(times(x, r->k[0]), r->k[1]) >> r->shift;
    if (kind == VQ_LINK_LIFT_RESCALE) x = lifted(x, r->shift);
    x = high_halves(even_products(x, r->k[0]) + r->even,
                    even_products(odd_lanes(x), r->odd_multiplier) + r->odd);
    return kind == VQ_LINK_SHIFT_RESCALE ? x >> r->shift : x;
}

/* One column of `n` lanes through a link: to `bytes` if that has data, else in place. */
VQ_INLINE void link_column(const chain_link l, const int kind, const int32_t *constants,
                           ptrdiff_t stride, view values, view other, view bytes, int32_t rows,
                           int32_t n)
{
    const int rescales = kind <= VQ_LINK_SHIFT_RESCALE;
    link_registers r = registers_of(constants, stride, kind <= VQ_LINK_MUL ? 4 : 0);
    r.lo = splat(l.lo), r.hi = splat(l.hi), r.shift = splat(l.shift);

    for (; rescales && bytes.data && rows >= 4; rows -= 4, bytes.data += 4 * bytes.stride) {
        vec v[4];
        UNROLL for (int i = 0; i < 4; i++, values.data += values.stride)
            v[i] = level_of(load(values.data), &r, kind);
        store_four_rows(bytes.data, bytes.stride, bytes.type, n, v, l.lo, l.hi);
    }
    for (ptrdiff_t row = 0; row < rows; row++, values.data += values.stride) {
        vec v = load(values.data);
        if (rescales) {
            v = smaller(larger(level_of(v, &r, kind), r.lo), r.hi);
        } else if (kind == VQ_LINK_ADD || kind == VQ_LINK_MUL) {
            vec b = load_as(other.data + row * other.stride, other.type, n);
            if (l.count) b = smaller(larger(level_of(b, &r, VQ_LINK_SMALL_RESCALE), r.lo), r.hi);
            v = kind == VQ_LINK_MUL ? times(v, b) : plus(times(v, r.k[2]), times(b, r.k[3]));
        } else if (kind == VQ_LINK_THRESHOLD) {
            v = plus(threshold(v, constants, stride, l.count), r.lo);
        } else if (kind == VQ_LINK_BYTE_TABLE) {
            v = plus(look_up(l.table, l.count, (vec)((uvec)v - (uvec)r.hi)), r.lo);
        } else {
            v = piecewise(v, constants, stride, l.count);
        }
        if (bytes.data) store_as(bytes.data + row * bytes.stride, VQ_U8, n, v);
        else store(values.data, v);
    }
}

VQ_INLINE view moved(view v, int32_t columns)
{
    return (view){v.data ? v.data + columns * bytes_of(v.type) : NULL, v.stride, v.type};
}

VQ_INLINE void link_tile(const chain_link *l, const int kind, const tile *t, ptrdiff_t stride,
                         view other, view bytes)
{
    for (int32_t c = 0; c < t->columns; c += LANES) {
        link_column(*l, kind, l->constants + t->channel + c, stride, moved(view_of(t), c),
                    moved(other, c), moved(bytes, c), t->rows, vq_min(LANES, t->columns - c));
    }
}

/* A table too large for registers, of bytes counted from `lo` or of 32-bit values. */
VQ_KERNEL void link_table(const chain_link *source, const tile *t)
{
    const chain_link l = *source;
    const uint32_t *starts = (const uint32_t *)l.constants + t->channel;
    const int32_t columns = t->columns, width = padded(columns);
    for (int32_t *v = t->values, *end = v + t->rows * width; v < end; v += width) {
        for (int32_t c = 0; c < columns; c++) {
            const uint32_t at = (uint32_t)v[c] + starts[c];
            v[c] = l.type == VQ_U8 ? ((const uint8_t *)l.table)[at] + l.lo
                                   : ((const int32_t *)l.table)[at];
        }
    }
}

/* Replace each value by `base` plus the thresholds that it reaches. tree[0] is the sign, and the
 * children of tree[n] are tree[2 * n] and tree[2 * n + 1]. `count` is rounded up to vectors. */
VQ_KERNEL void search(const int32_t *tree, int32_t base, int32_t *values, int32_t count)
{
    for (int32_t at = 0; at < count; at += LANES) {
        const vec x = times(load(values + at), splat(tree[0]));
        vec node = splat(1);
        UNROLL for (int level = 0; level < 8; level++) {
            const int first = level < 5 ? 0 : 1 << level;
            node += node - (x >= pick(tree + first, first ? first : 32, node));
        }
        store(values + at, plus(node - 256, splat(base)));
    }
}

/* A search runs along the rows of one channel, so that its tree stays in registers. */
VQ_KERNEL void link_search(const chain_link *l, const tile *t)
{
    const int32_t *trees = l->table, width = padded(t->columns), rows = t->rows;
    int32_t column[TILE_ROWS] = {0};
    if (l->count == 1) {
        search(trees, l->lo, t->values, rows * width);
        return;
    }
    for (int32_t c = 0; c < t->columns; c++) {
        for (int32_t row = 0; row < rows; row++) column[row] = t->values[row * width + c];
        search(trees + (ptrdiff_t)((t->channel + c) % l->count) * 256, l->lo, column, rows);
        for (int32_t row = 0; row < rows; row++) t->values[row * width + c] = column[row];
    }
}

/* A row may hold several pixels of `count` channels. */
VQ_KERNEL void link_plain(const chain_link *l, const tile *t)
{
    vq_output output = *(const vq_output *)l->table;
    output.type = VQ_I32;
    for (int32_t row = 0; row < t->rows; row++) {
        int32_t *values = t->values + row * padded(t->columns);
        for (int32_t c = 0, n; c < t->columns; c += n) {
            const int32_t channel = (t->channel + c) % l->count;
            int64_t v[STRIP];
            n = vq_min(t->columns - c, l->count - channel);
            vq_read(values, VQ_I32, c, v, n);
            vq_emit(&output, values, c, channel, v, n);
        }
    }
}

/* From a tensor to the tile, or back. */
VQ_KERNEL void convert(const tile *t, view from, view to)
{
    for (int32_t c = 0; c < t->columns; c += LANES) {
        const view x = moved(from, c), y = moved(to, c);
        const int32_t n = vq_min(LANES, t->columns - c);
        for (ptrdiff_t row = 0, rows = t->rows; row < rows; row++)
            store_as(y.data + row * y.stride, y.type, n,
                     load_as(x.data + row * x.stride, x.type, n));
    }
}

/* Ask for the memory that the tile will be stored to, while its sums are still being computed. */
VQ_INLINE void fetch_output(const job *j, const tile *t)
{
    const chain *c = j->params;
    const view y = view_in(t, j->y, c->y_stride, c->y_type);
    const ptrdiff_t step = y.stride < 64 ? 64 : y.stride;
    for (ptrdiff_t at = t->columns - 1, end = t->rows * y.stride; at < end; at += step)
        __builtin_prefetch(y.data + at, 1, 3);
}

/* Take the tile through the chain, and store it. */
VQ_KERNEL void finish(const job *j, const tile *t)
{
    const chain *c = j->params;
    const ptrdiff_t stride = c->width + WIDEST;
    const view y = view_in(t, j->y, c->y_stride, c->y_type), none = {NULL, 0, VQ_U8};
    for (int32_t i = 0; i < c->length; i++) {
        const chain_link *l = &c->links[i];
        const int stores = i + 1 == c->length && bytes_of(y.type) == 1 && l->kind < VQ_LINK_TABLE;
        const view other =
            l->input ? view_in(t, j->x[l->input], c->width * bytes_of(l->type), l->type) : none;
#define LINK_CASE(kind) \
    case kind: link_tile(l, kind, t, stride, other, stores ? y : none); break
        switch (l->kind) {
            LINK_CASE(VQ_LINK_SMALL_RESCALE);
            LINK_CASE(VQ_LINK_HIGH_RESCALE);
            LINK_CASE(VQ_LINK_LIFT_RESCALE);
            LINK_CASE(VQ_LINK_SHIFT_RESCALE);
            LINK_CASE(VQ_LINK_ADD);
            LINK_CASE(VQ_LINK_MUL);
            LINK_CASE(VQ_LINK_THRESHOLD);
            LINK_CASE(VQ_LINK_BYTE_TABLE);
            LINK_CASE(VQ_LINK_PIECEWISE);
        case VQ_LINK_TABLE: link_table(l, t); break;
        case VQ_LINK_SEARCH: link_search(l, t); break;
        default: link_plain(l, t);
        }
        if (stores) return;
    }
    convert(t, view_of(t), y);
}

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
