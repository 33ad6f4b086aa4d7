# nimsparse: vectorised
"""Rows of a softmax's Hessian on sparse columns. One visit to an entry sums it for all the classes."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from nimsparse.data.line cimport Line, address, index_at, line_add_outer, side_by_side, sparse_row, take_entries
from nimsparse.native._pool cimport Job, threads_for


cdef inline double chance_of_others(const double* p, int64_t n_classes, int64_t k) noexcept nogil:
    """1 - p[k], summed where the difference would cancel."""
    cdef int64_t other
    cdef double total = 0
    if p[k] < 0.999:
        return 1 - p[k]
    for other in range(n_classes):
        total += p[other] * (other != k)
    return total


cdef class HessianRows(Job):
    cdef Line by_rows, by_columns
    cdef const char* row_starts
    cdef const char* column_starts
    cdef const int64_t[::1] columns, classes
    cdef const double[:, ::1] own, probabilities
    cdef double[:, :, ::1] sums
    cdef double[:, ::1] result
    cdef int64_t first

    cdef void sum_row(self, int64_t member, double* sums, double* factors) noexcept nogil:
        cdef int64_t entry, i, other, k = self.classes[member], width = self.sums.shape[2]
        cdef Line row, column = sparse_row(&self.by_columns, self.column_starts, self.columns[member])
        cdef const double* p
        cdef double weight
        for entry in range(column.count):
            i = index_at(&column, column.index_bytes, entry)
            p, weight = &self.probabilities[i, 0], self.own[k, i] * (<const double*>column.values)[entry]
            if weight != 0:
                for other in range(self.probabilities.shape[1]):
                    factors[other] = -weight * p[other]
                factors[k] = weight * chance_of_others(p, self.probabilities.shape[1], k)
                row = sparse_row(&self.by_rows, self.row_starts, i)
                line_add_outer(&row, factors, width, sums, 0, False)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t member, other, size = self.columns.shape[0], width = self.sums.shape[2]
        cdef double* factors = &self.sums[thread, 0, 0]
        cdef double* sums = factors + width
        cdef double* out
        member = self.first + thread
        while member < size and not self.should_stop(thread):
            memset(factors, 0, self.sums.shape[1] * width * sizeof(double))
            self.sum_row(member, sums, factors)
            out = &self.result[member - self.first, 0]
            for other in range(size):
                out[other] = sums[self.columns[other] * width + self.classes[other]]
            member += self.n_threads


def hessian_rows(by_columns, columns, classes, int64_t first, own, coupling):
    """From `first` on, for the weights of these columns and classes. The matrix is CSC, of float64."""
    cdef HessianRows job = HessianRows()
    by_rows, (n_classes, n_rows) = by_columns.tocsr(), own.shape
    if coupling.shape != own.shape or by_rows.shape[0] != n_rows:
        raise ValueError("the curvatures do not suit the rows")
    cdef int n_threads = threads_for((len(columns) - first) * (len(columns) + by_rows.nnz / 16))
    take_entries(&job.by_rows, by_rows, False)
    take_entries(&job.by_columns, by_columns, False)
    job.row_starts, job.column_starts = address(by_rows.indptr), address(by_columns.indptr)
    job.columns, job.classes, job.first, job.own, job.probabilities = columns, classes, first, own, coupling.T.copy()
    job.sums = side_by_side(n_threads, 1 + by_rows.shape[1], (n_classes + 3) // 4 * 4)
    job.result = result = np.empty((len(columns) - first, len(columns)))
    job.run(n_threads)
    return result
