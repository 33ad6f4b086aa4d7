"""Proximal Newton on a working set: l1 and elastic net, where most weights stay zero."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Integers
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step, continued
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.column_store import BYTES_PER_ENTRY, ColumnStore, _screening
from nimsparse.solvers.wide.dense_set import dense_set_steps
from nimsparse.solvers.wide.full_gradient import FullGradient
from nimsparse.solvers.wide.newton_cg import NewtonCG
from nimsparse.solvers.wide.subset_newton import SubsetNewton

# While weights outside the set want to enter, Newton steps stop when the set's gap has shrunk by this factor.
ROUND_ACCURACY = 0.05
# After a check that fails, the next waits for a rough gap this many times smaller.
BACK_OFF = 10
# The set is still changing while this many weights want to enter for each that is off zero.
CHANGING = 0.1
NO_WEIGHTS = np.zeros(0, np.int64)


@dataclass(frozen=True, kw_only=True)
class WorkingSet(Solver):
    """Proximal Newton on a working set of features, for l1 and the elastic net.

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
        if not (shape.penalty.separable and shape.penalty.has_l1):
            return "it needs an l1 penalty, and takes no ball"
        if shape.in_memory and shape.n_rows > np.iinfo(np.int32).max:
            return "it takes at most 2^31 - 1 rows"
        return None

    def memory(self, shape: Shape) -> int:
        """At worst, when every column enters the set. Elsewhere than in memory, a set takes what room is left."""
        if not shape.in_memory:
            return NewtonCG().memory(shape)
        return BYTES_PER_ENTRY * shape.n_entries + 8 * (12 * shape.size + 16 * shape.n_outputs * shape.n_rows)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        if not problem.rows.in_memory:
            return continued(dense_set_steps(problem, context), NewtonCG().iterate, problem, context)
        return _Run.of(problem, context).steps(problem, context)


class _Run:
    """Along a path it is carried on, with its columns, their Gram matrix and the last gradient."""

    def __init__(self, problem: Problem, context: Context) -> None:
        rows, n_outputs, loss = problem.rows, problem.n_outputs, LossByMargins(problem)
        self.store = ColumnStore(loss.block, loss.row_weights, problem.size // n_outputs, n_outputs)
        self.screen = _screening.Screen(problem.size, rows.n_rows * n_outputs, self.store.rows is not None)
        self.gradient, self.w = FullGradient(self.store), context.start.copy()
        by_output = self.w.reshape(n_outputs, -1)
        if context.warm or (problem.penalty.has_bounds and by_output[:, : rows.n_columns].any()):
            point = loss.at(self.w)
        else:
            levels = by_output[:, rows.n_columns :].sum(axis=1)
            point = loss.given(np.repeat(levels[:, None], rows.n_rows, axis=1))
        self.newton, self.measurement = SubsetNewton(problem, self.store, point), point.measurement()
        # A row without a slope is skipped by the gradient, and could hide a NaN from it.
        if not (np.isfinite(self.measurement.gradient.sum()) and point.slopes.any(axis=0).all()):
            problem.require_finite_rows()

    @classmethod
    def of(cls, problem: Problem, context: Context) -> "_Run":
        run: _Run | None = context.carried.get(cls)
        if run is None or not (context.on_path and (run.w == context.start).all()):
            run = context.carried[cls] = cls(problem, context)
        else:
            run.newton.point.rows.problem = problem
            run.newton.resume(problem)
        return run

    def steps(self, problem: Problem, context: Context) -> Iterator[Step]:
        screen, forcing, w = self.screen, self.newton.forcing, self.w
        subset, settled, epoch, margin = NO_WEIGHTS, False, 0, 1.0
        screen.start(problem.penalty, True)
        if not math.isfinite(self.measurement.loss_value + self.measurement.gradient.sum()):
            return
        while math.isfinite(self.measurement.loss_value):
            screen.update(w, self.measurement.gradient)
            last_stage, entering = screen.stage == 1, not screen.wanted_within(subset)
            stuck = last_stage and forcing.stall.idle > 0
            if (
                stuck
                or (settled and not entering)
                or (last_stage and self._nearly_proven(problem, context, margin))
            ):
                check = context.stopping.assess_at_rounding(w, self.measurement, stuck)
                yield Step(check.w, epoch, check)
                margin *= BACK_OFF
            elif epoch:
                yield Step(w, epoch)
            if last_stage and forcing.stall.exhausted and not entering:
                return
            subset = self._stored()
            final = last_stage and screen.n_wanted <= len(subset) and (context.on_path or not entering)
            penalty = (problem.penalty if last_stage else problem.penalty.scaled(screen.stage)).restricted(
                subset
            )
            start = w[subset], self.measurement.gradient[subset] if self.gradient.exact else None
            del self.measurement  # with many classes its gradient is large
            w[subset], settled = self.newton.solve(
                context,
                subset,
                penalty,
                *start,
                0.0 if final else ROUND_ACCURACY,
                margin,
                screen.n_wanted > (1 + CHANGING) * screen.n_held,
            )
            self.measurement, settled, epoch = (
                self.gradient.at(self.newton.point, screen.stage),
                settled and last_stage,
                epoch + 1,
            )

    def _nearly_proven(self, problem: Problem, context: Context, margin: float) -> bool:
        """Whether the gap may be small enough, although some weights would still enter."""
        if self.screen.excess > 1 + math.sqrt(context.stopping.tol) and not problem.penalty.has_l2:
            return False
        wanted = self.screen.wanted()
        point = self.w[wanted], self.measurement.loss_value, self.measurement.gradient[wanted]
        gap, objective = problem.penalty.restricted(wanted).rough_gap(*point)
        return gap * margin <= context.stopping.target(objective)

    def _stored(self) -> Integers:
        """Candidates that only come near are not worth a pass over sparse rows to copy their columns."""
        store, chosen = self.store, self.screen.chosen(len(self.w))
        if store.rows is None:
            store.add(chosen)
            return chosen
        if not store.holds(self.screen.wanted()).all():
            store.add(np.union1d(chosen, self.screen.likely()))
        return chosen[store.holds(chosen)]
