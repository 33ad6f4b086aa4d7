"""Sums over a batch of rows that are read where they lie."""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.data._rows cimport TILE, Gram, Tile
from nimsparse.objective._measure cimport LossJob
from nimsparse.objective.losses._loss cimport LossKernel


cdef class Batch(LossJob):
    """Its tiles are runs of places in `rows`."""

    cdef const int64_t[::1] rows
    cdef const double[::1] anchor

    cdef inline void open_row(self, int64_t place, Tile* row, int thread) noexcept nogil:
        row.start, row.count = self.rows[place], 1
        self.view.open(row, &self.scratch[thread, 0])

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double y[TILE]
        cdef double weights[TILE]
        cdef double values[TILE]
        cdef double margins[2][TILE]
        cdef double slopes[2][TILE]
        cdef double curvatures[2][TILE]
        cdef int i, point, n_points = 1 if self.anchor is None else 2
        cdef double factor
        cdef Tile row
        for i in range(tile.count):
            self.open_row(tile.start + i, &row, thread)
            y[i], weights[i] = self.y[row.start], self.unit_weight * (self.weights[row.start] if self.weighted else 1)
            for point in range(n_points):
                self.product(&row, &self.anchor[0] if point else &self.w[0], &margins[point][i])
                margins[point][i] += self.offset[row.start] if self.has_offset else 0
        for point in range(n_points):
            self.loss.derivatives(tile.count, y, margins[point], slopes[point], curvatures[point], values)
        for i in range(tile.count):
            if weights[i] > 0:
                self.open_row(tile.start + i, &row, thread)
                if self.gram is None:
                    factor = weights[i] * (slopes[0][i] - (slopes[1][i] if n_points == 2 else 0))
                    self.scatter(&row, &factor, &self.sums[thread, 0])
                else:
                    factor = weights[i] * curvatures[0][i]
                    self.add_outer(&row, &factor, thread)


def add_batch(block, LossKernel loss, rows, w, double total_weight, anchor=None, Gram gram=None):
    """Add the Hessian of these distinct rows to `gram`; or without one return their gradient, less that at `anchor`."""
    cdef Batch job = Batch()
    if not (0 <= rows.min() <= rows.max() < block.n_rows and (anchor is None or len(anchor) == len(w))):
        raise ValueError("the batch does not suit the rows")
    job.take(block, loss, w, total_weight)
    job.rows, job.anchor, job.gram = rows, anchor, gram
    return job.sweep(block.view, len(w), len(w), np.array([[0, len(rows)]], np.int64))
