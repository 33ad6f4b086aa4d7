"""The user's components, as the contracting methods see them."""

from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stopping import Check
from nimsparse.finite_sum.components import Overflow
from nimsparse.finite_sum.objective import Evaluation
from nimsparse.finite_sum.stopping import ComponentTest
from nimsparse.objective.problem import Measurement
from nimsparse.solvers.contracting.oracle import Oracle, Point
from nimsparse.subproblem.base import NotDefinite


@dataclass(frozen=True)
class _Visited(Point):
    evaluation: Evaluation


class ComponentOracle(Oracle):
    def __init__(self, stopping: ComponentTest) -> None:
        self._stopping, self.objective = stopping, stopping.objective
        self.components, self.penalty = self.objective.components, self.objective.penalty
        self.n_terms = self.components.n

    def visit(self, w: Floats) -> Point | None:
        found = self.objective.attempt(w)
        if found is None:
            return None
        measurement = Measurement(found.mean, found.gradient, np.empty(0))
        return _Visited(w, measurement, OBJECTIVE_ROUNDING * found.size, found)

    def hessian(self, w: Floats) -> Floats:
        return self.components.mean_hessian(w)

    def sampled_gradient(self, terms: Integers, w: Floats, anchor: Floats | None = None) -> Floats:
        mean = self.components.mean_gradient
        try:
            return mean(w, terms) - (0.0 if anchor is None else mean(anchor, terms))
        except Overflow:
            raise NotDefinite from None

    def sampled_hessian(self, terms: Integers, w: Floats) -> Floats:
        try:
            return self.components.mean_hessian(w, terms)
        except Overflow:
            raise NotDefinite from None

    def judge(self, point: Point, lower_bound: float) -> Check:
        assert isinstance(point, _Visited)
        self._stopping.accept_bound(lower_bound)
        return self._stopping.assess(point.evaluation)
