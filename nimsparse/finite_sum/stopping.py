"""Decide whether a point minimises a sum that is known only through its callables."""

import math
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON, OBJECTIVE_ROUNDING
from nimsparse.convergence.stopping import Check
from nimsparse.errors import DataError
from nimsparse.finite_sum.hessian import ComponentHessian
from nimsparse.finite_sum.objective import Evaluation, Objective
from nimsparse.objective.problem import Measurement
from nimsparse.subproblem.base import NotDefinite

GAP, DECREMENT = "duality gap", "newton decrement"
# Tangent planes at this many Newton points may tighten a gap.
REFINEMENTS = 3
# Where a gap exists but rounding keeps it wide, the decrement must be this much smaller than the tolerance.
DECREMENT_MARGIN = 1e-4
STRETCH, MAX_STRETCHES = 4.0, 30
# Beside max(|x|, 1). The short probe shows a wrong gradient, the long one a point of inflection.
PROBE_LENGTHS = (1e-4, 1e-1)
# A value this far below a tangent plane, beside the terms' sizes, is not rounding.
BELOW_TANGENT = 1e-10


@dataclass
class ComponentCheck(Check):
    point: Evaluation
    test: str
    """What `error` is."""


class ComponentTest:
    """Both tests assume convexity and a true gradient, so every full pass is held to that."""

    def __init__(self, objective: Objective, tol: float, rng: np.random.Generator) -> None:
        self.objective, self.penalty, self.tol, self.rng = objective, objective.penalty, tol, rng
        penalty = self.penalty
        self.has_gap = penalty.bounded or bool(
            ((penalty.l2 > 0) | np.isfinite(penalty.upper - penalty.lower)).all()
        )
        self.lower_bound = -math.inf
        self.resolution = 0.0
        """The error that the rounding of x alone may cause, if this check has a Hessian to tell."""
        self.mean_convex = True
        """Nothing has shown the mean of the components to be non-convex. A gap needs that."""
        self.convex = True
        """The same, with the l2 term added."""
        self.last = objective.start
        self.checks = self.next_thorough = 0

    def target(self, point: Evaluation) -> float:
        # A large constant term must not loosen the test, nor may a minimum of 0 put it out of reach.
        scale = min(point.size, max(self.objective.start.total - point.total, 1.0))
        return max(self.tol * max(scale, EPSILON * self.objective.unit), self.resolution)

    def _compare(self, first: Evaluation, second: Evaluation) -> None:
        """Each point must lie above the other's tangent plane."""
        move, rise = second.x - first.x, second.mean - first.mean
        below = max(first.gradient @ move - rise, rise - second.gradient @ move)
        sizes = first.size + second.size + (np.abs(first.gradient) + np.abs(second.gradient)) @ np.abs(move)
        below -= max(BELOW_TANGENT, self.tol / 100) * sizes + OBJECTIVE_ROUNDING
        self.mean_convex &= not below > 0
        self.convex &= not below > self.penalty.l2 @ move**2 / 2

    def _side_pass(self, x: Floats, beside: Evaluation) -> Evaluation | None:
        """A pass at a point that only the test chose. The components may well be undefined there."""
        try:
            point = self.objective.evaluate(self.penalty.project(x))
        except DataError:
            return None
        self._compare(beside, point)
        return point

    def _probe(self, point: Evaluation) -> None:
        direction = self.rng.standard_normal(len(point.x)) * np.maximum(np.abs(point.x), 1.0)
        for length in PROBE_LENGTHS:
            self._side_pass(point.x + length * direction, point)
            self._side_pass(point.x - length * direction, point)

    def accept_bound(self, lower_bound: float) -> None:
        if math.isfinite(lower_bound):
            self.lower_bound = max(self.lower_bound, lower_bound)

    def _gap(self, point: Evaluation) -> float:
        """From the tangent plane at `point`, or from an earlier bound."""
        if not (self.has_gap and self.mean_convex):
            return math.inf
        own, rounding = self.penalty.linear_gap(point.x, point.gradient), OBJECTIVE_ROUNDING * point.size
        if math.isnan(own):
            return math.inf
        self.accept_bound(point.total - own * (1 + OBJECTIVE_ROUNDING) - rounding)
        return max(min(own, point.total - self.lower_bound + rounding), 0.0)

    def _refined_gap(
        self, point: Evaluation, curvature: ComponentHessian, w_newton: Floats, target: float
    ) -> float:
        """The gap is first order in the distance to the optimum, so a Newton point's plane is far tighter."""
        gap = self._gap(point)
        for _ in range(REFINEMENTS):
            nearer = self._side_pass(w_newton, point) if target < gap < math.inf else None
            if nearer is None:
                break
            self._gap(nearer)
            gap, w_newton = self._gap(point), curvature.newton_point(nearer)
        return gap

    def _fall_beyond(self, point: Evaluation, step: Floats, target: float) -> float:
        """How far the objective falls along ever longer steps: more than a Hessian that is too large says."""
        fall = 0.0
        for power in range(1, MAX_STRETCHES if step.any() else 0):
            rise = self.objective.rise(point, self._side_pass(point.x + STRETCH**power * step, point))
            if fall > target or rise > target - fall:
                break
            fall = max(fall, -rise)
        return fall

    def _second_order(self, point: Evaluation) -> tuple[float, float]:
        """The gap and the decrement, at the price of a Hessian."""
        curvature = ComponentHessian(self.objective, point)
        self.mean_convex &= not curvature.indefinite(0.0)
        self.convex &= self.mean_convex or not curvature.indefinite(self.penalty.l2)
        # Capped, so that a point which has drifted far along a flat direction earns no wide tolerance.
        self.resolution = min(curvature.resolution(), self.tol)
        target, w_newton = self.target(point), curvature.newton_point(point)
        step = w_newton - point.x
        mean_gradient = point.gradient + curvature.multiply(step) / 2
        decrement = 2 * abs(self.penalty.decrease(point.x, w_newton, mean_gradient))
        gap = (
            self._refined_gap(point, curvature, w_newton, target)
            if decrement <= 2 * target
            else self._gap(point)
        )
        allowed = max(target * DECREMENT_MARGIN, self.resolution) if gap < math.inf else target
        if gap > target and decrement <= allowed:
            decrement = max(decrement, 2 * self._fall_beyond(point, step, allowed))
        return gap, decrement if gap == math.inf or decrement <= allowed else math.inf

    def _due(self, gain: float, target: float) -> bool:
        """Once progress is small, and spaced out so that failed attempts stay a small share of the run."""
        if gain > target or self.checks < self.next_thorough:
            return False
        self.next_thorough = self.checks + 1 + self.checks // 4
        return True

    def assess(self, point: Evaluation, thorough: bool = False) -> ComponentCheck:
        self.checks, self.resolution = self.checks + 1, 0.0
        self._compare(self.last, point)
        gain, self.last = abs(self.objective.rise(self.last, point)), point
        target, gap, decrement = self.target(point), self._gap(point), math.inf
        # A stationary point has a gap of 0 even on a saddle, so the Hessian has its say as well.
        if thorough or gap <= target or self._due(gain, target):
            try:
                refined, decrement = self._second_order(point)
            except NotDefinite:
                refined = self._gap(point)
            target = self.target(point)
            if min(refined, decrement) <= target:
                self._probe(point)
            gap = refined if self.mean_convex else math.inf
        by_gap = gap <= target or (decrement > target and gap < math.inf)
        error, test = (gap, GAP) if by_gap else (decrement, DECREMENT)
        measurement = Measurement(point.mean, point.gradient, np.empty(0))
        return ComponentCheck(point.x, measurement, point.total, error, error, target, point, test)
