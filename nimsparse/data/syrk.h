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

/* Every panel meets a band of columns this large before the next band is read, so the band stays in the core's own
 * cache. A whole tile of wide rows would come from the shared cache each time. */
#define BAND_BYTES (160 << 10)

/* Zeros come in runs: an image's background, a factor's other levels. A patch then skips the rows that are zero on
 * either of its sides, if a few probed rows show enough of those to repay finding them. */
#define SKIP_FROM 200
#define PROBED_ROWS 8
#define MOST_MARKED 0.8
#define MARK_WORDS 2
#define MOST_ROWS (64 * MARK_WORDS)

typedef struct {
    uint64_t words[MARK_WORDS]; /* a bit for each row */
} Marks;

INLINE int any_bits(const void *from, const int bytes) {
    uint64_t any = 0;
    UNROLLED for (int k = 0; k < bytes; k += 8) {
        uint64_t word = 0;
        memcpy(&word, (const char *)from + k, bytes - k < 8 ? bytes - k : 8);
        any |= word;
    }
    return any != 0;
}

/* `times` multiplies one of a panel's vectors by an entry. */
#define DEFINE_SYRK(name, real, times)                                                                              \
    typedef real name##_vec __attribute__((vector_size(8 * LANES)));                                                \
    enum { name##_lanes = 8 * LANES / sizeof(real), name##_width = 3 * name##_lanes };                              \
                                                                                                                    \
    /* Where a row's entry in this column lies among panels of `capacity` rows. */                                  \
    INLINE real *name##_entry(real *row, int64_t capacity, uint64_t column) {                                       \
        return row + column / name##_width * (capacity * name##_width) + column % name##_width;                     \
    }                                                                                                               \
                                                                                                                    \
    INLINE void name##_add_row(name##_vec sums[PATCH][3], const real *tall, const real *wide, const int count) {    \
        UNROLLED for (int r = 0; r < PATCH; r++)                                                                    \
            UNROLLED for (int v = 0; v < count; v++) sums[r][v] += times(tall[r], (const name##_vec *)wide, v);     \
    }                                                                                                               \
                                                                                                                    \
    /* Over all n rows, or just those that `rows` marks. */                                                         \
    INLINE void name##_patch(const real *tall, const real *wide, int64_t n, const Marks *rows, real sign,           \
                             real *out, const int count) {                                                          \
        name##_vec sums[PATCH][3] = {0};                                                                            \
        for (int r = 0; r < PATCH * PANEL_BYTES; r += 64) __builtin_prefetch((char *)out + r, 1, 2);                \
        for (int word = 0; rows && word < MARK_WORDS; word++, tall += 64 * name##_width, wide += 64 * name##_width) \
            for (uint64_t bits = rows->words[word]; bits; bits &= bits - 1) {                                       \
                uint64_t place = (uint64_t)(unsigned)__builtin_ctzll(bits) * PANEL_BYTES;                           \
                name##_add_row(sums, (const real *)((const char *)tall + place),                                    \
                               (const real *)((const char *)wide + place), count);                                  \
            }                                                                                                       \
        for (int64_t i = 0; !rows && i < n; i++, tall += name##_width, wide += name##_width) {                      \
            __builtin_prefetch(tall + 8 * name##_width);                                                            \
            name##_add_row(sums, tall, wide, count);                                                                \
        }                                                                                                           \
        UNROLLED for (int r = 0; r < PATCH; r++)                                                                    \
            UNROLLED for (int v = 0; v < count; v++) ((name##_vec *)out)[3 * r + v] += sign * sums[r][v];           \
    }                                                                                                               \
                                                                                                                    \
    /* For each PATCH columns, mark the rows that are not all zero there. Returns the marks made. */                \
    static inline int64_t name##_mark(real *x, int64_t capacity, int64_t n, int64_t d, Marks *marks) {              \
        int64_t count = 0;                                                                                          \
        for (int64_t top = 0; top < d; top += PATCH, marks++)                                                       \
            for (int word = 0; word < MARK_WORDS; word++) {                                                         \
                const real *tall = name##_entry(x, capacity, top);                                                  \
                uint64_t bits = 0;                                                                                  \
                for (int64_t i = n < 64 * (word + 1) ? n : 64 * (word + 1); i-- > 64 * word;)                       \
                    bits = 2 * bits + any_bits(tall + i * name##_width, PATCH * sizeof(real));                      \
                marks->words[word] = bits;                                                                          \
                count += __builtin_popcountll(bits);                                                                \
            }                                                                                                       \
        return count;                                                                                               \
    }                                                                                                               \
                                                                                                                    \
    /* Rows `start` to `stop` of the sum below. Without `marks` no row of X is skipped. */                          \
    INLINE void name##_band(real *x, int64_t capacity, int64_t n, int64_t d, real sign, real *out, int64_t stride,  \
                            const Marks *marks, int64_t start, int64_t stop) {                                      \
        for (int64_t left = 0; left < stop; left += name##_width) {                                                 \
            Marks across = {0}, both;                                                                               \
            for (int64_t top = left; marks && top < d && top < left + name##_width; top += PATCH)                   \
                for (int word = 0; word < MARK_WORDS; word++) across.words[word] |= marks[top / PATCH].words[word]; \
            for (int64_t top = left > start ? left : start; top < stop; top += PATCH) {                             \
                const real *tall = name##_entry(x, capacity, top), *wide = x + left * capacity;                     \
                real *patch = out + left * stride + top * name##_width;                                             \
                int64_t columns = top + PATCH - left;                                                               \
                for (int word = 0; marks && word < MARK_WORDS; word++)                                              \
                    both.words[word] = across.words[word] & marks[top / PATCH].words[word];                         \
                const Marks *rows = marks ? &both : NULL;                                                           \
                if (columns > 2 * name##_lanes) name##_patch(tall, wide, n, rows, sign, patch, 3);                  \
                else if (columns > name##_lanes) name##_patch(tall, wide, n, rows, sign, patch, 2);                 \
                else name##_patch(tall, wide, n, rows, sign, patch, 1);                                             \
            }                                                                                                       \
        }                                                                                                           \
    }                                                                                                               \
                                                                                                                    \
    /* The lower triangle of out += sign * X'X, for up to MOST_ROWS. `out` is in panels of `stride` rows. */        \
    static inline void name##_syrk(real *x, int64_t capacity, int64_t n, int64_t d, real sign, real *out,           \
                                   int64_t stride, Marks *marks) {                                                  \
        int skips = d >= SKIP_FROM && n >= PROBED_ROWS &&                                                           \
                    name##_mark(x, capacity, PROBED_ROWS, d, marks) * PATCH < MOST_MARKED * PROBED_ROWS * d;        \
        if (skips) name##_mark(x, capacity, n, d, marks);                                                           \
        int64_t band = (1 + BAND_BYTES / (capacity * PANEL_BYTES)) * name##_width;                                  \
        for (int64_t start = 0; start < d; start += band)                                                           \
            name##_band(x, capacity, n, d, sign, out, stride, skips ? marks : NULL, start,                          \
                        start + band < d ? start + band : d);                                                       \
    }

#define DEFINE_PACKING(name, real)                                                                                  \
    static inline void name##_clear(real *row, int64_t capacity, int64_t d) {                                       \
        for (int64_t j = 0; j < d; j += name##_width, row += capacity * name##_width) memset(row, 0, PANEL_BYTES);  \
    }                                                                                                               \
                                                                                                                    \
    static inline void name##_pack(real *restrict row, int64_t capacity, int64_t d, const double *restrict x,       \
                                   double factor) {                                                                 \
        for (; d >= name##_width; d -= name##_width, x += name##_width, row += capacity * name##_width)             \
            for (int j = 0; j < name##_width; j++) row[j] = factor * x[j];                                          \
        for (int j = 0; j < d; j++) row[j] = factor * x[j];                                                         \
    }                                                                                                               \
                                                                                                                    \
    /* Move the sums into the lower triangle of a row-major matrix. */                                              \
    static inline void name##_drain(real *sums, int64_t stride, int64_t d, double *matrix, int64_t size) {          \
        for (int64_t left = 0; left < d; left += name##_width)                                                      \
            for (int64_t j = left; j < d; j++) {                                                                    \
                real *row = sums + left * stride + j * name##_width;                                                \
                int64_t count = j - left < name##_width ? j - left + 1 : name##_width;                              \
                for (int64_t k = 0; k < count; k++) matrix[j * size + left + k] += row[k];                          \
                memset(row, 0, PANEL_BYTES);                                                                        \
            }                                                                                                       \
    }

#define TIMES(entry, vectors, v) ((entry) * (vectors)[v])
DEFINE_SYRK(doubles, double, TIMES)
DEFINE_SYRK(floats, float, TIMES)
DEFINE_PACKING(doubles, double)
DEFINE_PACKING(floats, float)

#endif
