"""The Gram matrix of some sparse columns, a few new columns at a time."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from nimsparse.data.line cimport address
from nimsparse.native._pool cimport Job, threads_for


cdef extern from * nogil:
    void __builtin_prefetch(const void* address)

cdef enum:
    AHEAD = 6  # rows between asking memory for one and reading it


cdef struct Entry:
    int32_t member
    float value  # rounded on both sides of each product, so the result is still a Gram matrix


cdef void mirror(double[:, :] square) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(min(square.shape[0], square.shape[1])):
        for b in range(a):
            square[b, a] = square[a, b]


cdef class SparseGram(Job):
    """It keeps the members' entries by rows, in the places that those rows have in X. Threads divide the rows."""

    cdef object room
    cdef Entry* entries
    cdef const int64_t[::1] row_starts, starts, counts
    cdef int32_t[::1] lengths
    cdef const int32_t[::1] rows
    cdef const double* values
    cdef const double[::1] factors
    cdef double[:, :, ::1] sums
    cdef int64_t[::1] pair_counts
    cdef int64_t first
    cdef bint summing

    def __init__(self, indptr):
        """Each row has room for one more entry than in X: the intercept's."""
        self.row_starts = indptr + np.arange(len(indptr), dtype=np.int64)
        self.room, self.lengths = np.empty(self.row_starts[len(indptr) - 1]), np.zeros(len(indptr) - 1, np.int32)
        self.entries = <Entry*>address(self.room)

    def clear(self):
        self.lengths[:] = 0

    cdef int64_t first_from(self, int64_t c, int64_t row) noexcept nogil:
        cdef int64_t middle, low = self.starts[c], high = low + self.counts[c]
        while low < high:
            middle = (low + high) // 2
            if self.rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        return low

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t c, i, k, b, stop, length, pairs = 0, n_rows = self.lengths.shape[0]
        cdef Entry* row
        cdef double* sums
        cdef double factor
        for c in range(self.starts.shape[0]):
            if self.should_stop(thread):
                return
            sums = &self.sums[thread, c * self.summing, 0]
            stop = self.first_from(c, n_rows * (thread + 1) // self.n_threads)
            for k in range(self.first_from(c, n_rows * thread // self.n_threads), stop):
                row = self.entries + self.row_starts[self.rows[min(k + <int64_t>AHEAD, stop - 1)]]
                __builtin_prefetch(row)
                __builtin_prefetch(row + 8)
                i = self.rows[k]
                row, length = self.entries + self.row_starts[i], self.lengths[i]
                row[length].member = self.first + c
                row[length].value = 1.0 if self.values == NULL else self.values[k]
                self.lengths[i] += 1
                factor = self.factors[i] * row[length].value
                if self.summing and factor != 0:
                    pairs += length + 1
                    for b in range(length + 1):
                        sums[row[b].member] += factor * row[b].value
        self.pair_counts[thread] = pairs

    def append(self, rows, values, starts, counts, int64_t first, factors):
        """Make these columns the members from `first` on. No column may be a member twice.

        Returns their rows of X' diag(factors) X, and the pairs of entries that it took.
        With `factors` None nothing is summed.
        """
        cdef int n_threads = threads_for(4 * counts.sum())
        self.rows, self.starts, self.counts, self.first = rows, starts, counts, first
        self.values = NULL
        if values is not None:
            self.values = <const double*>address(values)
        self.summing = factors is not None
        self.factors = factors if self.summing else np.zeros(self.lengths.shape[0])
        if self.factors.shape[0] != self.lengths.shape[0] or len(starts) != len(counts):
            raise ValueError("the factors or the counts do not suit the columns")
        self.sums = sums = np.zeros((n_threads, len(starts) if self.summing else 1, first + len(starts)))
        self.pair_counts = pairs = np.zeros(n_threads, np.int64)
        self.run(n_threads)
        self.sums = None
        for part in sums[1:]:
            sums[0] += part
        mirror(sums[0, :, first:])
        return sums[0], int(pairs.sum())
