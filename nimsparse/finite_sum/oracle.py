"""The user's components, as the contracting methods see them."""

from dataclasses import dataclass

import numpy as np

from nimsparse.arrays import Floats, Integers
from nimsparse.finite_sum.components import Overflow
from nimsparse.finite_sum.inner import any_inner_solver
from nimsparse.finite_sum.judge import Judge
from nimsparse.finite_sum.objective import Evaluation
from nimsparse.objective.penalty import Penalty
from nimsparse.objective.problem import Measurement
from nimsparse.solvers.inner.base import InnerSolver, NotDefinite
from nimsparse.solvers.lower_bound import OBJECTIVE_ROUNDING
from nimsparse.solvers.oracle import Oracle, Point
from nimsparse.solvers.proof import Check


@dataclass(frozen=True)
class _Visited(Point):
    evaluation: Evaluation


class ComponentOracle(Oracle):
    def __init__(self, judge: Judge) -> None:
        self._judge, self.objective = judge, judge.objective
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
        self._judge.accept_bound(lower_bound)
        return self._judge.assess(point.evaluation)

    def inner_solver(self, penalty: Penalty, name: str) -> InnerSolver:
        return any_inner_solver(penalty, name)
