# nimsparse: vectorised
"""Softmax cross-entropy and its derivatives. Arrays are (classes, rows), and loops run along the rows."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

from nimsparse.native._pool cimport Job, threads_for
from nimsparse.native.vector cimport simd_exp, simd_log, simd_log1p

cdef enum:
    STRETCH = 128  # rows whose classes all stay in the first cache


cdef class Evaluation(Job):
    cdef const double[::1] y
    cdef double[:, ::1] margins, probabilities, slopes, totals

    cdef void stretch(self, int64_t start, int count) noexcept nogil:
        cdef double top[STRETCH]
        cdef double own[STRETCH]
        cdef double others[STRETCH]
        cdef double own_margin[STRETCH]
        cdef int i, k, n_classes = self.margins.shape[0]
        cdef const double* y = &self.y[start]
        cdef double* log_total = &self.totals[0, start]
        cdef double* loss_value = &self.totals[1, start]
        cdef double* z
        cdef double* p
        cdef double* slopes
        cdef double extra, odds, margin
        for i in range(count):
            top[i], own[i], others[i], own_margin[i] = -INFINITY, 0, 0, 0
        for k in range(n_classes):
            z = &self.margins[k, start]
            for i in range(count):
                top[i] = max(top[i], z[i])
        for k in range(n_classes):
            z, p = &self.margins[k, start], &self.probabilities[k, start]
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
            p, slopes = &self.probabilities[k, start], &self.slopes[k, start]
            for i in range(count):
                odds, extra = p[i], -others[i]
                slopes[i] = (extra if y[i] == k else odds) * top[i]
                p[i] = odds * top[i]

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = self.y.shape[0] * thread // self.n_threads
        cdef int64_t stop = self.y.shape[0] * (thread + 1) // self.n_threads
        while start < stop:
            self.stretch(start, min(<int64_t>STRETCH, stop - start))
            start += STRETCH


def evaluate(const double[::1] y, double[:, ::1] margins):
    """Lower each row's margins until the largest is 0. A margin of minus infinity leaves its class out.

    Returns the probabilities, the slopes, the log of each row's total odds, and its loss.
    """
    cdef Evaluation job = Evaluation()
    if margins.shape[1] != y.shape[0]:
        raise ValueError("labels and margins differ in length")
    job.y, job.margins = y, margins
    job.probabilities = probabilities = np.empty((margins.shape[0], y.shape[0]))
    job.slopes = slopes = np.empty_like(probabilities)
    job.totals = totals = np.empty((2, y.shape[0]))
    job.run(threads_for(probabilities.size))
    return probabilities, slopes, totals[0], totals[1]
