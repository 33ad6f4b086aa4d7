/* X'X for a tile of rows that are packed straight into the layout that the multiplication reads.
 * BLAS would copy them twice more, which makes OpenBLAS 1.2 times slower at 784 columns and 1.8 times at 100. */
#ifndef NIMSPARSE_SYRK_H
#define NIMSPARSE_SYRK_H

#include "simd.h"

/* A panel holds three vectors of columns, for each row in turn. A patch of sums is a panel wide and this tall. */
#define PANEL_BYTES (3 * 8 * LANES)
#if LANES == 8
#define PATCH 8
#elif LANES == 4
#define PATCH 4
#elif defined(__aarch64__)
#define PATCH 6
#else
#define PATCH 3
#endif

#define DEFINE_SYRK(name, real)                                                                                   \
    typedef real name##_vec __attribute__((vector_size(8 * LANES)));                                              \
    enum { name##_lanes = 8 * LANES / sizeof(real), name##_width = 3 * name##_lanes };                            \
                                                                                                                  \
    /* Where a row's entry in this column lies among panels of `capacity` rows. */                                \
    INLINE real *name##_entry(real *row, int64_t capacity, uint64_t column) {                                     \
        return row + column / name##_width * (capacity * name##_width) + column % name##_width;                   \
    }                                                                                                             \
                                                                                                                  \
    static inline void name##_clear(real *row, int64_t capacity, int64_t d) {                                     \
        for (int64_t j = 0; j < d; j += name##_width, row += capacity * name##_width) memset(row, 0, PANEL_BYTES); \
    }                                                                                                             \
                                                                                                                  \
    static inline void name##_pack(real *restrict row, int64_t capacity, int64_t d, const double *restrict x,     \
                                   double factor) {                                                               \
        for (; d >= name##_width; d -= name##_width, x += name##_width, row += capacity * name##_width)           \
            for (int j = 0; j < name##_width; j++) row[j] = factor * x[j];                                        \
        for (int j = 0; j < d; j++) row[j] = factor * x[j];                                                       \
    }                                                                                                             \
                                                                                                                  \
    INLINE void name##_patch(const real *tall, const real *wide, int64_t n, real sign, real *out, const int count) { \
        name##_vec sums[PATCH][3] = {0};                                                                          \
        for (int r = 0; r < PATCH * PANEL_BYTES; r += 64) __builtin_prefetch((char *)out + r, 1, 2);              \
        for (int64_t i = 0; i < n; i++, tall += name##_width, wide += name##_width) {                             \
            const name##_vec *columns = (const name##_vec *)wide;                                                 \
            __builtin_prefetch(tall + 8 * name##_width);                                                          \
            UNROLLED for (int r = 0; r < PATCH; r++)                                                              \
                UNROLLED for (int v = 0; v < count; v++) sums[r][v] += tall[r] * columns[v];                      \
        }                                                                                                         \
        UNROLLED for (int r = 0; r < PATCH; r++)                                                                  \
            UNROLLED for (int v = 0; v < count; v++) ((name##_vec *)out)[3 * r + v] += sign * sums[r][v];         \
    }                                                                                                             \
                                                                                                                  \
    /* The lower triangle of out += sign * X'X. `out` is in panels too, each of `stride` rows. */                 \
    static inline void name##_syrk(real *x, int64_t capacity, int64_t n, int64_t d, real sign, real *out,         \
                                   int64_t stride) {                                                              \
        for (int64_t left = 0; left < d; left += name##_width)                                                    \
            for (int64_t top = left; top < d; top += PATCH) {                                                     \
                const real *tall = name##_entry(x, capacity, top), *wide = x + left * capacity;                   \
                real *patch = out + left * stride + top * name##_width;                                           \
                int64_t columns = top + PATCH - left;                                                             \
                if (columns > 2 * name##_lanes) name##_patch(tall, wide, n, sign, patch, 3);                      \
                else if (columns > name##_lanes) name##_patch(tall, wide, n, sign, patch, 2);                     \
                else name##_patch(tall, wide, n, sign, patch, 1);                                                 \
            }                                                                                                     \
    }                                                                                                             \
                                                                                                                  \
    /* Move those sums into the lower triangle of a row-major matrix. */                                          \
    static inline void name##_drain(real *sums, int64_t stride, int64_t d, double *matrix, int64_t size) {        \
        for (int64_t left = 0; left < d; left += name##_width)                                                    \
            for (int64_t j = left; j < d; j++) {                                                                  \
                real *row = sums + left * stride + j * name##_width;                                              \
                int64_t count = j - left < name##_width ? j - left + 1 : name##_width;                            \
                for (int64_t k = 0; k < count; k++) matrix[j * size + left + k] += row[k];                        \
                memset(row, 0, PANEL_BYTES);                                                                      \
            }                                                                                                     \
    }

DEFINE_SYRK(doubles, double)
DEFINE_SYRK(floats, float)

#endif
