/* dense.h's products for a few outputs at once. BLAS is two to three times slower on so few. */
#ifndef NIMSPARSE_DENSE_OUTPUTS_H
#define NIMSPARSE_DENSE_OUTPUTS_H

#include "simd.h"

/* As many outputs and vectors of columns as leave their sums in registers. */
#define PRODUCT_OUTPUTS 3
#define SCATTER_OUTPUTS (LANES == 8 ? 5 : 3)
#define STRIP_VECTORS (LANES == 8 ? 4 : 3)

/* The rows past `n` repeat the last one, and their results are written too. */
INLINE void product_patch(const double *x, int64_t stride, int64_t n, int64_t d, const double *w, int64_t size,
                          double *out, int64_t pitch, const int outputs) {
    const double *rows[LANES];
    vec sums[PRODUCT_OUTPUTS][LANES] = {0}, weights[PRODUCT_OUTPUTS];
    UNROLLED for (int r = 0; r < LANES; r++) rows[r] = x + (r < n ? r : n - 1) * stride;
#define ADD_COLUMNS(read)                                                                 \
    UNROLLED for (int k = 0; k < outputs; k++) weights[k] = read(w + k * size + j);       \
    UNROLLED for (int r = 0; r < LANES; r++) {                                            \
        vec values = read(rows[r] + j);                                                   \
        UNROLLED for (int k = 0; k < outputs; k++) sums[k][r] += values * weights[k];     \
    }
#define LOAD_REST(from) load_first(from, d - j)
    int64_t j = 0;
    for (; j + LANES <= d; j += LANES) { ADD_COLUMNS(load) }
    if (j < d) { ADD_COLUMNS(LOAD_REST) }
    UNROLLED for (int k = 0; k < outputs; k++) store(out + k * pitch, sum_each(sums[k]));
}

/* out[k] = X w[k], where the outputs' weights are `size` apart and their results `pitch`, a multiple of LANES. */
static inline void dense_products(const double *x, int64_t stride, int64_t n, int64_t d, const double *w, int64_t size,
                                  int64_t outputs, double *out, int64_t pitch) {
    for (int64_t i = 0; i < n; i += LANES)
        for (int64_t k = 0; k < outputs; k += PRODUCT_OUTPUTS) {
#define PRODUCT_PATCH(count) product_patch(x + i * stride, stride, n - i, d, w + k * size, size, out + k * pitch + i, pitch, count)
            if (outputs - k >= 3) PRODUCT_PATCH(3);
            else if (outputs - k == 2) PRODUCT_PATCH(2);
            else PRODUCT_PATCH(1);
        }
}

/* `vectors` of columns, the last of which holds `tail`. Meanwhile it fetches as much from `next`. */
INLINE void scatter_patch(const double *x, int64_t stride, int64_t n, const double *factors, int64_t pitch, double *out,
                          int64_t size, const int outputs, const int vectors, int64_t tail, const double *next) {
    vec sums[SCATTER_OUTPUTS][STRIP_VECTORS] = {0}, values[STRIP_VECTORS];
    int64_t count = (vectors - 1) * LANES + tail;
    for (int64_t i = 0; i < n; i++, x += stride, next += count) {
        UNROLLED for (int v = 0; v < vectors * LANES; v += 8) __builtin_prefetch(next + v, 0, 2);
        UNROLLED for (int v = 0; v < vectors; v++)
            values[v] = vectors > 1 ? load(x + v * LANES) : load_first(x, tail);
        UNROLLED for (int k = 0; k < outputs; k++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[k][v] += factors[k * pitch + i] * values[v];
    }
    UNROLLED for (int k = 0; k < outputs; k++)
        UNROLLED for (int v = 0; v < vectors; v++) {
            double *to = out + k * size + v * LANES, totals[LANES];
            if (tail == LANES) store(to, load(to) + sums[k][v]);
            else {
                store(totals, sums[k][v]);
                for (int j = 0; j < tail; j++) to[j] += totals[j];
            }
        }
}

INLINE void scatter_outputs(const double *x, int64_t stride, int64_t n, int64_t d, const double *factors, int64_t pitch,
                            double *out, int64_t size, const int outputs) {
#define SCATTER_PATCH(vectors, tail) \
    scatter_patch(x + j, stride, n, factors, pitch, out + j, size, outputs, vectors, tail, x + n * (stride + j))
    int64_t j = 0;
    for (; j + STRIP_VECTORS * LANES <= d; j += STRIP_VECTORS * LANES) SCATTER_PATCH(STRIP_VECTORS, LANES);
    for (; j < d; j += LANES) SCATTER_PATCH(1, d - j < LANES ? d - j : LANES);
}

/* out[k] += X' factors[k] */
static inline void dense_scatters(const double *x, int64_t stride, int64_t n, int64_t d, const double *factors,
                                  int64_t pitch, int64_t outputs, double *out, int64_t size) {
#define SCATTER_GROUPS(count) \
    for (; k + count <= outputs; k += count) scatter_outputs(x, stride, n, d, factors + k * pitch, pitch, out + k * size, size, count)
    int64_t k = 0;
    SCATTER_GROUPS(SCATTER_OUTPUTS);
    SCATTER_GROUPS(2);
    SCATTER_GROUPS(1);
}

#endif
