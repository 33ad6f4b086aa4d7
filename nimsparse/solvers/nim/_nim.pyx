# nimsparse: vectorised
"""NIM's visit: move the rows' quadratic models to the current point.

Row i keeps a curvature h and a linear term c, and its model's slope at margin z is h z - c. A visit sets
c so that the slope is exact at the new margin with the stored h. The fixed point is therefore the
optimum whatever h is, which leaves h free to be floored for safety and lagged for speed.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from nimsparse.data._rows cimport TILE, Gram, Tile
from nimsparse.native.vector cimport simd_dot, simd_sum
from nimsparse.objective.losses._loss cimport LossKernel
from nimsparse.objective._measure cimport LossJob, TileLoss

cpdef enum Sum:
    LOSS_VALUE
    ABS_SLOPES
    CURVATURE
    DUAL_GAP
    ABS_DUALS
    VECTORS


cdef class Visit(LossJob):
    cdef double[:, ::1] state
    cdef double floor, rtol, negligible
    cdef bint whole, with_dual

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef TileLoss rows
        cdef double modelled[TILE]
        cdef double factors[TILE]
        cdef Py_ssize_t i, n = tile.count, size = self.w.shape[0]
        cdef double* sums = &self.sums[thread, 0]
        cdef double* stored = &self.state[0, tile.start]
        cdef double* linear = &self.state[1, tile.start]
        cdef double* last_slopes
        cdef double floor = self.floor, rtol = self.rtol, negligible = self.negligible, old, wanted, slope

        self.evaluate(tile, &rows)
        for i in range(n):
            old, wanted, slope = stored[i], rows.curvatures[i], fabs(rows.slopes[i])
            wanted = floor * slope if wanted < floor * slope else wanted
            # A row comes back only well above the threshold, so that none flickers round it.
            wanted = 0.0 if wanted + slope < (2 * negligible if old == 0 else negligible) else wanted
            wanted = old if fabs(wanted - old) <= rtol * wanted else wanted
            modelled[i] = old * rows.margins[i] - linear[i]
            factors[i] = rows.row_weights[i] * (wanted - old)
            stored[i] = wanted
            linear[i] = wanted * rows.margins[i] - rows.slopes[i]
        self.add_outer(tile, factors, thread)

        sums[<int>LOSS_VALUE] += simd_dot(n, rows.row_weights, rows.loss_value)
        sums[<int>CURVATURE] += simd_dot(n, rows.row_weights, rows.curvatures)
        if self.whole:
            sums[<int>ABS_SLOPES] += self.scatter_weighted(tile, &rows, rows.slopes, sums + <int>VECTORS)
        else:
            for i in range(n):
                factors[i] = rows.row_weights[i] * (rows.slopes[i] - modelled[i])
            self.scatter(tile, factors, sums + <int>VECTORS)

        if self.with_dual:
            self.loss.dual_gaps(n, &self.y[tile.start], rows.margins, rows.loss_value, modelled, factors)
            sums[<int>DUAL_GAP] += simd_dot(n, rows.row_weights, factors)
            sums[<int>ABS_DUALS] += self.scatter_weighted(tile, &rows, modelled, sums + <int>VECTORS + size)

        if self.state.shape[0] > 2:
            last_slopes = &self.state[2, tile.start]
            for i in range(n):
                factors[i] = rows.row_weights[i] * (rows.slopes[i] - last_slopes[i])
                last_slopes[i] = rows.slopes[i]
            self.scatter(tile, factors, sums + <int>VECTORS + 2 * size)

    cdef double scatter_weighted(self, const Tile* tile, const TileLoss* rows, const double* values,
                                 double* out) noexcept nogil:
        """Add X' (shares * values) to `out`, and return the sum of those factors' sizes."""
        cdef double factors[TILE]
        cdef Py_ssize_t i, n = tile.count
        for i in range(n):
            factors[i] = rows.row_weights[i] * values[i]
        self.scatter(tile, factors, out)
        for i in range(n):
            factors[i] = fabs(factors[i])
        return simd_sum(n, factors)


def visit(block, ranges, LossKernel loss, w, double total_weight, double[:, ::1] state, Gram gram not None,
          double floor, double rtol, double negligible, bint whole, bint with_dual):
    """Visit `ranges` of the block (None for all), updating `state` (h, c, optionally slopes) and `gram`.

    h follows max(curvature, floor * |slope|) once it is off by more than `rtol` of that, and is 0 where
    curvature and slope together are `negligible`.
    Returns the scalars of `Sum`, then three vectors. The first is the change in the model's gradient at w,
    or with `whole` the rows' true gradient. With `with_dual` the second is X' a for the dual point a of the
    old models' slopes. The third is the change in the sum of gradients at the last visits, if slopes are kept.
    """
    cdef Visit job = Visit()
    if state.shape[0] < 2 or state.shape[1] != block.n_rows:
        raise ValueError("the state does not suit the block")
    job.take(block, loss, w, total_weight)
    job.state, job.gram = state, gram
    job.floor, job.rtol, job.negligible, job.whole, job.with_dual = floor, rtol, negligible, whole, with_dual
    return job.sweep(block.view, len(w), <int>VECTORS + 3 * len(w), ranges)


cdef class NewtonSteps(Visit):
    """Whole Newton steps on one small block, where Python would take longer over a step than the rows do."""

    cdef object view_of_rows, inner, step_arrays
    cdef const double[::1] l1, l2
    cdef double[::1] current, last, peak, diagonal, model_gradient, first_gradient
    cdef double full_floor, fade_from, damping, min_damping, last_objective
    cdef readonly object point
    cdef readonly double gain, objective
    cdef readonly bint failed

    def __init__(self, block, LossKernel loss, w, double total_weight, Gram gram not None, inner, double floor,
                 double fade_from, double rtol, double damping, double min_damping):
        """`inner` is a compiled active set. The floor fades with the root of the relative gain below `fade_from`."""
        cdef double[:, ::1] vectors
        vectors = room = np.zeros((6, len(w)))
        self.point = room[0]
        self.point[:] = w
        self.current, self.diagonal, self.model_gradient = vectors[0], vectors[1], vectors[2]
        self.last, self.peak, self.first_gradient = vectors[3], vectors[4], vectors[5]
        self.take(block, loss, self.point, total_weight)
        self.view_of_rows, self.state, self.gram, self.inner = block.view, np.zeros((2, block.n_rows)), gram, inner
        self.full_floor, self.fade_from, self.rtol, self.whole = floor, fade_from, rtol, True
        self.damping, self.min_damping = damping, min_damping

    def penalise(self, l1, l2, lower, upper):
        """Start on a new penalty, with the rows' models as they are."""
        if not len(l1) == len(l2) == self.current.shape[0]:
            raise ValueError("the penalty does not suit the weights")
        cdef const double[::1] least = lower, most = upper
        # Typed views are quicker to hand on than arrays.
        self.l1, self.l2 = l1, l2
        self.step_arrays = self.diagonal, self.model_gradient, self.current, self.l1, least, most
        self.gain = self.objective = self.last_objective = INFINITY
        self.failed = False

    def measure(self, bint with_dual):
        """Visit every row at `point`; returns the sums that `visit` does."""
        cdef Py_ssize_t j, size = self.current.shape[0]
        cdef const double* sums
        self.floor = self.full_floor
        if 0 < self.objective < INFINITY:
            # Floored curvature would push the next dual point out of the conjugate's domain.
            self.floor *= 0.0 if with_dual else min(1.0, sqrt(self.gain / self.objective / self.fade_from))
        self.with_dual = with_dual
        result = self.sweep(self.view_of_rows, size, <int>VECTORS + 2 * size)
        sums = &self.sums[0, 0]
        self.objective = sums[<int>LOSS_VALUE]
        for j in range(size):
            self.model_gradient[j] = sums[<int>VECTORS + j]
            self.objective += fabs(self.current[j]) * (self.l1[j] + self.l2[j] * fabs(self.current[j]) / 2)
        return result

    def solve(self):
        """After `measure`: go to the model's minimiser, or half way back if the last step raised the objective."""
        cdef Py_ssize_t j, size = self.current.shape[0]
        cdef const double[:, ::1] hessian
        cdef double step
        if not self.objective <= self.last_objective * (1 + self.damping) or self.objective == INFINITY:
            self.failed = not self.objective < INFINITY
            self.gain = INFINITY
            for j in range(size):
                self.current[j] = (self.current[j] + self.last[j]) / 2
            return
        hessian = matrix = self.gram.total()
        for j in range(size):
            self.peak[j] = max(self.peak[j], hessian[j, j])
            self.diagonal[j] = self.l2[j] + self.damping * self.peak[j] + self.min_damping
            self.model_gradient[j] += self.l2[j] * self.current[j]
            self.last[j], self.first_gradient[j] = self.current[j], self.model_gradient[j]
        self.failed = not self.inner.minimise(matrix, *self.step_arrays, 0.0, False)
        self.last_objective, self.gain = self.objective, 0
        for j in range(size):
            step = self.current[j] - self.last[j]
            self.gain += self.l1[j] * (fabs(self.last[j]) - fabs(self.current[j]))
            self.gain -= step * (self.first_gradient[j] + self.model_gradient[j]) / 2
        self.gain = fabs(self.gain)
