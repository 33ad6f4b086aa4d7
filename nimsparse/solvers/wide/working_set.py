"""Proximal Newton on a working set: l1 and elastic net, where most weights stay zero."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.column_store import BYTES_PER_ENTRY, ColumnStore
from nimsparse.solvers.wide.screening import Screen, screen
from nimsparse.solvers.wide.subset_newton import SubsetNewton

# While weights outside the set want to enter, Newton steps stop when the set's gap has shrunk by this factor.
ROUND_ACCURACY = 0.05
# After a check that fails, the next waits for a rough gap this many times smaller.
BACK_OFF = 10


@dataclass(frozen=True, kw_only=True)
class WorkingSet(Solver):
    """Proximal Newton on a working set of features, for l1 and the elastic net on rows in memory.

    An epoch is one pass over all the features, then Newton steps on those that are or may turn non-zero.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], l1=0.01, solver=nimsparse.solvers.WorkingSet()).report.converged
    True
    """

    name = "working-set"
    default_epochs = 500
    finds_bad_values = True

    def refusal(self, shape: Shape) -> str | None:
        if not shape.in_memory:
            return "it needs the rows in memory"
        if not (shape.penalty.separable and shape.penalty.has_l1):
            return "it needs an l1 penalty, and takes no ball"
        if shape.n_rows > np.iinfo(np.int32).max:
            return "it takes at most 2^31 - 1 rows"
        return None

    def memory(self, shape: Shape) -> int:
        """At worst, when every column enters the set."""
        return BYTES_PER_ENTRY * shape.n_entries + 8 * (12 * shape.size + 16 * shape.n_outputs * shape.n_rows)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _Run(problem, context).steps()


class _Run:
    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context, self.loss = problem, context, LossByMargins(problem)
        self.w, self.margin = context.start.copy(), 1.0

    def _begin(self) -> tuple[SubsetNewton, MarginLoss, Measurement]:
        """Along a path, the columns, their Gram matrix and the last gradient come from the fit before."""
        problem, context = self.problem, self.context
        newton, w, point, measurement = context.carried.get(WorkingSet.name, 4 * [None])
        if context.on_path and w is not None and np.array_equal(w, self.w):
            point.rows = self.loss
            return newton.resumed(problem, context), point, measurement
        size = problem.size // problem.n_outputs
        store = newton.store if newton else ColumnStore(self.loss.block, self.loss.row_weights, size, problem.n_outputs)
        by_output = self.w.reshape(problem.n_outputs, -1)
        if context.warm or (problem.penalty.has_bounds and by_output[:, : problem.rows.n_columns].any()):
            point = self.loss.at(self.w)
        else:
            levels = by_output[:, problem.rows.n_columns :].sum(axis=1)
            point = MarginLoss(self.loss, np.repeat(levels[:, None], problem.rows.n_rows, axis=1))
        measurement = point.measurement()
        # A row without a slope is skipped by the gradient, and could hide a NaN from it.
        if not (np.isfinite(measurement.gradient.sum()) and point.slopes.any(axis=0).all()):
            problem.require_finite_rows()
        return SubsetNewton(problem, context, store), point, measurement

    def steps(self) -> Iterator[Step]:
        problem, context, w = self.problem, self.context, self.w
        newton, point, measurement = self._begin()
        subset, stage, settled, epoch = np.zeros(0, np.int64), math.inf, False, 0
        while math.isfinite(point.loss_value + measurement.gradient.sum()):
            gradient, stuck = measurement.gradient, newton.forcing.stall.idle > 0 and stage == 1
            found = screen(problem, w, gradient, stage)
            stage = found.stage
            entering = not found.within(subset)
            if stage == 1 and (stuck or (settled and not entering) or self._nearly_proven(found, point, gradient)):
                check = context.stopping.assess_at_rounding(w, measurement, stuck)
                context.carried[WorkingSet.name] = newton, check.w, point, measurement
                yield Step(check.w, epoch, check)
                self.margin *= BACK_OFF
            elif epoch:
                yield Step(w, epoch)
            if stage == 1 and newton.forcing.stall.exhausted and not entering:
                return
            subset = self._stored(newton.store, found)
            final = stage == 1 and found.complete and (context.on_path or not entering)
            penalty = problem.penalty.restricted(subset)
            w[subset], point, settled = newton.solve(
                subset,
                penalty if stage == 1 else penalty.scaled(stage),
                w[subset],
                point,
                gradient[subset],
                0.0 if final else ROUND_ACCURACY,
                self.margin,
            )
            settled &= stage == 1
            measurement, epoch = point.measurement(), epoch + 1

    def _nearly_proven(self, found: Screen, point: MarginLoss, gradient: Floats) -> bool:
        """Whether the gap may be small enough, although some weights would still enter."""
        if found.excess > 1 + math.sqrt(self.context.stopping.tol) and not self.problem.penalty.has_l2:
            return False
        w, penalty = self.w[found.wanted], self.problem.penalty.restricted(found.wanted)
        gap, objective = penalty.rough_gap(w, point.loss_value, gradient[found.wanted])
        return gap * self.margin <= self.context.stopping.target(objective)

    @staticmethod
    def _stored(store: ColumnStore, found: Screen) -> Integers:
        """Candidates that only come near are not worth a pass over sparse rows to copy their columns."""
        if store.rows is None:
            store.add(found.chosen)
            return found.chosen
        if not store.holds(found.wanted).all():
            store.add(found.likely)
        return found.chosen[store.holds(found.chosen)]
