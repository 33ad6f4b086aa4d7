# nimsparse: vectorised
"""Products of rows with several outputs in one pass: matrix products on dense tiles, or a sparse row at a time.

Weights are (outputs, size) and row vectors (outputs, rows), as everywhere.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm

from nimsparse.data._rows cimport RowView, Tile
from nimsparse.data.line cimport Line, address, line_add_outer, line_combine, sparse_row, take_entries
from nimsparse.native._pool cimport Job, threads_for


cdef enum Stage:
    INTERLEAVE
    ROWS
    COLLECT

cdef enum:
    BAND = 64  # columns transposed together, so that the strided side stays in the first cache


cdef class Pass(Job):
    """Multiplies by `vectors` if given, then applies the rows' curvatures or takes `factors`, then sums if asked."""

    cdef RowView view
    cdef const char* indptr
    cdef Line entries
    cdef int n_outputs, width, power
    cdef int64_t size
    cdef bint multiplies, transposes
    cdef Stage stage
    cdef const double[::1] row_weights
    cdef const double[:, ::1] vectors, factors
    cdef double[:, ::1] interleaved, result, scratch, moves
    cdef double[:, :, ::1] sums

    def __init__(self, block, int n_outputs, int64_t size, vectors, factors):
        if not block.n_columns <= size <= block.n_columns + 1:
            raise ValueError(f"{size} weights do not suit {block.n_columns} columns")
        if factors is not None and factors.shape != (n_outputs, block.n_rows):
            raise ValueError("the factors do not suit the rows")
        self.view, self.n_outputs, self.size, self.width = block.view, n_outputs, size, (n_outputs + 3) // 4 * 4
        self.multiplies, self.transposes = vectors is not None, factors is not None
        if self.multiplies:
            self.vectors = np.ascontiguousarray(vectors)
        if self.transposes:
            self.factors = np.ascontiguousarray(factors)
        if block.n_entries < block.n_rows * block.n_columns:
            self.indptr = address(block.X.indptr)
            take_entries(&self.entries, block.X, False)

    cdef inline void between(self, double* moves, int64_t i) noexcept nogil:
        """From one row's margins to its factors, or out to the result."""
        cdef int k
        cdef double mean = 0
        if not self.transposes:
            for k in range(self.n_outputs):
                self.result[k, i] = moves[k]
        elif self.multiplies:
            for k in range(self.n_outputs):
                mean += self.factors[k, i] * moves[k]
            for k in range(self.n_outputs):
                moves[k] = self.row_weights[i] * self.factors[k, i] * (moves[k] - mean)
        else:
            for k in range(self.n_outputs):
                moves[k] = self.factors[k, i]

    cdef void sparse_tile(self, const Tile* tile, double* moves, double* sums) noexcept nogil:
        cdef int64_t i, k, ones = self.view.n_columns * self.width
        cdef Line row
        for i in range(tile.start, tile.start + tile.count):
            row = sparse_row(&self.entries, self.indptr, i)
            if self.multiplies:
                memcpy(moves, &self.interleaved[self.view.n_columns, 0], self.width * sizeof(double))
                line_combine(&row, &self.interleaved[0, 0], self.width, moves)
            self.between(moves, i)
            if self.transposes:
                line_add_outer(&row, moves, self.width, sums, self.power, True)
                for k in range(self.width):
                    sums[ones + k] += moves[k]

    cdef void dense_tile(self, Tile* tile, double* moves, double* sums, double* scratch) noexcept nogil:
        cdef int i, j, k, n_columns = self.view.n_columns, stride, width = self.width
        cdef double one = 1
        cdef double* rows
        self.view.open(tile, scratch)
        rows, stride = <double*>tile.dense, tile.stride
        if self.power or stride < n_columns or stride != tile.stride:
            for i in range(tile.count):
                for j in range(n_columns):
                    one = rows[i * tile.stride + j]
                    scratch[i * n_columns + j] = one if not self.power else fabs(one) if self.power == 1 else one * one
            rows, stride, one = scratch, n_columns, 1
        if self.multiplies:
            for i in range(tile.count):
                memcpy(moves + i * width, &self.interleaved[n_columns, 0], width * sizeof(double))
            dgemm("N", "N", &width, &tile.count, &n_columns, &one, &self.interleaved[0, 0], &width, rows, &stride,
                  &one, moves, &width)
        for i in range(tile.count):
            self.between(moves + i * width, tile.start + i)
        if self.transposes:
            dgemm("N", "T", &width, &n_columns, &tile.count, &one, moves, &width, rows, &stride, &one, sums, &width)
            for i in range(tile.count):
                for k in range(width):
                    sums[<int64_t>n_columns * width + k] += moves[i * width + k]

    cdef void visit_rows(self, int thread) noexcept nogil:
        cdef Tile tile
        cdef int64_t stop = self.view.n_rows * (thread + 1) // self.n_threads
        cdef double* sums = &self.sums[thread, 0, 0]
        memset(sums, 0, self.sums.shape[1] * self.width * sizeof(double))
        tile.start = self.view.n_rows * thread // self.n_threads
        while tile.start < stop and not self.should_stop(thread):
            tile.count = min(self.view.tile_rows, stop - tile.start)
            if self.indptr != NULL:
                self.sparse_tile(&tile, &self.moves[thread, 0], sums)
            else:
                self.dense_tile(&tile, &self.moves[thread, 0], sums, &self.scratch[thread, 0])
            tile.start += tile.count

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t j, k, other, band = self.size * thread // self.n_threads, end
        cdef int64_t stop = self.size * (thread + 1) // self.n_threads
        if self.stage == ROWS:
            self.visit_rows(thread)
            return
        while band < stop:
            end = min(band + <int64_t>BAND, stop)
            for other in range(1, self.n_threads if self.stage == COLLECT else 1):
                for j in range(band * self.width, end * self.width):
                    (&self.sums[0, 0, 0])[j] += (&self.sums[other, 0, 0])[j]
            for k in range(self.n_outputs):
                for j in range(band, end):
                    if self.stage == INTERLEAVE:
                        self.interleaved[j, k] = self.vectors[k, j]
                    else:
                        self.result[k, j] = self.sums[0, j, k]
            band = end

    def finish(self):
        cdef int64_t n_entries = self.view.n_entries, height = self.view.n_columns + 1
        # A thread must do more work than it takes to clear and add its sums.
        cdef int n_threads = min(threads_for(n_entries * self.n_outputs / 4), 1 + n_entries // (2 * height))
        self.result = result = np.empty((self.n_outputs, self.size if self.transposes else self.view.n_rows))
        self.sums = np.empty((n_threads, height if self.transposes else 1, self.width))
        self.moves = np.zeros((n_threads, self.view.tile_rows * self.width + 16))
        self.scratch = np.empty((n_threads, 1 if self.indptr != NULL else self.view.tile_rows * height))
        if self.multiplies:
            self.interleaved, self.stage = np.zeros((height, self.width)), INTERLEAVE
            self.run(n_threads)
        self.stage = ROWS
        self.run(n_threads)
        if self.transposes:
            self.stage = COLLECT
            self.run(n_threads)
        return result


def products(block, vectors):
    """X w for each output."""
    return Pass(block, len(vectors), vectors.shape[1], vectors, None).finish()


def transposed(block, factors, int64_t size, int power):
    """X' factors for each output. A `power` of 1 takes X's absolute values, and 2 its squares."""
    cdef Pass job = Pass(block, len(factors), size, None, factors)
    job.power = power
    return job.finish()


def softmax_product(block, row_weights, probabilities, vectors):
    """With the Hessian whose row i adds row_weights[i] (diag(p) - pp') for p = probabilities[:, i]."""
    cdef Pass job = Pass(block, len(vectors), vectors.shape[1], vectors, probabilities)
    if len(row_weights) != block.n_rows:
        raise ValueError("the row weights do not suit the rows")
    job.row_weights = row_weights
    return job.finish()
