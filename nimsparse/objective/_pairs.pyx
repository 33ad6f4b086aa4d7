# nimsparse: vectorised
"""The softmax Hessian, summed by pairs of classes.

diag(p) - pp' is the Laplacian of a graph whose edge (k, l) weighs p_k p_l. Summing one Gram matrix for each
edge takes half the work of a product on the whole block, and subtracts nothing when one class is near certain.
"""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.data._rows cimport TILE, Gram, Outer, RowJob, RowView, Tile


cdef class PairGrams(RowJob):
    cdef const double[:, ::1] new, old
    cdef const double[::1] row_weights
    cdef bint replaces

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double factors[TILE]
        cdef Outer* outer = &self.gram.outers[thread]
        cdef int64_t i, k, m, start = tile.start, n = tile.count
        cdef const double* row_weights = &self.row_weights[start]
        cdef const double* first
        cdef const double* second
        outer.matrix = &self.sums[thread, 0]
        for k in range(self.new.shape[0]):
            for m in range(k):
                first, second = &self.new[k, start], &self.new[m, start]
                for i in range(n):
                    factors[i] = first[i] * second[i]
                if self.replaces:
                    first, second = &self.old[k, start], &self.old[m, start]
                    for i in range(n):
                        # Compared first, since a fused subtraction would leave a rounding where nothing changed.
                        factors[i] = 0.0 if factors[i] == first[i] * second[i] else factors[i] - first[i] * second[i]
                for i in range(n):
                    factors[i] *= row_weights[i]
                self.add_outer(tile, factors, thread)
                self.view.flush_outer(outer)
                outer.matrix += outer.size * outer.size


cdef void add_edge(const double* edge, int64_t size, int64_t k, int64_t m, double[:, ::1] hessian) noexcept nogil:
    cdef int64_t a, b
    cdef double entry
    for a in range(size):
        for b in range(size):
            entry = edge[a * size + b] if b <= a else edge[b * size + a]
            hessian[k * size + a, k * size + b] += entry
            hessian[m * size + a, m * size + b] += entry
            hessian[k * size + a, m * size + b] -= entry
            hessian[m * size + a, k * size + b] -= entry


def add_hessian(RowView view, const double[::1] row_weights, const double[:, ::1] new, old, double[:, ::1] hessian,
                int n_threads):
    """Add the rows' Hessians at the (classes, rows) probabilities `new`, less those at `old` unless it is None."""
    cdef PairGrams job = PairGrams()
    cdef int64_t k, m, n_classes = new.shape[0], size = hessian.shape[0] // n_classes, place = 0
    cdef double[::1] edges
    if not row_weights.shape[0] == new.shape[1] == view.n_rows or hessian.shape[1] != size * n_classes:
        raise ValueError("the probabilities do not suit the rows and the Hessian")
    job.row_weights, job.new, job.replaces = row_weights, new, old is not None
    if job.replaces:
        job.old = np.reshape(old, (n_classes, view.n_rows))
    job.gram = Gram(view.n_columns, size, n_threads)
    edges = job.sweep(view, size, n_classes * (n_classes - 1) // 2 * size * size)
    with nogil:
        for k in range(n_classes):
            for m in range(k):
                add_edge(&edges[place], size, k, m, hessian)
                place += size * size
