# nimsparse: vectorised
"""The softmax Hessian, summed by pairs of classes.

diag(p) - pp' is the Laplacian of a graph whose edge (k, l) weighs p_k p_l. Summing one Gram matrix for each
edge takes half the work of a product on the whole block, and subtracts nothing when one class is near certain.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

from nimsparse.data._rows cimport TILE, Gram, Outer, RowJob, RowView, Tile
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


cdef class PairGrams(RowJob):
    """Each edge's sum is a square, of which the lower triangle counts."""

    cdef const double[:, ::1] new, old
    cdef const double[::1] row_weights
    cdef bint replaces

    cdef void weigh_edge(self, int64_t k, int64_t m, int64_t start, int64_t n, double* factors) noexcept nogil:
        cdef const double* row_weights = &self.row_weights[start]
        cdef const double* first = &self.new[k, start]
        cdef const double* second = &self.new[m, start]
        cdef int64_t i
        for i in range(n):
            factors[i] = first[i] * second[i]
        if self.replaces:
            first, second = &self.old[k, start], &self.old[m, start]
            for i in range(n):
                # Compared first, since a fused subtraction would leave a rounding where nothing changed.
                factors[i] = 0.0 if factors[i] == first[i] * second[i] else factors[i] - first[i] * second[i]
        for i in range(n):
            factors[i] *= row_weights[i]

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double factors[TILE]
        cdef Outer* outer = &self.gram.outers[thread]
        cdef int64_t k, m
        outer.matrix = &self.sums[thread, 0]
        for k in range(self.new.shape[0]):
            for m in range(k):
                self.weigh_edge(k, m, tile.start, tile.count, factors)
                self.add_outer(tile, factors, thread)
                self.view.flush_outer(outer)
                outer.matrix += outer.size * outer.size


cdef class PairProducts(PairGrams):
    """For narrow dense rows. Each edge's sum is a packed triangle, padded to `length`.

    Most rows are torn between only a few classes, so each edge lists the rows that have a factor on it.
    """

    cdef double[:, ::1] outers
    cdef uint64_t[:, :, ::1] masks
    cdef int64_t length, pitch

    cdef int reserve(self, int64_t length) except -1:
        # An odd count of cache lines keeps the rows off each other's cache sets.
        self.length, self.pitch = length, (length + 8) | 8
        self.outers = np.zeros((pool_size(), STRETCH * self.pitch + 8))
        self.masks = np.zeros((pool_size(), 2, self.new.shape[0] + 8), np.uint64)
        return 0

    cdef void mark_rows(self, int64_t start, int64_t n, uint64_t* present, uint64_t* changed) noexcept nogil:
        """For each class, the rows where it has or had a probability, and those where that has changed."""
        cdef const double* new
        cdef const double* old
        cdef uint64_t has, differs
        cdef int64_t i, k
        for k in range(self.new.shape[0]):
            new, has, differs = &self.new[k, start], 0, 0
            old = &self.old[k, start] if self.replaces else new
            for i in range(n):
                has |= <uint64_t>((new[i] != 0) | (old[i] != 0)) << i
                differs |= <uint64_t>(new[i] != old[i]) << i
            present[k], changed[k] = has, differs if self.replaces else has

    cdef inline int32_t list_terms(self, int64_t k, int64_t m, int64_t start, uint64_t rows, const double* outers,
                                   Term* terms) noexcept nogil:
        cdef const double* row_weights = &self.row_weights[start]
        cdef const double* first = &self.new[k, start]
        cdef const double* second = &self.new[m, start]
        cdef const double* old_first = &self.old[k, start] if self.replaces else first
        cdef const double* old_second = &self.old[m, start] if self.replaces else second
        cdef double had = self.replaces
        cdef int64_t i, pitch = self.pitch
        cdef int32_t count = 0
        while rows:
            i, rows = __builtin_ctzll(rows), rows & (rows - 1)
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
        cdef int64_t i, k, m, n, n_edges, first = 0, last = self.new.shape[0] - 1, d = self.view.n_columns
        cdef int32_t count
        for i in range(NARROW + 16):
            padded[i] = 0
        while first < tile.count:
            n, sums, n_edges, count = min(<int64_t>STRETCH, tile.count - first), &self.sums[thread, 0], 0, 0
            self.mark_rows(tile.start + first, n, present, changed)
            for i in range(n):
                packed_outer(tile.dense + (first + i) * tile.stride, d, d + self.intercept, padded,
                             outers + i * self.pitch)
            for k in range(last + 1):
                for m in range(k):
                    count += self.list_terms(k, m, tile.start + first,
                                             present[k] & present[m] & (changed[k] | changed[m]), outers, terms + count)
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


def add_hessian(RowView view, const double[::1] row_weights, const double[:, ::1] new, old, double[:, ::1] hessian,
                int n_threads):
    """Add the rows' Hessians at the (classes, rows) probabilities `new`, less those at `old` unless it is None."""
    cdef int64_t k, m, n_classes = new.shape[0], size = hessian.shape[0] // n_classes, place = 0
    cdef bint packed = size <= NARROW and view.n_entries == view.n_rows * view.n_columns > 0
    cdef int64_t length = (size * (size + 1) // 2 + 7) // 8 * 8 if packed else size * size
    cdef PairGrams job = PairProducts() if packed else PairGrams()
    cdef double[::1] edges, square = np.empty(size * size + 1)
    if not row_weights.shape[0] == new.shape[1] == view.n_rows or hessian.shape[1] != size * n_classes:
        raise ValueError("the probabilities do not suit the rows and the Hessian")
    job.row_weights, job.new, job.replaces = row_weights, new, old is not None
    if job.replaces:
        job.old = np.reshape(old, (n_classes, view.n_rows))
    if packed:
        (<PairProducts>job).reserve(length)
    else:
        job.gram = Gram(view.n_columns, size, n_threads)
    edges = job.sweep(view, size, n_classes * (n_classes - 1) // 2 * length)
    with nogil:
        for k in range(n_classes):
            for m in range(k):
                mirror(&edges[place], packed, size, &square[0])
                add_block(1, &square[0], size, k, k, hessian)
                add_block(1, &square[0], size, m, m, hessian)
                add_block(-1, &square[0], size, k, m, hessian)
                add_block(-1, &square[0], size, m, k, hessian)
                place += length
