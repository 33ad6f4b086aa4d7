# nimsparse: vectorised
"""The softmax Hessian, summed by pairs of classes.

diag(p) - pp' is the Laplacian of a graph whose edge (k, l) weighs p_k p_l. Summing one Gram matrix for each
edge takes half the work of a product on the whole block, and subtracts nothing when one class is near certain.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

from nimsparse.data._rows cimport TILE, Gram, Outer, RowJob, RowView, Tile
from nimsparse.native._pool cimport threads_for
from nimsparse.native.vector cimport simd_axpy

from nimsparse.native._pool import pool_size


cdef extern from "edges.h" nogil:
    ctypedef struct Term:
        double factor
        const double* outer
    void packed_outer(const double* row, int64_t d, int64_t size, double* padded, double* out)
    void add_terms(const Term* terms, const int32_t* ends, int64_t n_edges, double* sums, int64_t length)
    int __builtin_ctzll(uint64_t bits)

cdef enum:
    STRETCH = 64  # rows whose outer products are formed at once, one for each bit of a mask
    GROUP = 48  # edges that are summed together
    NARROW = 40  # up to this many weights a class, a full row's outer product is formed once for all the edges


cdef struct Rows:
    const double* weights
    const double* new
    const double* old
    int64_t stride  # between classes


cdef class PairGrams(RowJob):
    """Each edge's sum is a square, of which the lower triangle counts."""

    cdef const double[:, :, ::1] new, old
    cdef const double[:, ::1] row_weights
    cdef bint replaces, by_tiles, packed
    cdef int64_t n_classes, size, length
    cdef readonly int64_t n_sums

    def __init__(self, RowView view, int64_t n_classes, int64_t size, int n_threads):
        self.set_shape(n_classes, size, size * size)
        self.gram = Gram(view.n_columns, size, n_threads)

    cdef void set_shape(self, int64_t n_classes, int64_t size, int64_t length) noexcept:
        self.n_classes, self.size, self.length = n_classes, size, length
        self.n_sums = n_classes * (n_classes - 1) // 2 * length

    def read_tiles(self, row_weights, new, old):
        """For a job that calls `visit` itself: these (threads, classes, rows) arrays will hold each thread's tile."""
        self.row_weights, self.new, self.old, self.replaces, self.by_tiles = row_weights, new, old, True, True

    cdef inline Rows rows_from(self, const Tile* tile, int64_t first, int thread) noexcept nogil:
        cdef int64_t part = thread if self.by_tiles else 0, start = first if self.by_tiles else tile.start + first
        return Rows(&self.row_weights[part, start], &self.new[part, 0, start], &self.old[part, 0, start],
                    self.new.shape[2])

    cdef void weigh_edge(self, const Rows* rows, int64_t k, int64_t m, int64_t n, double* factors) noexcept nogil:
        cdef const double* row_weights = rows.weights
        cdef const double* first = rows.new + k * rows.stride
        cdef const double* second = rows.new + m * rows.stride
        cdef int64_t i
        for i in range(n):
            factors[i] = first[i] * second[i]
        if self.replaces:
            first, second = rows.old + k * rows.stride, rows.old + m * rows.stride
            for i in range(n):
                # Compared first, since a fused subtraction would leave a rounding where nothing changed.
                factors[i] = 0.0 if factors[i] == first[i] * second[i] else factors[i] - first[i] * second[i]
        for i in range(n):
            factors[i] *= row_weights[i]

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double factors[TILE]
        cdef Outer* outer = &self.gram.outers[thread]
        cdef Rows rows = self.rows_from(tile, 0, thread)
        cdef int64_t k, m
        outer.matrix = &self.sums[thread, 0]
        for k in range(self.n_classes):
            for m in range(k):
                self.weigh_edge(&rows, k, m, tile.count, factors)
                self.add_outer(tile, factors, thread)
                self.view.flush_outer(outer)
                outer.matrix += outer.size * outer.size

    def spread(self, const double[::1] edges, double[:, ::1] hessian):
        """Add the edges' sums to their blocks of the Hessian."""
        cdef int64_t k, m, size = self.size, place = 0
        cdef double[::1] square = np.empty(size * size + 1)
        if edges.shape[0] != self.n_sums or not hessian.shape[0] == hessian.shape[1] == size * self.n_classes:
            raise ValueError("the sums do not suit the Hessian")
        with nogil:
            for k in range(self.n_classes):
                for m in range(k):
                    mirror(&edges[place], self.packed, size, &square[0])
                    add_block(1, &square[0], size, k, k, hessian)
                    add_block(1, &square[0], size, m, m, hessian)
                    add_block(-1, &square[0], size, k, m, hessian)
                    add_block(-1, &square[0], size, m, k, hessian)
                    place += self.length


cdef class PairProducts(PairGrams):
    """For narrow dense rows. Each edge's sum is a packed triangle, padded to `length`.

    Most rows are torn between only a few classes, so each edge lists the rows that have a factor on it.
    """

    cdef double[:, ::1] outers
    cdef uint64_t[:, :, ::1] masks
    cdef int64_t pitch

    def __init__(self, int64_t n_classes, int64_t size):
        self.set_shape(n_classes, size, (size * (size + 1) // 2 + 7) // 8 * 8)
        # An odd count of cache lines keeps the rows off each other's cache sets.
        self.pitch, self.packed = (self.length + 8) | 8, True
        self.outers = np.zeros((pool_size(), STRETCH * self.pitch + 8))
        self.masks = np.zeros((pool_size(), 2, n_classes + 8), np.uint64)

    cdef void mark_rows(self, const Rows* rows, int64_t n, uint64_t* present, uint64_t* changed) noexcept nogil:
        """For each class, the rows where it has or had a probability, and those where that has changed."""
        cdef const double* new
        cdef const double* old
        cdef uint64_t has, differs
        cdef int64_t i, k
        for k in range(self.n_classes):
            new, old, has, differs = rows.new + k * rows.stride, rows.old + k * rows.stride, 0, 0
            for i in range(n):
                has |= <uint64_t>((new[i] != 0) | (old[i] != 0)) << i
                differs |= <uint64_t>(new[i] != old[i]) << i
            present[k], changed[k] = has, differs if self.replaces else has

    cdef inline int32_t list_terms(self, const Rows* rows, int64_t k, int64_t m, uint64_t listed, const double* outers,
                                   Term* terms) noexcept nogil:
        cdef const double* row_weights = rows.weights
        cdef const double* first = rows.new + k * rows.stride
        cdef const double* second = rows.new + m * rows.stride
        cdef const double* old_first = rows.old + k * rows.stride
        cdef const double* old_second = rows.old + m * rows.stride
        cdef double had = self.replaces
        cdef int64_t i, pitch = self.pitch
        cdef int32_t count = 0
        while listed:
            i, listed = __builtin_ctzll(listed), listed & (listed - 1)
            terms[count].factor = row_weights[i] * (first[i] * second[i] - had * old_first[i] * old_second[i])
            terms[count].outer = outers + i * pitch
            count += row_weights[i] != 0
        return count

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef Term terms[GROUP * STRETCH]
        cdef int32_t ends[GROUP]
        cdef double padded[NARROW + 16]
        cdef double* outers = &self.outers[thread, (64 - <size_t>&self.outers[thread, 0] % 64) % 64 // 8]
        cdef uint64_t* present = &self.masks[thread, 0, 0]
        cdef uint64_t* changed = &self.masks[thread, 1, 0]
        cdef double* sums
        cdef int64_t i, k, m, n, n_edges, first = 0, last = self.n_classes - 1, d = self.view.n_columns
        cdef int32_t count
        cdef Rows rows
        for i in range(NARROW + 16):
            padded[i] = 0
        while first < tile.count:
            n, sums, n_edges, count = min(<int64_t>STRETCH, tile.count - first), &self.sums[thread, 0], 0, 0
            rows = self.rows_from(tile, first, thread)
            self.mark_rows(&rows, n, present, changed)
            for i in range(n):
                packed_outer(tile.dense + (first + i) * tile.stride, d, d + self.intercept, padded,
                             outers + i * self.pitch)
            for k in range(last + 1):
                for m in range(k):
                    count += self.list_terms(&rows, k, m, present[k] & present[m] & (changed[k] | changed[m]), outers,
                                             terms + count)
                    ends[n_edges], n_edges = count, n_edges + 1
                    if n_edges == GROUP or m == last - 1:
                        add_terms(terms, ends, n_edges, sums, self.length)
                        sums, n_edges, count = sums + n_edges * self.length, 0, 0
            first += n


cdef void mirror(const double* edge, bint packed, int64_t size, double* square) noexcept nogil:
    cdef int64_t a, b
    for a in range(size):
        for b in range(a + 1):
            square[a * size + b] = square[b * size + a] = edge[b]
        edge += a + 1 if packed else size


cdef void add_block(double factor, const double* square, int64_t size, int64_t k, int64_t m,
                    double[:, ::1] hessian) noexcept nogil:
    cdef int64_t a
    for a in range(size):
        simd_axpy(size, factor, square + a * size, &hessian[k * size + a, m * size])


def pair_job(RowView view, int64_t n_classes, int64_t size):
    """The one that suits these rows, with `size` weights for each class."""
    if size <= NARROW and view.dense and view.n_entries:
        return PairProducts(n_classes, size)
    n_threads = min(threads_for(view.n_entries * n_classes ** 2), 1 + view.n_entries // (n_classes * size))
    return PairGrams(view, n_classes, size, n_threads)


def add_hessian(RowView view, row_weights, new, old, hessian):
    """Add the rows' Hessians at the (classes, rows) probabilities `new`, less those at `old` unless it is None."""
    cdef PairGrams job = pair_job(view, len(new), len(hessian) // len(new))
    job.replaces, old = old is not None, new if old is None else old
    if not new.shape == old.shape == (len(new), view.n_rows) or len(row_weights) != view.n_rows:
        raise ValueError("the probabilities do not suit the rows")
    job.row_weights, job.new, job.old = row_weights[None, :], new[None, :], old[None, :]
    job.spread(job.sweep(view, job.size, job.n_sums), hessian)
