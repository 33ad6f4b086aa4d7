/* A sparse row against a matrix that holds each column's weights for all outputs side by side, so that one trip to
 * memory serves them all. The matrix's `width` is a multiple of 4. */
#ifndef NIMSPARSE_SIDE_BY_SIDE_H
#define NIMSPARSE_SIDE_BY_SIDE_H

#include "line.h"

typedef double quad __attribute__((vector_size(32), aligned(8)));

/* Entries between asking memory for a column's weights and reading them. */
#define AHEAD 8

#define STRIP(count, strip) { enum { quads = count }; strip }

/* The outputs go up to 32 at a time, which keeps the sums or the factors in registers. */
#define BY_STRIPS(strip)                                          \
    for (int64_t start = 0; start < width; start += 32)           \
        switch ((width - start) / 4) {                            \
            case 1: STRIP(1, strip) break;                        \
            case 2: STRIP(2, strip) break;                        \
            case 3: STRIP(3, strip) break;                        \
            case 4: STRIP(4, strip) break;                        \
            case 5: STRIP(5, strip) break;                        \
            case 6: STRIP(6, strip) break;                        \
            case 7: STRIP(7, strip) break;                        \
            default: STRIP(8, strip)                              \
        }

#define EACH_QUAD(body)                                                                                 \
    for (int64_t k = 0; k < own.count; k++) {                                                           \
        quad *row = (quad *)(matrix + index_at(&own, own.index_bytes, k) * width + start);              \
        double x = value_at(&own, own.value_bytes, k);                                                  \
        if (fetch && k + AHEAD < own.count) {                                                           \
            const double *next = matrix + index_at(&own, own.index_bytes, k + AHEAD) * width + start;   \
            UNROLLED for (int u = 0; u <= quads; u += 2) __builtin_prefetch(next + 4 * u - (u == quads)); \
        }                                                                                               \
        x = power == 0 ? x : power == 1 ? __builtin_fabs(x) : x * x;                                    \
        UNROLLED for (int u = 0; u < quads; u++) body;                                                  \
    }

/* out += line' matrix */
static inline void line_combine(const Line *line, const double *matrix, int64_t width, double *out) {
    const Line own = *line;
    enum { fetch = 1, power = 0 };
    BY_STRIPS({
        quad sums[quads];
        memcpy(sums, out + start, sizeof sums);
        EACH_QUAD(sums[u] += x * row[u])
        memcpy(out + start, sums, sizeof sums);
    })
}

/* matrix += line factors'. A `power` of 1 takes the line's absolute values, and 2 its squares. */
static inline void line_add_outer(const Line *line, const double *factors, int64_t width, double *matrix, int power,
                                  int fetch) {
    const Line own = *line;
    BY_STRIPS({
        quad held[quads];
        memcpy(held, factors + start, sizeof held);
        EACH_QUAD(row[u] += x * held[u])
    })
}

#endif
