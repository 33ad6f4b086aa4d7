# nimsparse: vectorised
"""`_penalty`'s sums where all columns have the same l1 and l2 and no bounds. They skip the intercepts."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

from nimsparse.native.vector cimport simd_sum
from nimsparse.objective.penalties._penalty cimport soft_threshold

cdef enum:
    STRETCH = 64  # running results that are kept side by side, so that the loops vectorise

cdef enum Term:
    VALUE
    LARGEST
    GAP


cdef class UniformKernel:
    cdef double l1, l2
    cdef Py_ssize_t n_outputs, size, n_columns

    def __init__(self, double l1, double l2, Py_ssize_t n_outputs, Py_ssize_t size, Py_ssize_t n_columns):
        """Each output has `size` weights, of which the first `n_columns` are penalised."""
        self.l1, self.l2, self.n_outputs, self.size, self.n_columns = l1, l2, n_outputs, size, n_columns

    cdef inline void add_stretch(self, Term term, Py_ssize_t count, const double* w, const double* v, double scale,
                                 double* results) noexcept nogil:
        cdef Py_ssize_t j
        cdef double l1 = self.l1, l2 = self.l2, inverse = 1 / l2 if l2 > 0 else 0.0, best
        if term == VALUE:
            for j in range(count):
                results[j] += fabs(w[j]) * (l1 + 0.5 * l2 * fabs(w[j]))
        elif term == LARGEST:
            for j in range(count):
                results[j] = max(results[j], fabs(v[j]))
        else:
            for j in range(count):
                best = soft_threshold(-scale * v[j], l1) * inverse
                results[j] += l1 * (fabs(w[j]) - fabs(best)) + (w[j] - best) * (scale * v[j] + l2 * (w[j] + best) / 2)

    cdef double over_columns(self, Term term, const double[::1] w, const double[::1] v, double scale) except? -1:
        cdef double results[STRETCH]
        cdef Py_ssize_t j, k, stop
        if not w.shape[0] == v.shape[0] == self.n_outputs * self.size:
            raise ValueError(f"the vectors do not suit a penalty on {self.n_outputs * self.size} weights")
        with nogil:
            for j in range(STRETCH):
                results[j] = 0
            for k in range(self.n_outputs):
                j, stop = k * self.size, k * self.size + self.n_columns
                while j < stop:
                    self.add_stretch(term, min(<Py_ssize_t>STRETCH, stop - j), &w[j], &v[j], scale, results)
                    j += STRETCH
        if term != LARGEST:
            return simd_sum(STRETCH, results)
        for j in range(1, STRETCH):
            results[0] = max(results[0], results[j])
        return results[0]

    def value(self, const double[::1] w):
        return self.over_columns(VALUE, w, w, 1)

    def largest(self, const double[::1] Xt_dual):
        return self.over_columns(LARGEST, Xt_dual, Xt_dual, 1)

    def gap(self, const double[::1] w, const double[::1] Xt_dual, double scale):
        """Without l2, `scale` must bring `Xt_dual` within l1."""
        return self.over_columns(GAP, w, Xt_dual, scale)

    def arrays(self, const int64_t[::1] subset):
        """For these weights: l1, l2, both bounds, and which are intercepts."""
        cdef Py_ssize_t k
        cdef double[:, ::1] parts
        parts = room = np.empty((4, subset.shape[0]))
        mask = np.empty(subset.shape[0], bool)
        cdef unsigned char[::1] is_intercept = mask.view(np.uint8)
        for k in range(subset.shape[0]):
            is_intercept[k] = subset[k] % self.size == self.n_columns
            parts[0, k], parts[1, k] = self.l1 * (1 - is_intercept[k]), self.l2 * (1 - is_intercept[k])
            parts[2, k], parts[3, k] = -INFINITY, INFINITY
        return room[0], room[1], room[2], room[3], mask
