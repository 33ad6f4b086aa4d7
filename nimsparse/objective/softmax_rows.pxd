"""The softmax of up to a tile of rows. In each array a class's rows lie side by side, and classes `stride` apart."""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

from nimsparse.data._rows cimport TILE
from nimsparse.native.vector cimport simd_dot, simd_exp, simd_log, simd_log1p


cdef inline void evaluate_rows(int n_classes, int64_t stride, int count, const double* y, double* margins,
                               double* probabilities, double* all_slopes, double* log_total,
                               double* loss_value) noexcept nogil:
    """It lowers each row's margins until the largest is 0, unless the slopes take their place."""
    cdef double top[TILE]
    cdef double own[TILE]
    cdef double others[TILE]
    cdef double own_margin[TILE]
    cdef int i, k
    cdef double* z
    cdef double* p
    cdef double* slopes
    cdef double extra, odds, margin
    for i in range(count):
        top[i], own[i], others[i], own_margin[i] = -INFINITY, 0, 0, 0
    for k in range(n_classes):
        z = margins + k * stride
        for i in range(count):
            top[i] = max(top[i], z[i])
    for k in range(n_classes):
        z, p = margins + k * stride, probabilities + k * stride
        for i in range(count):
            margin = z[i] - top[i]
            odds = simd_exp(margin)
            z[i], p[i] = margin, 0.0 if margin == -INFINITY else odds
        # Summing the other classes alone keeps the digits of a small loss and slope.
        for i in range(count):
            odds, margin = p[i], z[i]
            others[i] += 0.0 if y[i] == k else odds
            own[i] += odds if y[i] == k else 0.0
            own_margin[i] += margin if y[i] == k else 0.0
    for i in range(count):
        extra = others[i] + (own[i] - 1)
        odds, margin = simd_log1p(min(fabs(extra), 1.0)), simd_log(1 + extra)
        odds = (odds if extra < 1 else margin) + 0 * extra  # the last term passes a NaN on
        log_total[i], loss_value[i], top[i] = odds, odds - own_margin[i], 1 / (others[i] + own[i])
    for k in range(n_classes):
        p, slopes = probabilities + k * stride, all_slopes + k * stride
        for i in range(count):
            odds, extra = p[i], -others[i]
            slopes[i] = (extra if y[i] == k else odds) * top[i]
            p[i] = odds * top[i]


cdef inline void curve_rows(int64_t n_classes, int64_t stride, int count, const double* p, const double* moves,
                            double* out) noexcept nogil:
    """out = (sum(p) diag(p) - pp') moves"""
    cdef double totals[TILE]
    cdef double means[TILE]
    cdef int64_t i, k
    for i in range(count):
        totals[i] = means[i] = 0
    for k in range(n_classes):
        for i in range(count):
            totals[i] += p[k * stride + i]
            means[i] += p[k * stride + i] * moves[k * stride + i]
    for k in range(n_classes):
        for i in range(count):
            out[k * stride + i] = p[k * stride + i] * (moves[k * stride + i] * totals[i] - means[i])


cdef inline void add_couplings(int64_t n_classes, int64_t stride, int count, const double* row_weights,
                               const double* p, double* out) noexcept nogil:
    """Below the diagonal, the weighted sums of the products of two classes' probabilities."""
    cdef double weighted[TILE]
    cdef int64_t i, k, m
    for k in range(n_classes):
        for i in range(count):
            weighted[i] = row_weights[i] * p[k * stride + i]
        for m in range(k):
            out[k * n_classes + m] += simd_dot(count, weighted, p + m * stride)
