# nimsparse: vectorised
"""Products of rows with several outputs in one pass: by dense tiles, or a sparse row at a time.

Weights are (outputs, size) and row vectors (outputs, rows), as everywhere.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from nimsparse.data._rows cimport TILE, RowJob, RowView, Tile
from nimsparse.data.dense_outputs cimport dense_products, dense_scatters
from nimsparse.data.line cimport (
    Line,
    address,
    index_at,
    line_add_outer,
    line_combine,
    part_of,
    side_by_side,
    sparse_row,
    take_entries,
    transpose,
    value_at,
)
from nimsparse.native._pool cimport Job, threads_for
from nimsparse.native.vector cimport simd_axpy, simd_sum

from nimsparse.native._pool import pool_size


cdef extern from * nogil:
    void __builtin_prefetch(const void* address)

cdef enum Stage:
    INTERLEAVE
    ROWS
    COLLECT

cdef enum:
    STRIP = 64  # columns transposed together, so that the strided side stays in the first cache
    CACHED_NUMBERS = 1 << 16  # side by side, up to this many weights stay in the second cache
    ENTRIES_A_BAND = 8  # with fewer, finding a row's part of a band costs more than the cache saves
    BAND_NUMBERS = 1 << 18  # on 20news with 20 classes, a quarter faster than one band and with a tenth of its sums


cdef class DensePass(RowJob):
    """Multiplies by `vectors` if given, then applies the rows' curvatures or takes `factors`, then sums if asked."""

    cdef int n_outputs, power
    cdef int64_t size
    cdef const double[::1] row_weights
    cdef const double[:, ::1] vectors, factors
    cdef double[:, ::1] result, moves, powers

    def __init__(self, RowView view):
        self.view = view

    cdef void curve(self, const Tile* tile, double* moves) noexcept nogil:
        cdef double means[TILE]
        cdef const double* row_weights = &self.row_weights[tile.start]
        cdef const double* p
        cdef int64_t i, k, n = tile.count
        for i in range(n):
            means[i] = 0
        for k in range(self.n_outputs):
            p = &self.factors[k, tile.start]
            for i in range(n):
                means[i] += p[i] * moves[k * <int64_t>TILE + i]
        for k in range(self.n_outputs):
            p = &self.factors[k, tile.start]
            for i in range(n):
                moves[k * <int64_t>TILE + i] = row_weights[i] * p[i] * (moves[k * <int64_t>TILE + i] - means[i])

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef int64_t i, j, k, n = tile.count, d = self.view.n_columns, stride = tile.stride, pitch = TILE
        cdef const double* rows = tile.dense
        cdef double* moves = &self.moves[thread, 0]
        cdef double* powers = &self.powers[thread, 0]
        cdef double level
        if self.vectors is None:
            moves, pitch = <double*>&self.factors[0, tile.start], self.factors.shape[1]
        else:
            dense_products(rows, stride, n, d, &self.vectors[0, 0], self.size, self.n_outputs, moves, pitch)
            for k in range(self.n_outputs if self.intercept else 0):
                level = self.vectors[k, d]
                for i in range(n):
                    moves[k * pitch + i] += level
            if self.factors is None:
                for k in range(self.n_outputs):
                    memcpy(&self.result[k, tile.start], moves + k * pitch, n * sizeof(double))
                return
            self.curve(tile, moves)
        if self.power:
            for i in range(n):
                for j in range(d):
                    level = rows[i * stride + j]
                    powers[i * d + j] = fabs(level) if self.power == 1 else level * level
            rows, stride = powers, d
        dense_scatters(rows, stride, n, d, moves, pitch, self.n_outputs, &self.sums[thread, 0], self.size)
        for k in range(self.n_outputs if self.intercept else 0):
            self.sums[thread, k * self.size + d] += simd_sum(n, moves + k * pitch)

    def finish(self, int n_outputs, int64_t size, vectors, factors, row_weights, int power):
        cdef RowView view = self.view
        cdef int most_threads = pool_size()
        self.n_outputs, self.size, self.power = n_outputs, size, power
        self.vectors, self.factors, self.row_weights = vectors, factors, row_weights
        self.moves = np.empty((most_threads, n_outputs * <int64_t>TILE))
        self.powers = np.empty((most_threads, 1 + (power > 0) * view.tile_rows * view.n_columns))
        if factors is not None:
            return self.sweep(view, size, n_outputs * size).reshape(n_outputs, size)
        self.result = result = np.empty((n_outputs, view.n_rows))
        self.sweep(view, size, 0)
        return result


cdef class SparsePass(Job):
    """The same with each column's outputs side by side. Many columns go by bands, each with a pass of its own."""

    cdef object block
    cdef const char* indptr
    cdef Line entries
    cdef int n_outputs, width, power
    cdef int64_t n_rows, n_columns, n_read, size, n_bands, first, stop, source_stop, fetched_entries
    cdef bint multiplies, transposes, fetch
    cdef Stage stage
    cdef int64_t[::1] cursors
    cdef const double[::1] row_weights
    cdef const double[:, ::1] vectors, factors
    cdef double[:, ::1] interleaved, result, moves
    cdef double[:, :, ::1] sums

    # For a `Selection`: its places, and each thread's room for a row's selected entries.
    cdef const int32_t[::1] places
    cdef int32_t[:, ::1] sifted_indices
    cdef double[:, ::1] sifted_values

    def __init__(self, block):
        selection = block.selection
        X = block.X if selection is None else selection.whole.X
        self.block, self.n_rows, self.n_columns = block, block.n_rows, block.n_columns
        self.indptr, self.n_read = address(X.indptr), X.indptr[self.n_rows]
        take_entries(&self.entries, X, False)
        self.places = None if selection is None else selection.places
        if selection is not None:
            room = pool_size(), np.diff(X.indptr).max() + 16
            self.sifted_indices, self.sifted_values = np.empty(room, np.int32), np.empty(room)

    cdef inline Line sifted(self, Line row, int thread) noexcept nogil:
        """Each entry is written, and overwritten if its column has no place."""
        cdef const int32_t* places = &self.places[0]
        cdef int32_t* indices = &self.sifted_indices[thread, 0]
        cdef double* values = &self.sifted_values[thread, 0]
        cdef int64_t k, count = 0
        cdef int32_t place
        for k in range(row.count):
            place = places[index_at(&row, row.index_bytes, k)]
            indices[count], values[count] = place, value_at(&row, row.value_bytes, k)
            count += place >= 0
        return Line(<const char*>indices, <const char*>values, count, 4, 8)

    cdef inline void between(self, double* moves, int64_t i) noexcept nogil:
        """From one row's margins to its factors, or out to the result."""
        cdef int k
        cdef double mean = 0
        if self.factors is None:
            for k in range(self.n_outputs):
                self.result[k, i] = moves[k]
        elif self.vectors is not None:
            for k in range(self.n_outputs):
                mean += self.factors[k, i] * moves[k]
            for k in range(self.n_outputs):
                moves[k] = self.row_weights[i] * self.factors[k, i] * (moves[k] - mean)
        else:
            for k in range(self.n_outputs):
                moves[k] = self.factors[k, i]

    cdef inline Line rest_of(self, int64_t i) noexcept nogil:
        cdef Line row = sparse_row(&self.entries, self.indptr, i)
        return part_of(&row, self.cursors[i], row.count - self.cursors[i])

    cdef inline Line take_band(self, int64_t i, int64_t later) noexcept nogil:
        """The row's entries before column `stop` that no band has taken. Meanwhile it fetches a later row's."""
        cdef Line row = self.rest_of(i), ahead = self.rest_of(later)
        cdef int64_t k, count = 0, stop = self.source_stop
        for k in range(0, min(ahead.count, self.fetched_entries), 8):
            __builtin_prefetch(ahead.indices + k * ahead.index_bytes)
            __builtin_prefetch(ahead.values + k * ahead.value_bytes)
        while count < row.count and index_at(&row, row.index_bytes, count) < stop:
            count += 1
        self.cursors[i] += count
        return part_of(&row, 0, count)

    cdef void visit_rows(self, int thread) noexcept nogil:
        cdef int64_t i, k, width = self.width, ones = self.n_columns * width
        cdef int64_t stop = self.n_rows * (thread + 1) // self.n_threads
        cdef bint banded = self.n_bands > 1, opens = self.first == 0, closes = self.stop > self.n_columns
        cdef const double* weights = &self.interleaved[0, 0] - self.first * width
        cdef double* sums = &self.sums[thread, 0, 0] - self.first * width
        cdef double* moves
        cdef Line row
        if self.transposes:
            memset(&self.sums[thread, 0, 0], 0, (self.stop - self.first) * width * sizeof(double))
        for i in range(self.n_rows * thread // self.n_threads, stop):
            if i % 256 == 0 and self.should_stop(thread):
                return
            row = self.take_band(i, min(i + 4, stop - 1)) if banded else sparse_row(&self.entries, self.indptr, i)
            if self.places is not None:
                row = self.sifted(row, thread)
            moves = &self.moves[i if banded else thread, 0]
            if self.multiplies:
                for k in range(width if opens else 0):
                    moves[k] = 0
                line_combine(&row, weights, width, moves, self.fetch)
                for k in range(width if closes else 0):
                    moves[k] += weights[ones + k]
            if (closes and self.multiplies) or (opens and self.vectors is None):
                self.between(moves, i)
            if self.transposes:
                line_add_outer(&row, moves, width, sums, self.power, self.fetch)
                for k in range(width if closes else 0):
                    sums[ones + k] += moves[k]

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t other, count, column, width = self.width, size = self.size, height = self.stop - self.first
        cdef int64_t place = height * thread // self.n_threads, stop = height * (thread + 1) // self.n_threads
        if self.stage == ROWS:
            self.visit_rows(thread)
            return
        while place < stop:
            count, column = min(<int64_t>STRIP, stop - place), self.first + place
            if self.stage == INTERLEAVE:
                memset(&self.interleaved[place, 0], 0, count * width * sizeof(double))
                transpose(&self.vectors[0, 0] + column, size, self.n_outputs, min(count, size - column),
                          &self.interleaved[place, 0], width)
            else:
                for other in range(1, self.n_threads):
                    simd_axpy(count * width, 1, &self.sums[other, place, 0], &self.sums[0, place, 0])
                transpose(&self.sums[0, place, 0], width, min(count, size - column), self.n_outputs,
                          &self.result[0, 0] + column, size)
            place += count

    cdef int run_bands(self, bint multiplies, bint transposes, int n_threads) except -1:
        cdef int64_t band, height = self.n_columns + 1
        self.multiplies, self.transposes = multiplies, transposes
        if self.n_bands > 1:
            self.cursors = np.zeros(self.n_rows, np.int64)
            self.fetched_entries = 8 + 2 * self.n_read // (self.n_rows * self.n_bands)
        for band in range(self.n_bands):
            self.first, self.stop = height * band // self.n_bands, height * (band + 1) // self.n_bands
            self.source_stop = self.stop
            if self.places is not None:
                columns = self.block.selection.columns
                self.source_stop = columns[self.stop] if self.stop < len(columns) else len(self.places)
            for stage in [INTERLEAVE] * multiplies + [ROWS] + [COLLECT] * transposes:
                self.stage = stage
                self.run(n_threads)
        return 0

    def finish(self, int n_outputs, int64_t size, vectors, factors, row_weights, int power):
        cdef int64_t n_entries = self.block.n_entries, height = self.n_columns + 1
        cdef bint multiplies = vectors is not None, transposes = factors is not None
        self.n_outputs, self.size, self.width = n_outputs, size, (n_outputs + 3) // 4 * 4
        self.vectors, self.factors, self.row_weights, self.power = vectors, factors, row_weights, power
        # A thread must do more work than it takes to clear and add its sums.
        cdef int n_threads = min(threads_for(n_entries * self.n_outputs / 4), 1 + n_entries // (2 * height))
        self.n_bands = min(height * self.width // BAND_NUMBERS, n_entries // (ENTRIES_A_BAND * self.n_rows + 1))
        if self.n_bands < 2 or self.n_rows > height:
            self.n_bands, self.moves = 1, np.zeros((n_threads, self.width + 16))
        else:
            self.moves = np.zeros((self.n_rows, self.width))
        height = (height + self.n_bands - 1) // self.n_bands
        self.fetch = height * self.width > CACHED_NUMBERS
        self.result = result = np.empty((self.n_outputs, self.size if transposes else self.n_rows))
        self.sums = side_by_side(n_threads, height if transposes else 1, self.width)
        self.interleaved = side_by_side(1, height if multiplies else 1, self.width)[0]
        if multiplies and transposes and self.n_bands > 1:
            self.run_bands(True, False, n_threads)
            multiplies = False
        self.run_bands(multiplies, transposes, n_threads)
        return result


cdef object one_pass(block, int n_outputs, int64_t size, vectors, factors, row_weights, int power):
    if not block.n_columns <= size <= block.n_columns + 1:
        raise ValueError(f"{size} weights do not suit {block.n_columns} columns")
    if factors is not None and factors.shape != (n_outputs, block.n_rows):
        raise ValueError("the factors do not suit the rows")
    job = DensePass(block.view) if block.selection is None and block.view.dense else SparsePass(block)
    vectors, factors = [None if part is None else np.ascontiguousarray(part) for part in (vectors, factors)]
    return job.finish(n_outputs, size, vectors, factors, row_weights, power)


def products(block, vectors):
    """X w for each output."""
    return one_pass(block, len(vectors), vectors.shape[1], vectors, None, None, 0)


def transposed(block, factors, int64_t size, int power):
    """X' factors for each output. A `power` of 1 takes X's absolute values, and 2 its squares."""
    return one_pass(block, len(factors), size, None, factors, None, power)


def softmax_product(block, row_weights, probabilities, vectors):
    """With the Hessian whose row i adds row_weights[i] (diag(p) - pp') for p = probabilities[:, i]."""
    if len(row_weights) != block.n_rows:
        raise ValueError("the row weights do not suit the rows")
    return one_pass(block, len(vectors), vectors.shape[1], vectors, probabilities, row_weights, 0)
