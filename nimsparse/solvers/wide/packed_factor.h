/* An upper triangular factor R in float32, as squares of LANES rows and columns, one row of squares after another.
 * Its `order` is a multiple of LANES, and its diagonal holds reciprocals. The vectors stay in float64. */
#ifndef NIMSPARSE_PACKED_FACTOR_H
#define NIMSPARSE_PACKED_FACTOR_H

#include "simd.h"

#define SQUARE (LANES * LANES)

typedef float narrow_vec __attribute__((vector_size(4 * LANES)));

INLINE vec load_narrow(const float *from) {
    narrow_vec v;
    memcpy(&v, from, sizeof v);
#if LANES == 8
    return _mm512_cvtps_pd((__m256)v); /* GCC would convert each half by itself */
#elif LANES == 4
    return _mm256_cvtps_pd((__m128)v);
#else
    return __builtin_convertvector(v, vec);
#endif
}

/* From a row-major `factor` of this `size`, each column times its scale. The rest is the identity's. */
static inline void pack_factor(const double *factor, const double *scales, int64_t size, int64_t order, float *out) {
    for (int64_t top = 0; top < order; top += LANES)
        for (int64_t left = top; left < order; left += LANES)
            for (int64_t i = top; i < top + LANES; i++, out += LANES) {
                if (left > top && left + LANES <= size) {
                    for (int k = 0; k < LANES; k++) out[k] = factor[i * size + left + k] * scales[left + k];
                    continue;
                }
                for (int64_t j = left; j < left + LANES; j++) {
                    double entry = i <= j && j < size ? factor[i * size + j] * scales[j] : i == j;
                    out[j - left] = i == j ? 1 / entry : entry;
                }
            }
}

/* x = (R'R)^-1 x */
static inline void solve_packed(const float *square, int64_t order, double *x) {
    for (int64_t top = 0; top < order; top += LANES) {
        double known[LANES];
        UNROLLED for (int r = 0; r < LANES; r++) {
            double rest = x[top + r];
            UNROLLED for (int k = 0; k < r; k++) rest -= known[k] * square[k * LANES + r];
            x[top + r] = known[r] = rest * square[r * LANES + r];
        }
        square += SQUARE;
        for (int64_t left = top + LANES; left < order; left += LANES, square += SQUARE) {
            vec rest = load(x + left);
            UNROLLED for (int r = 0; r < LANES; r++) rest -= known[r] * load_narrow(square + r * LANES);
            store(x + left, rest);
        }
    }
    for (int64_t top = order - LANES; top >= 0; top -= LANES) {
        vec sums[LANES] = {0};
        for (int64_t left = order - LANES; left > top; left -= LANES) {
            square -= SQUARE;
            UNROLLED for (int r = 0; r < LANES; r++) sums[r] += load(x + left) * load_narrow(square + r * LANES);
        }
        square -= SQUARE;
        vec rest = load(x + top) - sum_each(sums);
        UNROLLED for (int r = LANES - 1; r >= 0; r--) {
            double own = rest[r];
            UNROLLED for (int k = LANES - 1; k > r; k--) own -= square[r * LANES + k] * x[top + k];
            x[top + r] = own * square[r * LANES + r];
        }
    }
}

#endif
