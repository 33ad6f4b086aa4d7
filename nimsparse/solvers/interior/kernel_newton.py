"""Newton's method for one output under a common l2, in the rows' space alone.

The weights are X' coefficients, so the kernel X X' gives every margin and norm, and no step reads X.
"""

import math
from collections.abc import Iterator

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context
from nimsparse.solvers.interior import _submatrix
from nimsparse.solvers.interior.iterate import MAX_HALVINGS, floored_curvatures, searched
from nimsparse.solvers.interior.systems import as_columns, damped_factor, solved
from nimsparse.subproblem.base import NotDefinite

# A check reads X three or four times, so it waits until the next step would gain under this fraction of the target.
CHECK_BELOW = 0.1
# After these the full method takes over.
MAX_STEPS = 40


class KernelNewton:
    """Along a path it is carried on, with its kernel."""

    def __init__(self, loss: LossByMargins) -> None:
        block, start = loss.block, loss.problem.cold_start()
        self.kernel = as_columns(block).gram(np.ones(block.n_columns), block.n_rows)
        self.coefficients, self.intercept = np.zeros(block.n_rows), float(start[block.n_columns :].sum())
        self.images = np.zeros(block.n_rows)
        """The kernel times the coefficients."""

    def _direction(self, problem: Problem, point: MarginLoss) -> tuple[Floats, float]:
        """Of the coefficients and the intercept. At the optimum they are -slopes / l2, and with it they sum to 0."""
        l2, roots = problem.penalty.common_l2, np.sqrt(floored_curvatures(problem.loss, point)[0])
        scaled = _submatrix.gather(self.kernel, np.arange(len(roots)), roots)
        factor = damped_factor(scaled, np.full(len(roots), l2))
        step = -roots * solved(factor, (point.slopes[0] + l2 * self.coefficients) / roots)
        if not problem.fit_intercept:
            return step, 0.0
        response = roots * solved(factor, roots)
        shift = float((self.coefficients.sum() + step.sum()) / response.sum())
        return step - shift * response, shift

    def _point(self, loss: LossByMargins) -> MarginLoss:
        return loss.given((self.images + self.intercept).reshape(1, -1))

    def _penalty(self, l2: float) -> float:
        return l2 * float(self.coefficients @ self.images) / 2

    def _step(self, point: MarginLoss) -> tuple[float, float]:
        """Returns the fraction of the Newton step that was taken, and the gain that it foresaw."""
        problem, l2 = point.rows.problem, point.rows.problem.penalty.common_l2
        step, shift = self._direction(problem, point)
        moves = self.kernel @ step
        slope, curvature = l2 * float(step @ self.images), l2 * float(step @ moves)
        penalty = self._penalty(l2)

        def objective_at(length: float) -> float:
            trial = point.rows.given(point.products + length * (moves + shift))
            return trial.loss_value + penalty + length * (slope + length * curvature / 2)

        exact = problem.loss.quadratic
        length = 1.0 if exact else searched(objective_at, point.loss_value + penalty, 1.0, MAX_HALVINGS, True)
        if length:
            self.coefficients, self.images = self.coefficients + length * step, self.images + length * moves
            self.intercept += length * shift
        return length, (float(point.own[0] @ (moves + shift) ** 2) + curvature) / 2

    def ends(self, loss: LossByMargins, context: Context) -> Iterator[tuple[Floats, Floats]]:
        """The weights and the weighted dual values, each time that they seem worth a check."""
        problem, l2, last_gain, point = loss.problem, loss.problem.penalty.common_l2, 0.0, self._point(loss)
        for _ in range(MAX_STEPS):
            try:
                length, gain = self._step(point)
            except NotDefinite:
                return
            context.counts["newton steps"] += 1
            if not (length and math.isfinite(gain)):
                return
            point = self._point(loss)
            target = context.stopping.target(point.loss_value + self._penalty(l2))
            fall = 0.0 if problem.loss.quadratic else min(gain / last_gain, 1.0) if last_gain else 1.0
            if length == 1 and gain * fall <= CHECK_BELOW * target:
                problem.count_passes()
                w = loss.block.transposed(self.coefficients, problem.size)
                w[loss.block.n_columns :] = self.intercept
                yield w, -l2 * self.coefficients.reshape(1, -1)
            last_gain = gain
