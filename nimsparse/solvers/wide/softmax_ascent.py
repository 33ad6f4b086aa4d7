"""Dual coordinate ascent for a softmax.

Its weights can outweigh the rows, so they exist only twice, each column's side by side. The second copy is the second
thread's during a sweep, the gradient during a check, and the answer at the end.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nimsparse._utils.arrays import Floats, untouched_zeros
from nimsparse.convergence.lower_bound import LowerBound
from nimsparse.convergence.stopping import Check
from nimsparse.native.simd import load_kernel
from nimsparse.objective.margins import LateGradient, MarginLoss, SoftmaxMarginLoss
from nimsparse.objective.penalties.uniform import SideBySideRidge
from nimsparse.objective.problem import Measurement
from nimsparse.solvers.base import Step
from nimsparse.solvers.wide.ascent_run import AscentRun
from nimsparse.solvers.wide.cocoa import MAX_THREADS

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _side_by_side, _softmax_ascent
else:
    _side_by_side = load_kernel("nimsparse.solvers.wide._side_by_side")
    _softmax_ascent = load_kernel("nimsparse.solvers.wide._softmax_ascent")

# So many columns of side-by-side weights stay in the cache while each class's are copied out.
FLATTENED_COLUMNS = 4096
# The loop keeps a failed check's weights and gradient, so it is told of none with more weights than this.
MOST_KEPT = 1 << 20


class SoftmaxRun(AscentRun):
    def _lay_out(self, *settings: Any) -> None:
        problem, block, n_classes = self.problem, self.loss.block, self.problem.n_outputs
        shape = block.n_columns + 1, -(-n_classes // 4) * 4
        self.copies = [untouched_zeros(shape, huge_pages=True) for _ in range(MAX_THREADS)]
        self.w = self.copies[0][: problem.size // n_classes, :n_classes].T
        rows = np.full((block.n_rows, n_classes + 1), math.nan)
        self.margins, self.norms = rows.T[:-1], rows.T[-1]
        self.multipliers = self.context.start[problem.penalty.intercepts]
        """An intercept is its multiplier, less `intercept_inv_l2` times the sum of its dual values."""
        state = block, self.loss.row_weights, rows, [copy.ravel() for copy in self.copies], *settings
        self.kernel = _softmax_ascent.SoftmaxAscent(n_classes, *state)
        ridge = SideBySideRidge(self.l2, n_classes, *shape, problem.fit_intercept)
        self.side_by_side = replace(problem, penalty=ridge)

    def _take_duals(self, point: MarginLoss) -> None:
        self.margins[:] = point.margins
        if self.intercept_inv_l2:
            self.multipliers += self.intercept_inv_l2 * point.slope_sums

    def _step_multipliers(self) -> None:
        before, self.multipliers = self.multipliers, self.w[:, -1].copy()
        self.w[:, -1] += self.multipliers - before

    def _rough_objective(self) -> float:
        margins = self.margins.copy()
        margins[:, np.isnan(margins[0])] = 0
        return self.loss.given(margins).loss_value + self.side_by_side.penalty.value(self.copies[0].ravel())

    def _check(self, fast: bool) -> tuple[Step, float, float]:
        problem, stopping, X = self.side_by_side, self.context.stopping, self.loss.block.X
        weights, spare = self.copies[:2]
        products = _side_by_side.products(X, weights, problem.n_outputs)
        point, shift = self.loss.given(products).with_best_intercept()
        assert isinstance(point, SoftmaxMarginLoss)
        _side_by_side.transposed(X, point.into_slopes(), spare)
        problem.count_passes()
        before = weights[-1].copy()
        weights[-1, : len(shift)] += shift
        objective = point.loss_value + problem.penalty.value(weights.ravel())
        bound, target = LowerBound(problem), stopping.target(objective)
        dual = problem.dual(0.0, spare.ravel(), point.abs_slopes)
        balanced = bound.offer(weights.ravel(), point.loss_value, dual, target).value < math.inf
        stopping.accept_bound(bound.value)
        gap, check = stopping.gap_at(objective), None
        if gap <= target < math.inf:
            w = self._flattened(weights, spare.ravel()[: self.w.size])
            check = Check(w, LateGradient(self.problem, w, point), objective, gap, gap, target)
        elif self.w.size <= MOST_KEPT or not balanced:
            # The usual test can mend intercepts that would not balance.
            w, gradient = (self._flattened(matrix, np.empty(self.w.size)) for matrix in (weights, spare))
            measurement = Measurement(point.loss_value, gradient, point.abs_slopes, point.intercept_hessian)
            check = stopping.assess(w, measurement, thorough=False, copy=False)
        weights[-1] = before
        if check is None:
            return Step(self.w, self.epoch), gap, target
        return Step(check.w, self.epoch, check), check.error, check.target

    def _flattened(self, matrix: Floats, out: Floats) -> Floats:
        """One class's weights after another."""
        n_classes, size = self.w.shape
        for start in range(0, size, FLATTENED_COLUMNS):
            columns = slice(start, min(start + FLATTENED_COLUMNS, size))
            out.reshape(n_classes, size)[:, columns] = matrix[columns, :n_classes].T
        return out
