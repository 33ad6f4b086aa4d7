"""Without a duality gap: estimate the error of a point by the Newton decrement g'H^-1 g."""

import math

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.decrement import decrement_from_below, scaled_square
from nimsparse.errors import DataError
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver
from nimsparse.subproblem.whitening import Whitening, whiten

# The scaled gradient ignores how columns correlate, so it must be this much smaller than the tolerance.
SCALED_GRADIENT_MARGIN = 1e-4
# Without room for the whole Hessian, this many of the fullest columns get the exact test.
FULLEST_COLUMNS = 200
# Nearly collinear columns can overturn a bound's multiplier that is this small, scaled like the decrement's root.
WEAK_MULTIPLIER = 1e-7


class StationarityTest:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.whitening: Whitening | None = None
        """The last Hessian on all the weights and rows. A quadratic loss has no other."""
        self._whitened_at: Floats | None = None
        self._overlap_at: Floats | None = None

    def whitening_at(self, w: Floats) -> Whitening | None:
        """That Hessian, if it serves at this point."""
        serves = self.problem.loss.quadratic or (
            self._whitened_at is not None and np.array_equal(w, self._whitened_at)
        )
        return self.whitening if serves else None

    def found_overlap(self, w: Floats) -> bool:
        """Whether a well-determined Newton step from here let no row escape, so that a finite optimum exists."""
        whitening = self.whitening_at(w) if self._overlap_at is self._whitened_at else None
        return whitening is not None and not (whitening.ill_conditioned or whitening.null.size)

    def dense_whitening(self, w: Floats) -> Whitening:
        self.whitening = self.whitening or whiten(self.problem, w)
        return self.whitening

    def error(self, w: Floats, measurement: Measurement, target: float, dense: bool) -> float:
        """An estimate that is no longer refined once it exceeds `target`."""
        decrement = self._dense_decrement if dense else self._wide_decrement
        try:
            error, step = decrement(self.problem, w, measurement, target)
            rest = self.problem.without_escaping_rows(w, step) if error <= target else None
            if rest is None:
                self._overlap_at = w if error <= target else None
                return error
            # One far-out row can hold most of the curvature while its loss vanishes, and hide what the others
            # would gain. Leaving rows out lowers the optimum by no more than their own loss.
            others = rest.measure(w)
            return max(
                error, measurement.loss_value - others.loss_value + decrement(rest, w, others, target)[0]
            )
        except NotDefinite:
            return math.inf

    def _dense_decrement(
        self, problem: Problem, w: Floats, measurement: Measurement, target: float
    ) -> tuple[float, Floats]:
        penalty, gradient = problem.penalty, measurement.gradient
        if self.whitening and problem.loss.quadratic:
            return self.whitening.decrement(gradient), np.zeros(len(w))
        hessian = problem.hessian(w)
        _residual(problem, w, gradient, hessian.diagonal())
        if penalty.smooth:
            whitening = whiten(problem, w, hessian=hessian)
            if problem is self.problem:
                self.whitening, self._whitened_at = whitening, w
            return whitening.decrement(gradient), whitening.newton_step(gradient)[0]
        quadratic = Quadratic.lightly_damped(hessian, gradient, w)
        w_newton = inner_solver(penalty).minimise(quadratic)
        error = 2 * abs(quadratic.decrease(penalty, w_newton))
        weak = gradient**2 <= WEAK_MULTIPLIER**2 * hessian.diagonal() * measurement.loss_value
        subset = np.flatnonzero(penalty.on_face(w_newton) | weak)
        if error <= target and len(subset):
            error = max(
                error, whiten(problem, w, subset, hessian[np.ix_(subset, subset)]).decrement(gradient)
            )
        return error, w_newton - w

    def _wide_decrement(
        self, problem: Problem, w: Floats, measurement: Measurement, target: float
    ) -> tuple[float, Floats]:
        """The scaled gradient and, once that passes, what nearly equal columns hide from it."""
        penalty, diagonal = problem.penalty, problem.hessian_diagonal(w)
        residual = _residual(problem, w, measurement.gradient, diagonal)
        error = scaled_square(residual, diagonal + penalty.l2)
        if problem.dropped_by or not error <= SCALED_GRADIENT_MARGIN * target:
            return error if problem.dropped_by else error / SCALED_GRADIENT_MARGIN, np.zeros(len(w))
        moving = penalty.on_face(w)
        decrement, step = decrement_from_below(
            lambda vector: problem.hessian_product(w, vector) + penalty.l2 * vector,
            (diagonal + penalty.l2) * moving,
            residual,
            target,
        )
        error = max(error / SCALED_GRADIENT_MARGIN, decrement)
        if error <= target and moving.any():
            error = max(
                error, whiten(problem, w, _fullest(problem, np.flatnonzero(moving))).decrement(residual)
            )
        return error, step


def _residual(problem: Problem, w: Floats, gradient: Floats, diagonal: Floats) -> Floats:
    """The shortest subgradient."""
    residual = gradient - problem.penalty.balanced(w, gradient, np.arange(len(w)))
    tiny = np.finfo(float).tiny
    if ((diagonal < tiny) & (residual != 0) & (np.abs(residual) < math.sqrt(tiny))).any():
        raise DataError("a column's values are so small that their squares underflow; rescale it")
    return residual


def _fullest(problem: Problem, subset: Integers) -> Integers:
    """Powers, trends and other columns that nearly repeat each other have a value in most rows."""
    zeros = np.zeros(problem.size)
    sizes, squares = problem.sum_at(zeros, "column_moments")
    fill = np.divide(sizes**2, squares, out=zeros, where=squares > 0)[subset]
    return np.sort(subset[np.argsort(-fill, kind="stable")[:FULLEST_COLUMNS]])
