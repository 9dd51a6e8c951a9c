/* The product of two activations: each pixel of `a` times the matrix `b`, group by group. */
#ifndef VQ_MATMUL_H
#define VQ_MATMUL_H

#include "vq_output.h"

typedef struct {
    vq_output output;
    int32_t pixels, channels, a_type, b_type;
    int32_t groups, terms, results; /* of a sum; of a group at one pixel */
    /* How many values of `b` lie from one group, term or result to the next. */
    int32_t group_stride, term_stride, result_stride;
    int32_t narrow; /* 1 if both inputs are bytes and the sums fit 32 bits */
} vq_matmul_params;

/* v[i] = the sum over t of a[t] * b[t * term_stride + i * result_stride]. Four sums share each
 * value of `a`. */
#define VQ_BYTE_PRODUCTS(name, A, B)                                                            \
    VQ_KERNEL void name(const vq_matmul_params *p, const A *a, const B *b, int64_t *restrict v, \
                        int32_t n)                                                              \
    {                                                                                           \
        const ptrdiff_t down = p->term_stride, across = p->result_stride;                       \
        const A *const end = a + p->terms;                                                      \
        int32_t i = 0;                                                                          \
        for (; i + 4 <= n; i += 4) {                                                            \
            int32_t s0 = 0, s1 = 0, s2 = 0, s3 = 0;                                             \
            ptrdiff_t at = i * across;                                                          \
            for (const A *x = a; x < end; x++, at += down) {                                    \
                s0 += (int32_t)*x * b[at];                                                      \
                s1 += (int32_t)*x * b[at + across];                                             \
                s2 += (int32_t)*x * b[at + 2 * across];                                         \
                s3 += (int32_t)*x * b[at + 3 * across];                                         \
            }                                                                                   \
            v[i] = s0, v[i + 1] = s1, v[i + 2] = s2, v[i + 3] = s3;                             \
        }                                                                                       \
        for (; i < n; i++) {                                                                    \
            int32_t sum = 0;                                                                    \
            ptrdiff_t at = i * across;                                                          \
            for (const A *x = a; x < end; x++, at += down) sum += (int32_t)*x * b[at];          \
            v[i] = sum;                                                                         \
        }                                                                                       \
    }

VQ_BYTE_PRODUCTS(vq_products_uu, uint8_t, uint8_t)
VQ_BYTE_PRODUCTS(vq_products_us, uint8_t, int8_t)
VQ_BYTE_PRODUCTS(vq_products_su, int8_t, uint8_t)
VQ_BYTE_PRODUCTS(vq_products_ss, int8_t, int8_t)

/* `n` results, from the terms that start at a[a_at] and the column that starts at b[b_at]. */
VQ_INLINE void vq_products(const vq_matmul_params *p, const void *a, int32_t a_at, const void *b,
                           int32_t b_at, int64_t *restrict v, int32_t n)
{
    if (p->narrow) {
        const void *x = (const uint8_t *)a + a_at, *w = (const uint8_t *)b + b_at;
        if (p->a_type == VQ_U8 && p->b_type == VQ_U8) vq_products_uu(p, x, w, v, n);
        else if (p->a_type == VQ_U8) vq_products_us(p, x, w, v, n);
        else if (p->b_type == VQ_U8) vq_products_su(p, x, w, v, n);
        else vq_products_ss(p, x, w, v, n);
        return;
    }
    for (int32_t i = 0; i < n; i++, b_at += p->result_stride) {
        v[i] = 0;
        for (int32_t t = 0; t < p->terms; t++)
            v[i] +=
                vq_get(a, p->a_type, a_at + t) * vq_get(b, p->b_type, b_at + t * p->term_stride);
    }
}

VQ_KERNEL void vq_matmul(const vq_matmul_params *p, const void *a, const void *b, void *y)
{
    int64_t v[VQ_CHUNK];
    for (int32_t run = 0; run < p->pixels * p->groups; run++) {
        const int32_t group = run % p->groups;
        for (int32_t i = 0, n; (n = vq_min(VQ_CHUNK, p->results - i)) > 0; i += n) {
            vq_products(p, a, run * p->terms, b, group * p->group_stride + i * p->result_stride, v,
                        n);
            vq_emit(&p->output, y, run * p->results + i, group * p->results + i, v, n);
        }
    }
}

#endif
