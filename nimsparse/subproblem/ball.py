"""The inner problem inside a ball of the 1- or 2-norm."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.ball import Ball
from nimsparse.subproblem.active_set import ActiveSet
from nimsparse.subproblem.base import DAMPING, InnerSolver, NotDefinite, Quadratic
from nimsparse.subproblem.fgm import FGM
from nimsparse.subproblem.round_ball import LAST_STEP, cholesky_solve, step_in_round_ball

# About the price of the search that finishes what the fast gradient method leaves.
FGM_STEPS = 100
# Halving the bracket this often exhausts a float64.
MAX_MULTIPLIERS = 60


@dataclass(frozen=True)
class _Relaxed:
    """The minimiser with the ball replaced by a multiplier."""

    multiplier: float
    w: Floats
    overshoot: float


class BallSolver(InnerSolver):
    """A 2-norm ball without l1 is solved directly; the others take FGM with projection.

    FGM is slow on collinear columns. What it leaves is finished exactly, by a search for the multiplier.
    """

    def __init__(self, penalty: Ball) -> None:
        super().__init__(penalty)
        ball = penalty.restricted(np.flatnonzero(~penalty.is_intercept))
        assert isinstance(ball, Ball)
        self.ball, self.fgm = ball, FGM(ball, FGM_STEPS)
        self.multiplier = 0.0

    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        ball = self.ball
        reduced, restore = quadratic.without(self.penalty.is_intercept)
        # Without curvature a weight would run off so far that the way back to the ball is all rounding.
        floor = DAMPING * np.abs(reduced.gradient) / ball.radius
        reduced = replace(reduced, damping=np.maximum(reduced.damping, floor))
        if ball.norm == 2 and not ball.has_l1:
            w = self._round(reduced)
        else:
            before = self.fgm.iterations
            w = self.fgm.attempt(reduced, accuracy, tolerance)
            self.iterations += self.fgm.iterations - before
            if not self.fgm.finished:
                w = self._finish(_recentred(reduced, w))
        if not np.isfinite(w).all():
            raise NotDefinite
        return restore(ball.kernel.drawn_in(w))

    def _round(self, quadratic: Quadratic) -> Floats:
        ball, centre = self.ball, quadratic.centre
        matrix = quadratic.hessian + np.diag(ball.l2 + quadratic.damping)
        step, self.multiplier, factorisations = step_in_round_ball(
            matrix, quadratic.gradient + ball.l2 * centre, centre, ball.radius, self.multiplier
        )
        self.iterations += factorisations
        return centre + step

    def _relax(self, quadratic: Quadratic, multiplier: float) -> _Relaxed:
        solver = ActiveSet(self.ball.relaxed(multiplier))
        w = solver.attempt(quadratic, 0.0, 0.0)
        self.iterations += solver.iterations
        return _Relaxed(multiplier, w, self.ball.overshoot(w))

    def _along_face(self, quadratic: Quadratic, point: _Relaxed) -> tuple[float, Floats]:
        """The multiplier and point at which Newton's method reaches the sphere, if no weight changes sign."""
        ball, face, w = self.ball, np.flatnonzero(point.w), point.w.copy()
        if not len(face):
            return 0.0, w
        diagonal = ball.relaxed(point.multiplier).l2 + quadratic.damping
        normal = np.sign(w[face]) if ball.norm == 1 else w[face]
        direction = cholesky_solve(quadratic.hessian[np.ix_(face, face)], diagonal[face])(normal)
        reach = ball.kernel.relative_norm(w)
        distance = (reach - 1) * (ball.radius if ball.norm == 1 else normal @ normal)
        change = max(float(distance / (normal @ direction)), -point.multiplier)
        w[face] -= change * direction
        return point.multiplier + change, w

    def _between(self, quadratic: Quadratic, outside: _Relaxed, inside: _Relaxed) -> float:
        """Where the dual's two tangents cross. It finds a jump in the norm at once, and bisects a slope."""
        ball = self.ball
        middle = _recentred(quadratic, (outside.w + inside.w) / 2)
        fall = ball.decrease(inside.w, outside.w, middle.gradient)
        crossing = fall / (outside.overshoot - inside.overshoot) / ball.radius**ball.norm
        low, high = outside.multiplier, inside.multiplier
        return crossing if low < crossing < high else (low + high) / 2

    def _finish(self, quadratic: Quadratic) -> Floats:
        ball = self.ball
        multiplier = ball.multiplier_at(quadratic.centre, quadratic.gradient)
        outside = inside = None
        for _ in range(MAX_MULTIPLIERS):
            point = self._relax(quadratic, multiplier)
            if multiplier == 0 and point.overshoot <= 0:
                return point.w
            outside, inside = (point, inside) if point.overshoot > 0 else (outside, point)
            if point.overshoot < 1:
                quadratic = _recentred(quadratic, point.w)
            multiplier, w = self._along_face(quadratic, point)
            settled = abs(multiplier - point.multiplier) <= LAST_STEP * multiplier
            if (settled or abs(point.overshoot) <= 4 * EPSILON) and (w * point.w >= 0).all():
                return w
            if outside and inside:
                if inside.multiplier - outside.multiplier <= 8 * EPSILON * inside.multiplier:
                    break
                if not outside.multiplier < multiplier < inside.multiplier:
                    multiplier = self._between(quadratic, outside, inside)
        if outside and inside:
            far, near = (ball.kernel.relative_norm(end.w) for end in (outside, inside))
            if far < math.inf:
                return inside.w + (1 - near) / (far - near) * (outside.w - inside.w)
        return inside.w if inside else quadratic.centre


def _recentred(quadratic: Quadratic, w: Floats) -> Quadratic:
    """The same function, damping included, written around `w`."""
    step = w - quadratic.centre
    gradient = quadratic.gradient + quadratic.hessian @ step + quadratic.damping * step
    return replace(quadratic, gradient=gradient, centre=w)
