"""Coordinate-wise formulas for l1 |w| + l2 w^2 / 2 on [lower, upper]."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isinf


cdef class PenaltyKernel:
    def __init__(self, l1, l2, lower, upper):
        self.l1, self.l2, self.lower, self.upper, self.size = l1, l2, lower, upper, len(l1)
        for vector in (l2, lower, upper):
            self.require_size(len(vector))

    cdef int require_size(self, Py_ssize_t length) except -1:
        if length != self.size:
            raise ValueError(f"a vector of length {length} does not suit a penalty on {self.size} weights")
        return 0

    cdef void apply_prox(self, const double* point, const double* steps, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = clip(soft_threshold(point[j], steps[j] * self.l1[j]) / (1 + steps[j] * self.l2[j]),
                          self.lower[j], self.upper[j])

    def prox(self, const double[::1] point, const double[::1] steps):
        """The minimiser of penalty(w) + sum_j (w_j - point_j)^2 / (2 steps_j)."""
        cdef double[::1] out
        self.require_size(point.shape[0])
        self.require_size(steps.shape[0])
        out = result = np.empty(self.size)
        with nogil:
            self.apply_prox(&point[0], &steps[0], &out[0])
        return result

    def value(self, const double[::1] w):
        cdef Py_ssize_t j
        cdef double total = 0
        self.require_size(w.shape[0])
        with nogil:
            for j in range(self.size):
                total += fabs(w[j]) * (self.l1[j] + 0.5 * self.l2[j] * fabs(w[j]))
        return total

    cdef (double, double) scales(self, const double* Xt_dual) noexcept nogil:
        cdef Py_ssize_t j
        cdef double needed = 1, everywhere = 1, scale
        for j in range(self.size):
            if fabs(Xt_dual[j]) > self.l1[j] > 0:
                scale = self.l1[j] / fabs(Xt_dual[j]) * (1 - 2 * DBL_EPSILON)
                everywhere = min(everywhere, scale)
                if self.l2[j] == 0 and isinf(self.lower[j] if Xt_dual[j] > 0 else self.upper[j]):
                    needed = min(needed, scale)
        return needed, everywhere

    cdef double summed_gap(self, const double* w, const double* Xt_dual, double scale, bint lenient) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0, v, pull, best
        for j in range(self.size):
            v = scale * Xt_dual[j]
            pull = soft_threshold(-v, self.l1[j])
            best = pull / self.l2[j] if self.l2[j] > 0 else pull * INFINITY if pull != 0 else 0.0
            best = clip(best, self.lower[j], self.upper[j])
            if not isinf(best):
                total += self.l1[j] * (fabs(w[j]) - fabs(best))
                total += (w[j] - best) * (v + self.l2[j] * (w[j] + best) / 2)
            elif not lenient:
                return INFINITY
        return total

    def dual_scales(self, const double[::1] Xt_dual):
        """The largest factors <= 1 that bring `Xt_dual` within the l1 weights: where it must be, and everywhere."""
        self.require_size(Xt_dual.shape[0])
        return self.scales(&Xt_dual[0])

    def gap(self, const double[::1] w, const double[::1] Xt_dual, double scale):
        """penalty(w) + conjugate(-v) + v.w for v = scale * Xt_dual, summed from terms that are each >= 0."""
        self.require_size(w.shape[0])
        self.require_size(Xt_dual.shape[0])
        return self.summed_gap(&w[0], &Xt_dual[0], scale, False)

    def rough_gap(self, const double[::1] w, double loss_value, const double[::1] gradient):
        """It leaves out the free weights, so it proves nothing."""
        cdef double needed, everywhere
        self.require_size(w.shape[0])
        self.require_size(gradient.shape[0])
        if not self.size:
            return 0.0
        needed, everywhere = self.scales(&gradient[0])
        return max(0.0, min(
            (1 - needed) * loss_value + self.summed_gap(&w[0], &gradient[0], needed, True),
            (1 - everywhere) * loss_value + self.summed_gap(&w[0], &gradient[0], everywhere, True)))
