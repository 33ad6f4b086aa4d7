# nimsparse: vectorised
"""The softmax Hessian, summed by pairs of classes.

diag(p) - pp' is the Laplacian of a graph whose edge (k, l) weighs p_k p_l. Summing one Gram matrix for each
edge takes half the work of a product on the whole block, and subtracts nothing when one class is near certain.
"""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.data._rows cimport TILE, Gram, Outer, RowJob, RowView, Tile
from nimsparse.native.vector cimport simd_axpy

from nimsparse.native._pool import pool_size


cdef extern from "dense_outputs.h" nogil:
    void dense_scatters(const double* x, int64_t stride, int64_t n, int64_t d, const double* factors, int64_t pitch,
                        int64_t outputs, double* out, int64_t size)

cdef enum:
    STRETCH = 64  # rows whose outer products are formed at once
    GROUP = 15  # edges that are summed together; every build's patch divides it

# Up to this many weights a class, a full row's outer product is formed once for all the edges.
cdef int64_t NARROW = 40
# One edge and row by itself costs about this many in a matrix product.
cdef int64_t SINGLE_PRICE = 8


cdef class PairGrams(RowJob):
    """Each edge's sum is a square, of which the lower triangle counts."""

    cdef const double[:, ::1] new, old
    cdef const double[::1] row_weights
    cdef bint replaces

    cdef int64_t weigh_edge(self, int64_t k, int64_t m, int64_t start, int64_t n, double* factors) noexcept nogil:
        """Returns how many of the rows have a factor."""
        cdef const double* row_weights = &self.row_weights[start]
        cdef const double* first = &self.new[k, start]
        cdef const double* second = &self.new[m, start]
        cdef int64_t i, count = 0
        for i in range(n):
            factors[i] = first[i] * second[i]
        if self.replaces:
            first, second = &self.old[k, start], &self.old[m, start]
            for i in range(n):
                # Compared first, since a fused subtraction would leave a rounding where nothing changed.
                factors[i] = 0.0 if factors[i] == first[i] * second[i] else factors[i] - first[i] * second[i]
        for i in range(n):
            factors[i] *= row_weights[i]
            count += factors[i] != 0
        return count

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
    """For narrow dense rows. Each edge's sum is a packed triangle, padded to `length`."""

    cdef double[:, ::1] outers
    cdef int64_t length

    cdef void form_outers(self, const double* row, int64_t stride, int64_t n, double* out) noexcept nogil:
        cdef int64_t i, a, b, d = self.view.n_columns
        cdef double value
        cdef double* line
        for i in range(n):
            line = out + i * self.length
            for a in range(d + self.intercept):
                value = row[a] if a < d else 1.0
                for b in range(a):
                    line[b] = value * row[b]
                line[a] = value * value
                line += a + 1
            row += stride

    cdef void add_edges(self, const double* outers, int64_t n, const double* factors, int64_t n_edges,
                        int64_t n_factors, double* sums) noexcept nogil:
        cdef int64_t i, edge, length = self.length
        if SINGLE_PRICE * n_factors > n * n_edges:
            dense_scatters(outers, length, n, length, factors, STRETCH, n_edges, sums, length)
            return
        for edge in range(n_edges if n_factors else 0):
            for i in range(n):
                if factors[edge * <int64_t>STRETCH + i] != 0:
                    simd_axpy(length, factors[edge * <int64_t>STRETCH + i], outers + i * length, sums + edge * length)

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double factors[GROUP * STRETCH]
        cdef double* outers = &self.outers[thread, 0]
        cdef double* sums
        cdef int64_t k, m, n, n_edges, n_factors, first = 0, last = self.new.shape[0] - 1
        while first < tile.count:
            n, sums, n_edges, n_factors = min(<int64_t>STRETCH, tile.count - first), &self.sums[thread, 0], 0, 0
            self.form_outers(tile.dense + first * tile.stride, tile.stride, n, outers)
            for k in range(last + 1):
                for m in range(k):
                    n_factors += self.weigh_edge(k, m, tile.start + first, n, factors + n_edges * <int64_t>STRETCH)
                    n_edges += 1
                    if n_edges == GROUP or m == last - 1:
                        self.add_edges(outers, n, factors, n_edges, n_factors, sums)
                        sums, n_edges, n_factors = sums + n_edges * self.length, 0, 0
            first += n


cdef void add_edge(const double* edge, bint packed, int64_t size, int64_t k, int64_t m,
                   double[:, ::1] hessian) noexcept nogil:
    cdef int64_t a, b, row
    cdef double entry
    for a in range(size):
        for b in range(size):
            row = max(a, b)
            entry = edge[(row * (row + 1) // 2 if packed else row * size) + min(a, b)]
            hessian[k * size + a, k * size + b] += entry
            hessian[m * size + a, m * size + b] += entry
            hessian[k * size + a, m * size + b] -= entry
            hessian[m * size + a, k * size + b] -= entry


def add_hessian(RowView view, const double[::1] row_weights, const double[:, ::1] new, old, double[:, ::1] hessian,
                int n_threads):
    """Add the rows' Hessians at the (classes, rows) probabilities `new`, less those at `old` unless it is None."""
    cdef int64_t k, m, n_classes = new.shape[0], size = hessian.shape[0] // n_classes, place = 0
    cdef bint packed = size <= NARROW and view.n_entries == view.n_rows * view.n_columns > 0
    cdef int64_t length = (size * (size + 1) // 2 + 7) // 8 * 8 if packed else size * size
    cdef PairGrams job = PairProducts() if packed else PairGrams()
    cdef double[::1] edges
    if not row_weights.shape[0] == new.shape[1] == view.n_rows or hessian.shape[1] != size * n_classes:
        raise ValueError("the probabilities do not suit the rows and the Hessian")
    job.row_weights, job.new, job.replaces = row_weights, new, old is not None
    if job.replaces:
        job.old = np.reshape(old, (n_classes, view.n_rows))
    if packed:
        (<PairProducts>job).length, (<PairProducts>job).outers = length, np.zeros((pool_size(), STRETCH * length))
    else:
        job.gram = Gram(view.n_columns, size, n_threads)
    edges = job.sweep(view, size, n_classes * (n_classes - 1) // 2 * length)
    with nogil:
        for k in range(n_classes):
            for m in range(k):
                add_edge(&edges[place], packed, size, k, m, hessian)
                place += length
