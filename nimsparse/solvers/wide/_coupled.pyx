"""A Hessian product for several outputs in one pass over sparse rows, with a column's weights side by side."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from nimsparse.native._pool cimport Job, threads_for
from nimsparse.data.line cimport Line, address, line_add_outer, line_combine, sparse_row, take_entries

from nimsparse.data._scans import all_ones


cdef enum Stage:
    INTERLEAVE
    MULTIPLY
    COLLECT

cdef enum:
    BAND = 64  # columns transposed together, so that the strided side stays in the first cache


cdef class CoupledProduct(Job):
    """Row i has the Hessian shares[i] (diag(p) - pp') with p = coupling[i]."""

    cdef object X
    cdef const char* indptr
    cdef Line entries
    cdef int64_t n_rows, n_columns, size, n_outputs, width
    cdef Stage stage
    cdef const double[::1] row_weights
    cdef const double[:, ::1] coupling, vectors
    cdef double[:, ::1] interleaved, moves, result
    cdef double[:, :, ::1] sums

    def __init__(self, X, row_weights, int64_t size, int64_t n_outputs):
        """`size` is the number of columns, or one more with an intercept."""
        n_entries = int(X.indptr[X.shape[0]])
        n_threads = min(threads_for(n_entries * n_outputs), 1 + n_entries // (2 * size))
        self.n_rows, self.n_columns = X.shape
        if len(row_weights) != self.n_rows or not self.n_columns <= size <= self.n_columns + 1:
            raise ValueError("the shares or the size do not suit the rows")
        self.X, self.indptr, self.row_weights, self.size, self.n_outputs = X, address(X.indptr), row_weights, size, n_outputs
        take_entries(&self.entries, X, all_ones(X.data))
        # The loops take outputs two at a time, and the intercept's row is there even if it stays zero.
        self.width = n_outputs + n_outputs % 2
        self.interleaved = np.zeros((self.n_columns + 1, self.width))
        self.sums = np.empty((n_threads, self.n_columns + 1, self.width))
        self.moves = np.zeros((n_threads, self.width + 16))

    cdef void multiply(self, int thread) noexcept nogil:
        cdef int64_t i, k, n_outputs = self.n_outputs
        cdef double* moves = &self.moves[thread, 0]
        cdef double* sums = &self.sums[thread, 0, 0]
        cdef const double* p
        cdef double mean
        cdef Line row
        memset(sums, 0, (self.n_columns + 1) * self.width * sizeof(double))
        for i in range(self.n_rows * thread // self.n_threads, self.n_rows * (thread + 1) // self.n_threads):
            if i % 64 == 0 and self.should_stop(thread):
                return
            row, p, mean = sparse_row(&self.entries, self.indptr, i), &self.coupling[i, 0], 0
            for k in range(self.width):
                moves[k] = self.interleaved[self.n_columns, k]
            line_combine(&row, &self.interleaved[0, 0], self.width, moves)
            for k in range(n_outputs):
                mean += p[k] * moves[k]
            for k in range(n_outputs):
                moves[k] = self.row_weights[i] * p[k] * (moves[k] - mean)
                sums[self.n_columns * self.width + k] += moves[k]
            line_add_outer(&row, moves, self.width, sums)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t j, k, other, band = self.size * thread // self.n_threads, stop = self.size * (thread + 1) // self.n_threads
        cdef double total
        if self.stage == MULTIPLY:
            self.multiply(thread)
            return
        while band < stop:
            for k in range(self.n_outputs):
                for j in range(band, min(band + <int64_t>BAND, stop)):
                    if self.stage == INTERLEAVE:
                        self.interleaved[j, k] = self.vectors[k, j]
                    else:
                        total = 0
                        for other in range(self.n_threads):
                            total += self.sums[other, j, k]
                        self.result[k, j] = total
            band += BAND

    def product(self, coupling, vector):
        """`coupling` is (rows, outputs); `vector` and the result hold one output's weights after another's."""
        if coupling.shape != (self.n_rows, self.n_outputs):
            raise ValueError("the probabilities do not suit the rows")
        self.coupling, self.vectors = coupling, vector.reshape(self.n_outputs, self.size)
        self.result = result = np.empty((self.n_outputs, self.size))
        for stage in (INTERLEAVE, MULTIPLY, COLLECT):
            self.stage = stage
            self.run(self.sums.shape[0])
        return result.ravel()
