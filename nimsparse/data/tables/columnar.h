/* Loops over the columns of a tile. They are so short that unrolling halves their instructions. */
#ifndef NIMSPARSE_COLUMNAR_H
#define NIMSPARSE_COLUMNAR_H

#include "simd.h"

INLINE void add_by_codes(int64_t n, const uint16_t *codes, const double *table, double *restrict out) {
    UNROLLED for (int64_t i = 0; i < n; i++) out[i] += table[codes[i]];
}

/* The processor's own prefetcher does not keep up with a stream for each column, so each fetches its next tile. */
INLINE void add_multiple(int64_t n, double factor, const double *values, double *restrict out) {
    int64_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        __builtin_prefetch((const void *)((uintptr_t)(values + i) + n * sizeof(double)), 0, 2);
        store(out + i, load(out + i) + factor * load(values + i));
    }
    for (; i < n; i++) out[i] += factor * values[i];
}

INLINE void add_at(int64_t n, const int64_t *places, const double *values, double *restrict out) {
    UNROLLED for (int64_t i = 0; i < n; i++) out[places[i]] += values[i];
}

/* Row i of `table`, `width` numbers long, gains the rows whose code is i. */
INLINE void add_rows_by_codes(int64_t n, const uint16_t *codes, const double *rows, int64_t width, double *table) {
    UNROLLED for (int64_t i = 0; i < n; i++) {
        double *sums = table + codes[i] * width;
        for (int k = 0; k < width; k += LANES) store(sums + k, load(sums + k) + load(rows + i * width + k));
    }
}

INLINE void write_column(int64_t n, const double *values, int64_t width, double *restrict rows) {
    UNROLLED for (int64_t i = 0; i < n; i++) rows[i * width] = values[i];
}

#endif
