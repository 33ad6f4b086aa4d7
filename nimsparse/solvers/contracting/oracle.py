"""What the contracting methods ask of a finite sum, and how a linear model answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stopping import Check
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import PIECE_ROWS
from nimsparse.data.sources import MemoryRows, total
from nimsparse.objective.gap import ROUNDING
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.base import Context
from nimsparse.solvers.contracting._batch import add_batch
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver
from nimsparse.subproblem.line_search import search_by_passes

# The intercept usually takes one or two Newton steps. The cap is for a start where the loss is saturated.
MAX_INTERCEPT_STEPS = 50
# A loss this many times the first counts as overflow: a Newton step lowers an exponential only by a factor of e.
# Without it, the Poisson outlier in test_contracting.py takes 8 to 12 times the passes, or fails.
RUNAWAY = 1e6


@dataclass(frozen=True)
class Point:
    """A full pass at `w`."""

    w: Floats
    measurement: Measurement
    # How far the measured value may be off; infinite if an intercept's gradient is not 0.
    rounding: float


class Oracle(ABC):
    """The mean of `n_terms` smooth convex terms, and a penalty."""

    penalty: Penalty
    n_terms: int

    @abstractmethod
    def visit(self, w: Floats) -> Point | None:
        """Measure `w`, with any intercepts moved to their best values; None if the sum overflows there."""

    @abstractmethod
    def hessian(self, w: Floats) -> Floats: ...

    @abstractmethod
    def sampled_gradient(self, terms: Integers, w: Floats, anchor: Floats | None = None) -> Floats:
        """The mean gradient of some terms at `w`, less that at `anchor`."""

    @abstractmethod
    def sampled_hessian(self, terms: Integers, w: Floats) -> Floats: ...

    @abstractmethod
    def judge(self, point: Point, lower_bound: float) -> Check:
        """Test a point, given one more lower bound on the optimum."""

    def quadratic(self, hessian: Floats, gradient: Floats, w: Floats) -> Quadratic:
        return Quadratic.lightly_damped(hessian, gradient, w)


class LinearOracle(Oracle):
    """The methods see min over b of loss(w, b), which is convex and smooth in the bounded weights alone."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.stopping, self.counts = problem, context.stopping, context.counts
        self.penalty, self.n_terms = problem.penalty, problem.rows.n_rows
        self.ceiling = math.inf
        # The last rows copied, since one batch may serve both the Hessian and the gradient.
        self._copied: tuple[Integers, MemoryRows] | None = None
        self.stopping.allow_dense_block()

    def _imbalance(self, measurement: Measurement) -> float:
        """The intercepts' gradient, relative to the absolute slopes that it sums."""
        gradient = np.abs(measurement.gradient[self.penalty.intercepts])
        if not gradient.any():
            return 0.0
        return float(np.max(gradient / measurement.abs_slopes, where=gradient > 0, initial=0.0))

    def _intercept_step(
        self, w: Floats, measurement: Measurement
    ) -> tuple[Floats, Measurement, float] | None:
        problem, intercepts = self.problem, self.penalty.intercepts
        hessian = measurement.intercept_hessian
        hessian = problem.hessian(w, intercepts) if hessian is None else hessian
        gradient, w_newton = measurement.gradient[intercepts], w.copy()
        quadratic = Quadratic.lightly_damped(hessian, gradient, w[intercepts])
        try:
            w_newton[intercepts] = inner_solver(self.penalty.restricted(intercepts)).minimise(quadratic)
        except NotDefinite:
            return None
        self.counts["intercept steps"] += 1
        found = search_by_passes(problem, w, measurement, w_newton)
        return found if found[2] else None

    def visit(self, w: Floats) -> Point | None:
        measurement = self.problem.measure(w)
        if not (measurement.loss_value < self.ceiling and math.isfinite(measurement.gradient.sum())):
            return None
        if self.ceiling == math.inf:
            self.ceiling = RUNAWAY * max(measurement.loss_value, self.problem.targets.null_loss)
        imbalance = self._imbalance(measurement)
        for _ in range(MAX_INTERCEPT_STEPS):
            found = self._intercept_step(w, measurement) if imbalance > ROUNDING else None
            if found is None:
                break
            before, loss_value = imbalance, measurement.loss_value
            w, measurement, _ = found
            imbalance = self._imbalance(measurement)
            # Stop once rounding error prevents further progress.
            if imbalance > before / 2 and measurement.loss_value >= loss_value * (1 - OBJECTIVE_ROUNDING):
                break
        rounding = (OBJECTIVE_ROUNDING + imbalance) * measurement.loss_value
        return Point(w, measurement, rounding if imbalance <= ROUNDING else math.inf)

    def hessian(self, w: Floats) -> Floats:
        return self.problem.hessian(w)

    def _pieces(self, terms: Integers) -> Iterator[Problem]:
        """For a softmax: problems whose means add up to an unbiased estimate. Each copies a bounded number of rows."""
        problem = self.problem
        targets = replace(problem.targets, total_weight=problem.total_weight * len(terms) / self.n_terms)
        for start in range(0, len(terms), PIECE_ROWS):
            rows = terms[start : start + PIECE_ROWS]
            if self._copied is None or not np.array_equal(rows, self._copied[0]):
                self._copied = rows, MemoryRows(problem.rows.sample().take(rows))
            yield replace(problem, rows=self._copied[1], targets=targets)

    def sampled_gradient(self, terms: Integers, w: Floats, anchor: Floats | None = None) -> Floats:
        if self.problem.n_outputs == 1:
            return self._in_place(terms, w, anchor)
        return total(
            piece.measure(w).gradient - (0.0 if anchor is None else piece.measure(anchor).gradient)
            for piece in self._pieces(terms)
        )

    def sampled_hessian(self, terms: Integers, w: Floats) -> Floats:
        if self.problem.n_outputs > 1:
            return total(piece.hessian(w) for piece in self._pieces(terms))
        self._in_place(terms, w, gram=(gram := self.problem.rows.sample().new_gram(len(w))))
        return gram.total()

    def _in_place(
        self, terms: Integers, w: Floats, anchor: Floats | None = None, gram: Gram | None = None
    ) -> Floats:
        problem, fraction = self.problem, len(terms) / self.n_terms
        problem.count_passes(fraction * (1 if anchor is None else 2))
        block, total_weight = problem.rows.sample(), problem.total_weight * fraction
        return add_batch(block, problem.loss.kernel, terms, w, total_weight, anchor, gram)

    def judge(self, point: Point, lower_bound: float) -> Check:
        self.stopping.accept_bound(lower_bound)
        return self.stopping.assess(point.w, point.measurement)

    def quadratic(self, hessian: Floats, gradient: Floats, w: Floats) -> Quadratic:
        quadratic = super().quadratic(hessian, gradient, w)
        if self.problem.loss.curvature_floor:
            # Intercepts are unbounded, so damp their steps to about 1. Otherwise SNewton takes 87% more passes
            # on a9a, ijcnn1 and german.numer (3,000 rows at most, radius 5, tol = 1e-3).
            intercepts = self.penalty.intercepts
            quadratic.damping[intercepts] += np.abs(gradient[intercepts])
        return quadratic
