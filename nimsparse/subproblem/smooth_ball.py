"""The inner problem inside a p-norm ball, by a barrier method, which no scale or collinearity of the columns slows.

In units of the radius, each weight is a positive part less a negative one, and the ball holds the parts' sums.
That makes both |w|^p and the l1 term smooth.
"""

import math

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.smooth_ball import SmoothBall, p_norm
from nimsparse.subproblem.active_set import ActiveSet
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic
from nimsparse.subproblem.round_ball import cholesky_solve

# The barrier falls by this factor whenever a Newton step is expected to gain less than the barrier costs.
BARRIER_CUT = 0.03
# A solve ends once the barrier costs this fraction of what was gained.
EXACT = 1e-7
MAX_STEPS, MAX_HALVINGS = 200, 40
TO_BOUNDARY = 0.99


class _CentralPath:
    """Minimises the model, less `barrier` times: the mean of the parts' logarithms, and that of 1 - sum sizes^p."""

    def __init__(self, ball: SmoothBall, quadratic: Quadratic) -> None:
        radius, self.p, centre = ball.radius, ball.norm, quadratic.centre
        gradient = quadratic.gradient + ball.l2 * centre
        unit = p_norm(np.abs(gradient) + ball.l1, self.p / (self.p - 1))
        self.matrix = (quadratic.hessian + np.diag(ball.l2 + quadratic.damping)) * (radius / unit)
        self.gradient, self.l1, self.centre = gradient / unit, ball.l1 / unit, centre / radius
        # The gap at the centre says which point of the path is near it.
        self.barrier = min(max(ball.linear_gap(centre, quadratic.gradient) / radius / unit, 1e-13), 0.5)
        inset = self.barrier / (4 * len(centre) ** (1 / self.p))
        self.parts = (1 - self.barrier) * np.maximum([self.centre, -self.centre], 0) + inset
        self.slack = -math.expm1(self.p * math.log(p_norm(self.parts.sum(axis=0), self.p)))

    @property
    def point(self) -> Floats:
        return self.parts[0] - self.parts[1]

    def gain(self) -> float:
        step = self.point - self.centre
        fall = self.l1 @ (np.abs(self.centre) - np.abs(self.point))
        return float(fall - step @ (self.gradient + self.matrix @ step / 2))

    def _direction(self, gradient: Floats, aim: float) -> tuple[Floats, float]:
        """The parts' steps towards the path's point at `aim`, with the curvature of the present barrier."""
        p, sizes, count = self.p, self.parts.sum(axis=0), self.parts.size
        normal, multiplier = p * sizes ** (p - 1), self.barrier / self.slack
        up, down = self.barrier / (4 * count) / self.parts**2
        bend = multiplier * (p - 1) * normal / sizes
        total, pushes = up + down + bend, aim / count / self.parts
        solve = cholesky_solve(self.matrix, (4 * up * down + bend * (up + down)) / total)

        def steps(on_weights: Floats, on_sizes: Floats) -> Floats:
            move = solve(on_weights - (up - down) / total * on_sizes)
            return (on_sizes + move * np.array([2 * down + bend, -2 * up - bend])) / (2 * total)

        # The ball couples all the sizes, in a term of rank one.
        on_weights, on_sizes = (pushes[0] - pushes[1]) / 2 - gradient, pushes.sum(axis=0) / 2 - self.l1
        free, outward = steps(on_weights, on_sizes - multiplier * normal), steps(0 * normal, normal)
        rise = (free.sum(axis=0) @ normal - self.slack * (1 - aim / self.barrier)) / (
            self.slack / multiplier + outward.sum(axis=0) @ normal
        )
        step = free - rise * outward
        forces = on_sizes - aim / self.slack * normal
        return step, float(on_weights @ (step[0] - step[1]) + forces @ step.sum(axis=0))

    def advance(self, aim: float) -> float:
        """One damped Newton step. Returns twice its expected gain, or NaN if it found none."""
        gradient = self.gradient + self.matrix @ (self.point - self.centre)
        step, decrement = self._direction(gradient, aim)
        move, sizes, growth = step[0] - step[1], self.parts.sum(axis=0), step.sum(axis=0)
        slope, curvature = gradient @ move + self.l1 @ growth, move @ self.matrix @ move
        length, self.barrier = 1 / max(float((-step / self.parts).max()) / TO_BOUNDARY, 1.0), aim
        for _ in range(MAX_HALVINGS):
            # Changes are summed, not differences taken, since the slack is far below the sum's rounding.
            rates = self.p * np.log1p(length * growth / sizes)
            used = float(np.exp(self.p * np.log(sizes) + np.maximum(rates, 0)) @ _relative_change(rates))
            if used < TO_BOUNDARY * self.slack:
                logs = np.log1p(length * step / self.parts).mean() + math.log1p(-used / self.slack)
                if length * (slope + length * curvature / 2) - aim * logs <= 4 * EPSILON * aim:
                    self.parts, self.slack = self.parts + length * step, self.slack - used
                    return decrement
            length /= 2
        return math.nan


def _relative_change(logarithms: Floats) -> Floats:
    """exp(x) - 1 over the larger of exp(x) and 1."""
    return -np.sign(logarithms) * np.expm1(-np.abs(logarithms))


class SmoothBallSolver(InnerSolver):
    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        ball = self.penalty.restricted(np.flatnonzero(~self.penalty.is_intercept))
        assert isinstance(ball, SmoothBall)
        reduced, restore = quadratic.without(self.penalty.is_intercept)
        loose = ActiveSet(Penalty(ball.l1, ball.l2, ball.lower, ball.upper, ball.is_intercept))
        w = loose.minimise(reduced)
        if not p_norm(w, ball.norm) <= ball.radius:
            w = self._on_sphere(ball, reduced, max(accuracy**2, EXACT))
        return restore(ball.drawn_in(w))

    def _on_sphere(self, ball: SmoothBall, quadratic: Quadratic, accuracy: float) -> Floats:
        path, decrement = _CentralPath(ball, quadratic), math.inf
        for _ in range(MAX_STEPS):
            centred = decrement <= path.barrier / 4
            if math.isnan(decrement) or (centred and path.barrier <= max(accuracy * path.gain(), EPSILON)):
                break
            decrement = path.advance(path.barrier * (BARRIER_CUT if centred else 1.0))
            self.iterations += 1
        # A proximal step, too short to go uphill, lands on the sphere and gives exact zeros.
        w, matrix = ball.radius * path.point, quadratic.hessian + np.diag(quadratic.damping)
        roots = np.sqrt(matrix.diagonal())
        steps = 1 / (roots * (np.abs(matrix) @ (1 / roots)))
        w = ball.prox(w - steps * (quadratic.gradient + matrix @ (w - quadratic.centre)), steps)
        if not np.isfinite(w).all():
            raise NotDefinite
        return w
