"""Least squares from X'X, X'y and y'y. One pass builds them, and they give every objective and gap on a path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.nim.distributed_model import PartitionVisit, from_triangle
from nimsparse.solvers.nim.models import measured
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import DAMPING, MIN_DAMPING

# The moments stand in for the rows only while their rounding is below this fraction of the gap asked for.
TRUSTED = 0.1
# Later solves only refine the first, with the same factor.
MAX_SOLVES = 4


@dataclass(frozen=True)
class Moments:
    """The mean squared loss as a quadratic, expanded at w = 0."""

    loss_value: float
    gradient: Floats
    hessian: Floats
    roots: Floats
    """The root mean square of each column and then of the targets, in the sums that these came from."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        visit = PartitionVisit(
            problem.loss, np.zeros(problem.size), problem.total_weight, False, 0.0, 1, {0: None}
        )
        sums, triangle = problem.rows.reduce(visit)
        problem.count_passes()
        at_zero, hessian = measured(problem, sums, False)[0], from_triangle(triangle, problem.size)
        roots = np.sqrt(np.append(hessian.diagonal(), 2 * at_zero.loss_value))
        return cls(at_zero.loss_value, at_zero.gradient, hessian, roots)

    def without(self, part: Self, fraction: float) -> Self:
        """The other rows' moments, given those of a part that holds this fraction of the weight."""
        whole, removed = 1 / (1 - fraction), fraction / (1 - fraction)
        return type(self)(
            whole * self.loss_value - removed * part.loss_value,
            whole * self.gradient - removed * part.gradient,
            whole * self.hessian - removed * part.hessian,
            math.sqrt(whole + removed) * self.roots,
        )

    def measure(self, w: Floats) -> Measurement:
        """Unlike those of a sum of squared residuals, the terms of this loss cancel."""
        gradient = self.gradient + self.hessian @ w
        loss_value = max(self.loss_value + float(w @ (self.gradient + gradient)) / 2, 0.0)
        rounding = OBJECTIVE_ROUNDING * float(self.roots[:-1] @ np.abs(w) + self.roots[-1]) ** 2
        sizes = np.array([math.sqrt(2 * loss_value)])
        return Measurement(loss_value, gradient, sizes, self.hessian[-1:, -1:], rounding)


class _Solver:
    """An active set whose factor serves the whole path, as long as l2 stays the same."""

    def __init__(self, moments: Moments) -> None:
        self.moments, self.method = moments, _active_set.ActiveSet(len(moments.gradient))
        self.damping, self.diagonal = DAMPING * moments.roots[:-1] ** 2 + MIN_DAMPING, np.zeros(0)

    def advance(self, penalty: Penalty, w: Floats, gradient: Floats) -> bool:
        diagonal, before = penalty.l2 + self.damping, self.diagonal
        self.diagonal, model = diagonal, (self.moments.hessian, diagonal, gradient + penalty.l2 * w, w)
        box = penalty.l1, penalty.lower, penalty.upper
        return self.method.minimise(*model, *box, 0.0, np.array_equal(diagonal, before))


def steps_from_moments(problem: Problem, context: Context) -> Iterator[Step]:
    """Ends early if cancellation leaves the moments too few digits; then only the rows can prove the answer."""
    carried, stopping, w = context.carried, context.stopping, context.start.copy()
    if Moments not in carried:
        carried[Moments] = Moments.of(problem)
    moments: Moments = carried[Moments]
    solver = carried[_Solver] = carried.get(_Solver) or _Solver(moments)
    gradient, fit_intercept = moments.measure(w).gradient, problem.fit_intercept
    for epoch in range(1, MAX_SOLVES + 1):
        context.counts["solves"] += 1
        if not (
            math.isfinite(gradient.sum() + moments.roots.sum())
            and solver.advance(problem.penalty, w, gradient)
        ):
            return
        if fit_intercept:
            # Undo the damping's pull on the intercept, which a dual point must balance exactly.
            w[-1] -= (moments.gradient[-1] + moments.hessian[-1] @ w) / moments.hessian[-1, -1]
        measurement = moments.measure(w)
        target = stopping.target(measurement.loss_value + problem.penalty.value(w))
        if not measurement.rounding <= TRUSTED * target:
            measurement = problem.measure(w)
        gradient = measurement.gradient
        yield Step(w, epoch, stopping.assess(w, measurement, thorough=epoch > 2))
