/* Sums of a stretch of rows' outer products, each over only the rows that an edge lists. */
#ifndef NIMSPARSE_EDGES_H
#define NIMSPARSE_EDGES_H

#include "simd.h"

typedef struct {
    double factor;
    const double *outer;
} Term;

/* The packed lower triangle of row row', with a 1 after the d values if `size` is larger. Each line's last vector
 * spills into the next line, so `out` needs LANES spare numbers, and `padded` is scratch of size + LANES. */
static inline void packed_outer(const double *row, int64_t d, int64_t size, double *padded, double *out) {
    memcpy(padded, row, d * sizeof(double));
    padded[d] = 1;
    for (int64_t a = 0; a < size; out += ++a) {
        double value = padded[a];
        for (int64_t b = 0; b <= a; b += LANES) store(out + b, value * load(padded + b));
    }
}

INLINE void add_strip(const Term *terms, const int32_t *ends, int64_t n_edges, int64_t start, double *sums,
                      int64_t length, const int vectors) {
    const Term *term = terms;
    for (int64_t edge = 0; edge < n_edges; edge++, sums += length) {
        const Term *stop = terms + ends[edge];
        if (term == stop) continue;
        vec held[8] = {0};
        for (; term < stop; term++)
            UNROLLED for (int v = 0; v < vectors; v++) held[v] += term->factor * load(term->outer + start + v * LANES);
        UNROLLED for (int v = 0; v < vectors; v++) store(sums + v * LANES, load(sums + v * LANES) + held[v]);
    }
}

/* Edge e's `length` sums, a multiple of LANES, gain the terms up to ends[e]. A strip of all the rows' outer products
 * stays in the first cache while every edge reads it, so a listed term costs what one of a matrix product does. */
static inline void add_terms(const Term *terms, const int32_t *ends, int64_t n_edges, double *sums, int64_t length) {
#define ADD_STRIPS(vectors)                                        \
    for (; start + vectors * LANES <= length; start += vectors * LANES) \
    add_strip(terms, ends, n_edges, start, sums + start, length, vectors)
    int64_t start = 0;
    ADD_STRIPS(8);
    ADD_STRIPS(4);
    ADD_STRIPS(2);
    ADD_STRIPS(1);
}

#endif
