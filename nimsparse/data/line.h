/* Loops over one sparse row or column. They are unrolled by hand: sums are split so that additions overlap, and
 * a group's loads come before its stores, which the compiler cannot know to be safe (the indices are distinct). */
#ifndef NIMSPARSE_LINE_H
#define NIMSPARSE_LINE_H

#include "simd.h"

#define GROUP 4

typedef struct {
    const char *indices, *values;
    int64_t count;
    int index_bytes, value_bytes; /* with no value bytes, all values are 1 */
} Line;

INLINE int64_t index_at(const Line *line, int bytes, int64_t k) {
    return bytes == 4 ? ((const int32_t *)line->indices)[k] : ((const int64_t *)line->indices)[k];
}

INLINE double value_at(const Line *line, int bytes, int64_t k) {
    return bytes == 8 ? ((const double *)line->values)[k] : bytes == 4 ? ((const float *)line->values)[k] : 1.0;
}

/* Runs `each` on every entry, with its index in i, its value in x and its place in the group in u, and then
 * `after` on the group of `size` entries that starts at entry k. */
#define VISIT_GROUP(count, each, after)                      \
    {                                                        \
        enum { size = count };                               \
        UNROLLED for (int u = 0; u < size; u++) {            \
            int64_t i = index_at(&own, index_bytes, k + u);  \
            double x = value_at(&own, value_bytes, k + u);   \
            (void)i, each;                                   \
        }                                                    \
        after;                                               \
    }

#define VISIT_AS(index_size, value_size, each, after)                              \
    {                                                                              \
        enum { index_bytes = index_size, value_bytes = value_size };               \
        const Line own = *line;                                                    \
        int64_t k = 0;                                                             \
        for (; k + GROUP <= own.count; k += GROUP) VISIT_GROUP(GROUP, each, after) \
        for (; k < own.count; k++) VISIT_GROUP(1, each, after)                     \
    }

#define VISIT_VALUES(index_size, each, after)                             \
    if (line->value_bytes == 8) VISIT_AS(index_size, 8, each, after)      \
    else if (line->value_bytes == 4) VISIT_AS(index_size, 4, each, after) \
    else VISIT_AS(index_size, 0, each, after)

#define VISIT(each, after) \
    if (line->index_bytes == 4) { VISIT_VALUES(4, each, after) } else { VISIT_VALUES(8, each, after) }

#define STORE_GROUP UNROLLED for (int u = 0; u < size; u++) out[places[u]] = sums[u]
#define TOTAL(sums) ((sums[0] + sums[1]) + (sums[2] + sums[3]))

/* Packing scattered loads into vectors costs more than it saves. */
#if defined(__GNUC__) && !defined(__clang__)
#define SCALAR static __attribute__((optimize("no-tree-vectorize", "no-tree-slp-vectorize"), unused))
#else
#define SCALAR static inline
#endif

/* Meanwhile it fetches the start of `next`, a line of the same types, which the processor cannot foresee. */
SCALAR double line_dot(const Line *line, const double *vector, const Line *next) {
    double sums[GROUP] = {0};
    const char *indices = next->indices, *values = next->values;
    VISIT(sums[u] += x * vector[i], if (size == GROUP) {
        __builtin_prefetch(indices + k * index_bytes, 0, 2);
        if (value_bytes) __builtin_prefetch(values + k * value_bytes, 0, 2);
    })
    return TOTAL(sums);
}

SCALAR double line_squared_norm(const Line *line) {
    double sums[GROUP] = {0};
    VISIT(sums[u] += x * x, )
    return TOTAL(sums);
}

/* The dot product with the values squared; the plain one with `other` goes to `plain`. */
SCALAR double line_square_dot(const Line *line, const double *vector, const double *other, double *plain) {
    double sums[GROUP] = {0}, squares[GROUP] = {0};
    VISIT((sums[u] += x * other[i], squares[u] += x * vector[i] * x), )
    *plain = TOTAL(sums);
    return TOTAL(squares);
}

SCALAR void line_add(const Line *line, double factor, double *out) {
    int64_t places[GROUP];
    double sums[GROUP];
    VISIT((places[u] = i, sums[u] = out[i] + factor * x), STORE_GROUP)
}

SCALAR void line_weighted_add(const Line *line, double factor, const double *weights, double *out) {
    int64_t places[GROUP];
    double sums[GROUP];
    VISIT((places[u] = i, sums[u] = out[i] + factor * x * weights[i]), STORE_GROUP)
}

/* Give each of `n` copies, laid end to end, their mean in the places from `start` to `stop`. */
static inline void average_copies(double *copies, int n, int64_t size, int64_t start, int64_t stop) {
    for (int k = 1; k < n; k++) simd_axpy(stop - start, 1.0, copies + k * size + start, copies + start);
    for (int64_t j = start; j < stop; j++) copies[j] *= 1.0 / n;
    for (int k = 1; k < n; k++) memcpy(copies + k * size + start, copies + start, (stop - start) * sizeof(double));
}

#endif
