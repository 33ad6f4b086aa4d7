# nimsparse: vectorised
"""Passes over sparse rows with weights as `_softmax_ascent` lays them out. They need no room for a thread's sums."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from nimsparse.data.line cimport (
    Line,
    address,
    index_at,
    line_add_outer,
    line_combine,
    part_of,
    sparse_row,
    take_entries,
)
from nimsparse.native._pool cimport Job, threads_for

# So many of the entries show how to divide the columns evenly.
cdef int64_t SAMPLED_ENTRIES = 1024


cdef inline int64_t entries_before(const Line* row, int64_t column) noexcept nogil:
    cdef int64_t middle, low = 0, high = row.count
    while low < high:
        middle = (low + high) // 2
        if index_at(row, row.index_bytes, middle) < column:
            low = middle + 1
        else:
            high = middle
    return low


cdef class Pass(Job):
    cdef const char* indptr
    cdef Line entries
    cdef double[:, ::1] matrix, by_rows, scratch
    cdef const int64_t[::1] borders

    def __init__(self, X, matrix, by_rows):
        if not (len(matrix) == X.shape[1] + 1 and by_rows.shape[1] == X.shape[0]
                and matrix.shape[1] == (len(by_rows) + 3) // 4 * 4):
            raise ValueError("the weights or the row vectors do not suit the rows")
        self.indptr, self.matrix, self.by_rows, self.borders = address(X.indptr), matrix, by_rows, None
        take_entries(&self.entries, X, False)
        self.scratch = np.zeros((threads_for(X.data.size * len(by_rows) / 4), matrix.shape[1] + 16))

    cdef void multiply(self, int thread) noexcept nogil:
        cdef int64_t i, k, n_rows = self.by_rows.shape[1], width = self.matrix.shape[1]
        cdef double* margins = &self.scratch[thread, 0]
        cdef Line row
        for i in range(n_rows * thread // self.n_threads, n_rows * (thread + 1) // self.n_threads):
            if i % 256 == 0 and self.should_stop(thread):
                return
            row = sparse_row(&self.entries, self.indptr, i)
            memcpy(margins, &self.matrix[self.matrix.shape[0] - 1, 0], width * sizeof(double))
            line_combine(&row, &self.matrix[0, 0], width, margins, True)
            for k in range(self.by_rows.shape[0]):
                self.by_rows[k, i] = margins[k]

    cdef void sum_columns(self, int thread) noexcept nogil:
        cdef int64_t i, k, skipped, width = self.matrix.shape[1]
        cdef int64_t first = self.borders[thread], stop = self.borders[thread + 1]
        cdef double* factors = &self.scratch[thread, 0]
        cdef Line row
        memset(&self.matrix[first, 0], 0, (stop - first) * width * sizeof(double))
        for i in range(self.by_rows.shape[1]):
            if i % 256 == 0 and self.should_stop(thread):
                return
            row = sparse_row(&self.entries, self.indptr, i)
            skipped = entries_before(&row, first)
            row = part_of(&row, skipped, entries_before(&row, stop) - skipped)
            for k in range(self.by_rows.shape[0]):
                factors[k] = self.by_rows[k, i]
            line_add_outer(&row, factors, width, &self.matrix[0, 0], 0, True)

    cdef void run_thread(self, int thread) noexcept nogil:
        if self.borders is None:
            self.multiply(thread)
        else:
            self.sum_columns(thread)


def products(X, matrix, int n_outputs):
    """X w for each output, as (outputs, rows). The matrix has a row for each column, and then the intercepts'."""
    result = np.empty((n_outputs, X.shape[0]))
    cdef Pass job = Pass(X, matrix, result)
    job.run(job.scratch.shape[0])
    return result


def transposed(X, factors, matrix):
    """Write X' factors into such a matrix. The threads divide the columns."""
    cdef Pass job = Pass(X, matrix, factors)
    cdef int n_threads = job.scratch.shape[0]
    sample = np.sort(X.indices[:X.indptr[X.shape[0]]:1 + X.data.size // SAMPLED_ENTRIES])
    n_threads = max(min(n_threads, len(sample)), 1)
    job.borders = np.array([0, *sample[np.arange(1, n_threads) * len(sample) // n_threads], X.shape[1]], np.int64)
    job.run(n_threads)
    matrix[X.shape[1]] = np.pad(factors.sum(axis=1), (0, matrix.shape[1] - len(factors)))
