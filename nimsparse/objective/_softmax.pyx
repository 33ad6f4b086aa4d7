# nimsparse: vectorised
"""Softmax cross-entropy and its derivatives. Arrays are (classes, rows), and loops run along the rows."""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.native._pool cimport Job, threads_for
from nimsparse.objective.softmax_rows cimport curve_rows, evaluate_rows

cdef enum:
    STRETCH = 128  # rows whose classes all stay in the first cache


cdef class Evaluation(Job):
    cdef const double[::1] y
    cdef double[:, ::1] margins, probabilities, slopes, totals

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = self.y.shape[0] * thread // self.n_threads
        cdef int64_t stop = self.y.shape[0] * (thread + 1) // self.n_threads
        cdef int64_t count
        while start < stop:
            count = min(<int64_t>STRETCH, stop - start)
            evaluate_rows(self.margins.shape[0], self.y.shape[0], count, &self.y[start], &self.margins[0, start],
                          &self.probabilities[0, start], &self.slopes[0, start], &self.totals[0, start],
                          &self.totals[1, start])
            start += STRETCH


def evaluate(const double[::1] y, double[:, ::1] margins):
    """Each row's margins are lowered until the largest is 0. Minus infinity leaves a class out.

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
            curve_rows(self.out.shape[0], n_rows, count, &self.probabilities[0, start], &self.moves[0, start],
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
