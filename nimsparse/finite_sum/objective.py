"""The mean of the components plus the penalty, and full passes over it."""

import math
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.finite_sum.components import Components, Overflow
from nimsparse.objective.penalties.elastic_net import Penalty


@dataclass(frozen=True)
class Evaluation:
    x: Floats
    mean: float
    """Of the components."""
    gradient: Floats
    total: float
    """With the penalty."""
    size: float
    """What `total` would be if none of its terms cancelled."""


class Objective:
    def __init__(self, components: Components, penalty: Penalty, x0: Floats) -> None:
        self.components, self.penalty = components, penalty
        self.start = self.evaluate(penalty.project(x0))
        # Terms may cancel inside a component too, as in cosh(x) - 1, so rounding outlasts the value.
        self.unit = min(self.start.size, 1.0)

    def evaluate(self, x: Floats) -> Evaluation:
        values = self.components.values(x) / self.components.n
        mean, penalty = float(values.sum()), self.penalty.value(x)
        size = float(np.abs(values).sum()) + abs(penalty)
        if size == math.inf:
            raise Overflow("the objective overflows; rescale the variables")
        return Evaluation(x, mean, self.components.mean_gradient(x), mean + penalty, size)

    def attempt(self, x: Floats) -> Evaluation | None:
        """None where the objective is infinite."""
        try:
            return self.evaluate(x) if np.isfinite(x).all() else None
        except Overflow:
            return None

    def rise(self, start: Evaluation, end: Evaluation | None) -> float:
        """Where the values differ by no more than their rounding, the gradients tell."""
        if end is None:
            return math.inf
        rise = end.total - start.total
        if abs(rise) > OBJECTIVE_ROUNDING * (start.size + self.unit):
            return rise
        return -self.penalty.decrease(start.x, end.x, (start.gradient + end.gradient) / 2)
