"""Stochastic gradient descent, the baseline. In a cyclic order it is the SIG paper's DIG."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order.run import Run
from nimsparse.solvers.first_order.settings import FirstOrder
from nimsparse.solvers.first_order.visits import CYCLIC_ORDERS, RANDOM_ORDERS

# Steps stay constant for long enough that the error along the flattest move falls as epoch^-DECAY_POWER.
# That halves the error after 60 epochs on w8a and sms_spam at C = 100.
DECAY_POWER = 1.5
LONGEST_PLATEAU = 100.0


@dataclass(frozen=True, kw_only=True)
class SGD(FirstOrder):
    """Proximal stochastic gradient descent.

    The step shrinks as 1 / epoch, so convergence is sublinear: give it a loose ``tol``.

    Parameters
    ----------
    order : {'reshuffle', 'random', 'cyclic', 'shuffled'}, default='reshuffle'
        As for `SIG`. 'cyclic' gives the SIG paper's DIG.
    step, adapt
        As for `SAGA`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SGD(step=0.5)
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver, tol=1e-2).report.converged
    True
    """

    order: str = "reshuffle"

    name = "sgd"
    orders = (*RANDOM_ORDERS, *CYCLIC_ORDERS)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _SgdRun(self, problem, context).steps()


class _SgdRun(Run):
    step_factor = 0.5
    max_decay = 1.0
    max_slow_checks = math.inf  # slow progress is normal for SGD, so never extrapolate

    # The epochs before the step starts to shrink.
    plateau = 1.0

    def accept(self, check: Check) -> None:
        """Postpone the decay if the last move had little curvature: steps of 1 / epoch would stall along it."""
        move = check.w - self.last.w
        change = check.measurement.gradient - self.last.measurement.gradient + self.problem.penalty.l2 * move
        length = np.sum(self.metric.inward(move) ** 2 / self.step_sizes())
        contraction = float(self.steps_an_epoch * (move @ change) / length)
        if self.solver.adapt and contraction > 0:
            self.plateau = max(self.plateau, min(DECAY_POWER / contraction, LONGEST_PLATEAU))

    def restart(self, check: Check) -> None:
        self.w = self.metric.inward(check.w)

    def advance(self) -> Floats:
        self.weights.start(
            self.w, np.zeros(len(self.w)), self.step_sizes(min(self.plateau / (1 + self.epoch), 1))
        )
        self.sweep(self.weights)
        self.w = self.weights.finish()[0]
        return self.w
