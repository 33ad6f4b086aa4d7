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


cdef inline void curve_stretch(int64_t n_classes, int64_t stride, int count, const double* p, const double* moves,
                               double* out) noexcept nogil:
    cdef double totals[STRETCH]
    cdef double means[STRETCH]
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


cdef class Curve(Job):
    cdef const double[:, ::1] probabilities, moves
    cdef const double[::1] row_weights
    cdef double[:, ::1] out

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t i, k, count, n_rows = self.out.shape[1], start = n_rows * thread // self.n_threads
        cdef int64_t stop = n_rows * (thread + 1) // self.n_threads
        cdef double* out
        while start < stop:
            count = min(<int64_t>STRETCH, stop - start)
            curve_stretch(self.out.shape[0], n_rows, count, &self.probabilities[0, start], &self.moves[0, start],
                          &self.out[0, start])
            for k in range(self.out.shape[0]):
                out = &self.out[k, start]
                for i in range(count):
                    out[i] *= (&self.row_weights[start])[i]
            start += count


def weighted_curve(probabilities, moves, row_weights):
    """row_weights * (diag(p) - pp') moves"""
    cdef Curve job = Curve()
    if probabilities.shape != moves.shape or len(row_weights) != moves.shape[1]:
        raise ValueError("the moves do not suit the probabilities")
    job.probabilities, job.moves, job.row_weights = probabilities, moves, row_weights
    job.out = out = np.empty(moves.shape)
    job.run(threads_for(out.size / 4))
    return out


cdef class Renewal(Job):
    cdef const double[::1] y
    cdef const double[:, ::1] margins, probabilities, slopes, stored, linear
    cdef double[:, ::1] wanted, new_linear, modelled
    cdef double floor, rtol, negligible

    cdef void stretch(self, int64_t start, int count) noexcept nogil:
        cdef int64_t i, k, n_classes = self.margins.shape[0], stride = self.margins.shape[1]
        cdef double floor = self.floor, rtol = self.rtol, negligible = self.negligible, new, old
        cdef const double* y = &self.y[start]
        cdef const double* first
        cdef const double* second
        cdef double* out
        for k in range(n_classes):
            first, second, out = &self.probabilities[k, start], &self.stored[k, start], &self.wanted[k, start]
            for i in range(count):
                new, old = first[i], second[i]
                # A confident mistake has a slope but no curvature, so the label's own probability has a floor.
                new = max(new, floor) if y[i] == k else new if new + old >= negligible else 0.0
                out[i] = new if fabs(new - old) > rtol * new else old
        curve_stretch(n_classes, stride, count, &self.stored[0, start], &self.margins[0, start],
                      &self.modelled[0, start])
        curve_stretch(n_classes, stride, count, &self.wanted[0, start], &self.margins[0, start],
                      &self.new_linear[0, start])
        for k in range(n_classes):
            first, out = &self.linear[k, start], &self.modelled[k, start]
            for i in range(count):
                out[i] -= first[i]
            first, out = &self.slopes[k, start], &self.new_linear[k, start]
            for i in range(count):
                out[i] -= first[i]

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = self.y.shape[0] * thread // self.n_threads
        cdef int64_t stop = self.y.shape[0] * (thread + 1) // self.n_threads
        while start < stop:
            self.stretch(start, min(<int64_t>STRETCH, stop - start))
            start += STRETCH


def renew(y, margins, probabilities, slopes, state, double floor, double rtol, double negligible):
    """NIM's visit: from the rows' stored probabilities and linear terms to new ones, and the old models' slopes.

    Each class lags by itself, so only the pairs that hold a changed class cost anything in the Hessian.
    """
    cdef Renewal job = Renewal()
    n_classes = len(margins)
    if not (margins.shape == probabilities.shape == slopes.shape == (n_classes, len(y))
            and state.shape == (2 * n_classes, len(y))):
        raise ValueError("the state does not suit the rows")
    job.y, job.margins, job.probabilities, job.slopes = y, margins, probabilities, slopes
    job.stored, job.linear, renewed = state[:n_classes], state[n_classes:], np.empty(state.shape)
    job.wanted, job.new_linear = renewed[:n_classes], renewed[n_classes:]
    job.modelled = modelled = np.empty(margins.shape)
    job.floor, job.rtol, job.negligible = floor, rtol, negligible
    job.run(threads_for(modelled.size))
    return renewed, modelled
