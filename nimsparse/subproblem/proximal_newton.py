"""Inner solvers that need only the penalty's proximal map, with one step for all coordinates."""

import math
from collections.abc import Callable

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic
from nimsparse.subproblem.operator import fista

EXACT = 1e-10
# A round is a few gradient steps and one Newton step. The next solve goes on from where this one stops.
FEWEST_STEPS, MAX_ROUNDS = 10, 100
# Most proximal maps are piecewise linear, so a short difference gives their derivative to about 1e-9.
DIFFERENCE_STEP = 1e-7
NEWTON_CUT, NEWTON_TRIALS = 0.25, 12


class FastGradient:
    """FISTA to a given accuracy."""

    def __init__(
        self,
        penalty: Penalty,
        multiply: Callable[[Floats], Floats],
        lipschitz: float,
        accuracy: float,
        tolerance: float = 0.0,
    ) -> None:
        """`lipschitz` is a positive lower estimate of the Hessian's norm."""
        self.penalty, self.multiply = penalty, multiply
        self.length = self.longest = 1 / lipschitz if lipschitz > 0 else 0.0
        self.accuracy, self.tolerance = max(accuracy, EXACT), tolerance
        self.goal: float | None = None
        self.finished = False
        self.iterations = 0

    def _proximal_step(self, x: Floats, gradient: Floats, length: float) -> tuple[Floats, Floats]:
        point = x - length * gradient
        if not math.isfinite(point @ point):
            raise NotDefinite
        new = self.penalty.prox(point, length)
        self.rounding = 2 * EPSILON * math.sqrt(point @ point + new @ new) / length
        return new, (new - x) / length

    def descend(self, x: Floats, gradient: Floats, max_steps: int) -> Floats:
        steps = fista(self._proximal_step, self.multiply, x, gradient, self.length, self.longest)
        for count, (x, _, self.length, mapping) in enumerate(steps, 1):
            self.iterations, size = self.iterations + 1, math.sqrt(mapping @ mapping)
            self.goal = max(self.accuracy * size, self.tolerance) if self.goal is None else self.goal
            self.finished = size <= max(self.goal, self.rounding)
            if self.finished or count >= max_steps:
                return x
        raise NotDefinite


class ProximalNewton(InnerSolver):
    """The fast gradient method, with Newton steps on x = prox(x - t gradient) to cross ill-conditioned faces."""

    finished = False
    """Whether the last solve reached its accuracy."""

    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        matrix, x = quadratic.hessian + np.diag(quadratic.damping), quadratic.centre
        method = FastGradient(self.penalty, matrix.dot, float(matrix.diagonal().max()), accuracy, tolerance)

        def gradient(at: Floats) -> Floats:
            return quadratic.gradient + matrix @ (at - quadratic.centre)

        for _ in range(MAX_ROUNDS):
            x = method.descend(x, gradient(x), FEWEST_STEPS + len(x))
            if method.finished:
                break
            x = self._newton_step(matrix, gradient, x)
        self.iterations += method.iterations
        self.finished = method.finished
        return x

    def _newton_step(self, matrix: Floats, gradient: Callable[[Floats], Floats], x: Floats) -> Floats:
        """A point with a lower model value, or `x`."""
        penalty, step, identity = self.penalty, 1 / np.linalg.norm(matrix), np.eye(len(x))
        point = x - step * gradient(x)
        image, nudge = penalty.prox(point, step), DIFFERENCE_STEP * (np.abs(point).max() or 1.0)
        derivative = (
            np.array([penalty.prox(point + nudge * unit, step) - image for unit in identity]).T / nudge
        )
        try:
            direction = np.linalg.solve(identity - derivative + step * derivative @ matrix, image - x)
        except np.linalg.LinAlgError:
            return x
        value = penalty.value(x)
        for _ in range(NEWTON_TRIALS):
            point = x + direction - step * gradient(x + direction)
            if not math.isfinite(point @ point):
                break
            trial = penalty.prox(point, step)
            rise = (trial - x) @ gradient((trial + x) / 2) + penalty.value(trial) - value
            if rise <= 4 * EPSILON * (abs(value) + np.abs(x) @ np.abs(gradient(x))):
                return trial
            direction *= NEWTON_CUT
        return x
