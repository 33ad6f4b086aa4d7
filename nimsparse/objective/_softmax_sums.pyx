# nimsparse: vectorised
"""The weighted softmax loss of given margins, by tiles, so that only the arrays asked for take memory."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from nimsparse.native._pool cimport Job, threads_for
from nimsparse.native.vector cimport simd_dot, simd_sum
from nimsparse.objective.softmax_rows cimport add_couplings, evaluate_rows

cdef enum:
    STRETCH = 128  # rows whose classes all stay in the first cache
    PITCH = STRETCH + 8


cdef class Sums(Job):
    cdef const double[::1] y, row_weights, shift
    cdef const double[:, ::1] products, moves
    cdef double[:, ::1] probabilities, slopes, sums
    cdef double[:, :, :, ::1] tiles
    cdef bint couples

    cdef void visit(self, int64_t start, int count, int thread) noexcept nogil:
        cdef double log_total[STRETCH]
        cdef double terms[STRETCH]
        cdef int64_t i, k, n_classes = self.products.shape[0]
        cdef const double* row_weights = &self.row_weights[start]
        cdef const double* products
        cdef double* all_slopes = &self.tiles[thread, 0, 0, 0]
        cdef double* probabilities = &self.tiles[thread, 1, 0, 0]
        cdef double* sums = &self.sums[thread, 0]
        cdef double* slopes
        cdef double shift
        for k in range(n_classes):
            slopes, products, shift = all_slopes + k * <int64_t>PITCH, &self.products[k, start], self.shift[k]
            # A row of weight 0 must not overflow.
            for i in range(count):
                slopes[i] = (products[i] + shift) * (1.0 if row_weights[i] > 0 else 0.0)
        evaluate_rows(n_classes, PITCH, count, &self.y[start], all_slopes, probabilities, all_slopes, log_total, terms)
        sums[0] += simd_dot(count, row_weights, terms)
        for k in range(n_classes):
            slopes = all_slopes + k * <int64_t>PITCH
            for i in range(count):
                slopes[i] *= row_weights[i]
                terms[i] = fabs(slopes[i])
            sums[2 + k] += simd_sum(count, slopes)
            sums[2 + n_classes + k] += simd_sum(count, terms)
            if self.moves is not None:
                sums[1] += simd_dot(count, slopes, &self.moves[k, start])
            if self.slopes is not None:
                memcpy(&self.slopes[k, start], slopes, count * sizeof(double))
            if self.probabilities is not None:
                memcpy(&self.probabilities[k, start], probabilities + k * <int64_t>PITCH, count * sizeof(double))
        if self.couples:
            add_couplings(n_classes, PITCH, count, row_weights, probabilities, sums + 2 + 2 * n_classes)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = self.y.shape[0] * thread // self.n_threads
        cdef int64_t stop = self.y.shape[0] * (thread + 1) // self.n_threads
        while start < stop and not self.should_stop(thread):
            self.visit(start, min(<int64_t>STRETCH, stop - start), thread)
            start += STRETCH


def summed(y, row_weights, products, shift, moves=None, probabilities=None, slopes=None, bint couples=False):
    """At the (classes, rows) margins `products`, plus a `shift` for each class.

    It fills `probabilities` and the weighted `slopes` if they are given. Either may be `products` itself.
    Returns the loss and its slope along `moves`; each class's sum of the slopes, and of their sizes; and with
    `couples`, below the diagonal, the sums of the products of two classes' probabilities.
    """
    cdef Sums job = Sums()
    cdef int64_t n_classes = len(shift)
    cdef int n_threads = threads_for(products.size)
    for array in (products, moves, probabilities, slopes):
        if array is not None and not (array.shape == (n_classes, len(y)) and len(y) == len(row_weights)):
            raise ValueError("the margins do not suit the rows")
    job.y, job.row_weights, job.products, job.shift = y, row_weights, products, shift
    job.moves, job.probabilities, job.slopes, job.couples = moves, probabilities, slopes, couples
    job.tiles = np.empty((n_threads, 2, n_classes, <int>PITCH))
    # The spare numbers keep the threads off each other's cache lines.
    job.sums = sums = np.zeros((n_threads, 2 + n_classes * (2 + couples * n_classes) + 16))
    job.run(n_threads)
    sums = sums[0] if n_threads == 1 else sums.sum(axis=0)
    by_class = sums[2:len(sums) - 16].reshape(-1, n_classes)
    return float(sums[0]), float(sums[1]), by_class[0], by_class[1], by_class[2:]
