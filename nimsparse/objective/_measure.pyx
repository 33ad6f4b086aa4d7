"""The loss and its gradient, its Hessian, or a dual point, over a block of rows, in one pass."""

from libc.math cimport fabs

from nimsparse.data._rows cimport TILE
from nimsparse.native.vector cimport simd_dot, simd_sum


cdef class LossJob(RowJob):
    """A pass that starts each tile from its margins at `w` and the loss there."""

    cdef void take(self, block, LossKernel loss, w, double total_weight):
        self.loss, self.w, self.y, self.unit_weight = loss, w, block.y, 1 / total_weight
        self.weighted, self.has_offset = block.sample_weight is not None, block.offset is not None
        if self.weighted:
            self.weights = block.sample_weight
        if self.has_offset:
            self.offset = block.offset

    cdef void evaluate(self, const Tile* tile, TileLoss* out) noexcept nogil:
        cdef Py_ssize_t i, n = tile.count
        cdef double unit_weight = self.unit_weight
        cdef const double* given
        self.product(tile, &self.w[0], out.margins)
        if self.has_offset:
            given = &self.offset[tile.start]
            for i in range(n):
                out.margins[i] += given[i]
        if self.weighted:
            given = &self.weights[tile.start]
            for i in range(n):
                out.row_weights[i] = unit_weight * given[i]
                # A row of weight 0 must not overflow the loss.
                out.margins[i] *= 1.0 if given[i] > 0 else 0.0
        else:
            for i in range(n):
                out.row_weights[i] = unit_weight
        self.loss.derivatives(n, &self.y[tile.start], out.margins, out.slopes, out.curvatures, out.loss_value)


cdef class Measure(LossJob):
    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef TileLoss rows
        cdef Py_ssize_t i, n = tile.count
        cdef double* sums = &self.sums[thread, 0]
        self.evaluate(tile, &rows)
        for i in range(n):
            rows.slopes[i] *= rows.row_weights[i]
        self.scatter(tile, rows.slopes, sums + 3)
        for i in range(n):
            rows.slopes[i] = fabs(rows.slopes[i])
        sums[0] += simd_dot(n, rows.row_weights, rows.loss_value)
        sums[1] += simd_sum(n, rows.slopes)
        sums[2] += simd_dot(n, rows.row_weights, rows.curvatures)


def measure(block, LossKernel loss, w, double total_weight):
    """This block's share of the mean excess, |slope| and curvature, then of the gradient, in one array."""
    cdef Measure job = Measure()
    job.take(block, loss, w, total_weight)
    return job.sweep(block.view, len(w), 3 + len(w))


cdef class ShiftedDual(LossJob):
    cdef double shift, scale

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef TileLoss rows
        cdef double duals[TILE]
        cdef double terms[TILE]
        cdef Py_ssize_t i, n = tile.count
        cdef double* sums = &self.sums[thread, 0]
        self.evaluate(tile, &rows)
        for i in range(n):
            duals[i] = self.scale * (rows.slopes[i] + rows.curvatures[i] * self.shift)
        self.loss.dual_gaps(n, &self.y[tile.start], rows.margins, rows.loss_value, duals, terms)
        sums[0] += simd_dot(n, rows.row_weights, terms)
        for i in range(n):
            # A value that the step cancels still carries the rounding of its slope.
            terms[i] = max(fabs(duals[i]), fabs(rows.slopes[i]))
            duals[i] *= rows.row_weights[i]
        sums[1] += simd_dot(n, rows.row_weights, terms)
        self.scatter(tile, duals, sums + 2)


def shifted_dual(block, LossKernel loss, w, double total_weight, double shift, double scale):
    """For the dual values scale * (slope + curvature * shift): this block's share of their gap, size and image."""
    cdef ShiftedDual job = ShiftedDual()
    job.take(block, loss, w, total_weight)
    job.shift, job.scale = shift, scale
    return job.sweep(block.view, len(w), 2 + len(w))


cdef class Hessian(LossJob):
    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef TileLoss rows
        cdef Py_ssize_t i
        self.evaluate(tile, &rows)
        for i in range(tile.count):
            rows.curvatures[i] *= rows.row_weights[i]
        self.add_outer(tile, rows.curvatures, thread)


def hessian(block, LossKernel loss, w, double total_weight):
    """This block's share of the mean loss's Hessian."""
    cdef Hessian job = Hessian()
    job.take(block, loss, w, total_weight)
    job.gram = block.new_gram(len(w))
    job.sweep(block.view, len(w), 0)
    return job.gram.total()
