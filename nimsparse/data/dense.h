/* Register-blocked products with a tile of dense float64 rows, `stride` numbers apart. */
#ifndef NIMSPARSE_DENSE_H
#define NIMSPARSE_DENSE_H

#include "simd.h"

/* The processor's own prefetcher stops at each page's end; this many bytes ahead hides a trip to memory. */
#define READ_AHEAD 4096

INLINE void prefetch(const double *at) { __builtin_prefetch((const void *)((uintptr_t)at + READ_AHEAD), 0, 2); }

/* out = X w, LANES rows at a time, so that one shuffle tree finishes all their sums. */
static inline void dense_product(const double *x, int64_t stride, int64_t n, int64_t d, const double *w, double *out) {
    int64_t whole = (d - 1) / LANES * LANES, i = 0;
    if (d > 0) {
        vec last = load_first(w + whole, d - whole);
        for (; i + LANES <= n; i += LANES) {
            const double *rows = x + i * stride;
            vec sums[LANES] = {0};
            if (stride * LANES * 8 <= READ_AHEAD)
                for (int64_t k = 0; k < stride * LANES; k += 8) prefetch(rows + k);
            for (int64_t j = 0; j < whole; j += LANES) {
                vec weights = load(w + j);
                UNROLLED for (int r = 0; r < LANES; r++) sums[r] += load(rows + r * stride + j) * weights;
            }
            UNROLLED for (int r = 0; r < LANES; r++) sums[r] += load_first(rows + r * stride + whole, d - whole) * last;
            store(out + i, sum_each(sums));
        }
    }
    for (; i < n; i++) out[i] = simd_dot(d, x + i * stride, w);
}

/* A strip of `width` vectors, the last holding `tail` columns, summed down the rows in registers. */
INLINE void scatter_strip(const double *x, int64_t stride, int64_t n, const double *factors, double *out,
                          const int width, int64_t tail, const double *next) {
    vec sums[4] = {0};
    for (int64_t i = 0; i < n; i++, x += stride, next += (width - 1) * LANES + tail) {
        UNROLLED for (int v = 0; v < width * LANES; v += 8) __builtin_prefetch(next + v, 0, 2);
        UNROLLED for (int v = 0; v < width - 1; v++) sums[v] += factors[i] * load(x + v * LANES);
        sums[width - 1] += factors[i] * load_first(x + (width - 1) * LANES, tail);
    }
    double totals[4 * LANES];
    UNROLLED for (int v = 0; v < width; v++) store(totals + v * LANES, sums[v]);
    for (int64_t j = 0; j < (width - 1) * LANES + tail; j++) out[j] += totals[j];
}

/* out += X' factors. The tile is in the cache by now, so the idle memory bus fetches the one that follows. */
static inline void dense_scatter(const double *x, int64_t stride, int64_t n, int64_t d, const double *factors, double *out) {
#define NEXT (x + n * (stride + j))
    int64_t j = 0;
    for (; j + 4 * LANES < d; j += 4 * LANES) scatter_strip(x + j, stride, n, factors, out + j, 4, LANES, NEXT);
    int64_t width = (d - j + LANES - 1) / LANES, tail = d - j - (width - 1) * LANES;
    if (width == 1) scatter_strip(x + j, stride, n, factors, out + j, 1, tail, NEXT);
    if (width == 2) scatter_strip(x + j, stride, n, factors, out + j, 2, tail, NEXT);
    if (width == 3) scatter_strip(x + j, stride, n, factors, out + j, 3, tail, NEXT);
    if (width == 4) scatter_strip(x + j, stride, n, factors, out + j, 4, tail, NEXT);
}

#endif
