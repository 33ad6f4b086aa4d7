/* A sparse row against a matrix that holds each column's weights for all outputs side by side, so that one trip to
 * memory serves them all. The matrix's `width` is a multiple of 4. With `fetch` it is too large for the cache. */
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

#define ENTRY(k, index_bytes, value_bytes, fetch, power, body)                                            \
    {                                                                                                     \
        quad *row = (quad *)(matrix + start + index_at(&own, index_bytes, k) * width);                    \
        double x = value_at(&own, value_bytes, k);                                                        \
        if (fetch && k + AHEAD < own.count) {                                                             \
            const double *next = matrix + start + index_at(&own, index_bytes, k + AHEAD) * width;         \
            UNROLLED for (int u = 0; u <= quads; u += 2) __builtin_prefetch(next + 4 * u - (u == quads)); \
        }                                                                                                 \
        x = power == 0 ? x : power == 1 ? __builtin_fabs(x) : x * x;                                      \
        UNROLLED for (int u = 0; u < quads; u++) body;                                                    \
    }

#define IN_PAIRS(index_bytes, even, odd)                     \
    for (; k + 2 <= own.count; k += 2) {                     \
        ENTRY(k, index_bytes, 8, 0, 0, even)                 \
        ENTRY(k + 1, index_bytes, 8, 0, 0, odd)              \
    }

/* Within the cache, tests of the types would take as long as the sums, so plain doubles get loops of their own. */
#define EACH_QUAD(power, even, odd)                                                          \
    int64_t k = 0;                                                                           \
    if (!fetch && !power && own.value_bytes == 8) {                                          \
        if (own.index_bytes == 4) IN_PAIRS(4, even, odd) else IN_PAIRS(8, even, odd)         \
    }                                                                                        \
    for (; k < own.count; k++) ENTRY(k, own.index_bytes, own.value_bytes, fetch, power, even)

/* out += line' matrix */
static inline void line_combine(const Line *line, const double *matrix, int64_t width, double *out, int fetch) {
    const Line own = *line;
    BY_STRIPS({
        /* A narrow strip takes two sets of sums, so that its additions overlap. */
        enum { second = quads <= 4 ? quads : 0 };
        quad sums[quads + second];
        UNROLLED for (int u = 0; u < quads + second; u++) sums[u] = (quad){0};
        EACH_QUAD(0, sums[u] += x * row[u], sums[second + u] += x * row[u])
        UNROLLED for (int u = 0; u < quads; u++)
            ((quad *)(out + start))[u] += second ? sums[u] + sums[second + u] : sums[u];
    })
}

/* matrix += line factors'. A `power` of 1 takes the line's absolute values, and 2 its squares. */
static inline void line_add_outer(const Line *line, const double *factors, int64_t width, double *matrix, int power,
                                  int fetch) {
    const Line own = *line;
    BY_STRIPS({
        quad held[quads];
        UNROLLED for (int u = 0; u < quads; u++) held[u] = ((const quad *)(factors + start))[u];
        EACH_QUAD(power, row[u] += x * held[u], row[u] += x * held[u])
    })
}

/* Between the two layouts. The source's rows lie `stride` apart, and those of `out` `pitch` apart. */
static inline void transpose(const double *restrict source, int64_t stride, int64_t height, int64_t width,
                             double *restrict out, int64_t pitch) {
    int64_t i = 0;
    for (; i + 4 <= height; i += 4, source += 4 * stride)
        for (int64_t j = 0; j < width; j++)
            *(quad *)(out + j * pitch + i) =
                (quad){source[j], source[stride + j], source[2 * stride + j], source[3 * stride + j]};
    for (; i < height; i++, source += stride)
        for (int64_t j = 0; j < width; j++) out[j * pitch + i] = source[j];
}

#endif
