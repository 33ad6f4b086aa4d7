"""The inner problem with any penalty, by the fast gradient method on centred and scaled columns."""

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.subproblem._iterative import FastGradient
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic

EXACT = 1e-10
# Enough for a condition number of about 1e7; the next solve goes on from where this one stops.
MAX_STEPS = 50_000


class FGM(InnerSolver):
    def __init__(self, penalty: Penalty, max_steps: int = MAX_STEPS) -> None:
        super().__init__(penalty)
        weights = np.flatnonzero(~penalty.is_intercept)
        self.weights_penalty = penalty.restricted(weights) if len(penalty.intercepts) else penalty
        self.max_steps = max_steps
        self.lipschitz = 1.0
        self.finished = False
        """Whether the last solve reached its accuracy before `max_steps`."""

    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        reduced, restore = quadratic.without(self.penalty.is_intercept)
        iteration = FastGradient(
            reduced.hessian, reduced.damping, max(accuracy, EXACT), tolerance, self.max_steps
        )
        weights = iteration.minimise(
            self.weights_penalty.kernel, reduced.centre, reduced.gradient, self.lipschitz
        )
        self.iterations += iteration.iterations
        if not np.isfinite(weights.sum() + iteration.lipschitz):
            raise NotDefinite
        self.lipschitz, self.finished = iteration.lipschitz, iteration.finished
        return restore(weights)
