"""Proximal Newton on a working set: l1 and elastic net, where most weights stay zero."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.gap import Dual, duality_gap
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.column_store import BYTES_PER_ENTRY, ColumnStore
from nimsparse.solvers.wide.descent_model import DescentModel
from nimsparse.solvers.wide.forcing import Forcing
from nimsparse.subproblem.line_search import search_by_margins

# The set takes in as many zero weights as it has non-zero ones, and at least this many.
MIN_INTAKE = 1000
# A zero weight is a candidate once its gradient reaches this share of its l1: it may well cross soon.
NEAR = 0.8
# While weights outside the set want to enter, Newton steps stop when the set's gap has shrunk by this factor.
ROUND_ACCURACY = 0.05
MAX_STEPS_A_ROUND = 10
# Sweeps and products for one model; a fresh model and a fresh set are then worth more.
MAX_WORK = 200
# Once models left unfinished have cost as much as a dense Hessian, one is formed, up to this size.
DENSE_SIZE, DENSE_BLOCKS = 2000, 4
# Its price, in entries swept: cutting out its columns, a dense multiplication, and Python's share of a sweep.
SLICING_PASSES, ENTRIES_PER_DENSE_PAIR, SWEEP_OVERHEAD_ENTRIES = 4, 1 / 20, 30_000
MIN_DENSE_WORK = 20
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


def _rough_gap(penalty: Penalty, w: Floats, loss_value: float, gradient: Floats) -> float:
    return duality_gap(penalty, w, loss_value, Dual(0.0, gradient, np.zeros(len(w)))).estimate


class _Run:
    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context, self.loss = problem, context, LossByMargins(problem)
        penalty = problem.penalty
        self.threshold = NEAR * penalty.l1
        self.forcing = Forcing(penalty)
        self.margin = 1.0
        self.wasted_work = 0
        self.entries_read = 0
        self.w, self.subset, self.epoch = context.start.copy(), np.zeros(0, np.int64), 0

    def _begin(self) -> tuple[MarginLoss, Measurement]:
        """Along a path, the columns and the last gradient come from the fit before."""
        problem, carried = self.problem, self.context.carried
        store, w, products, measurement = carried.get(WorkingSet.name, 4 * [None])
        size = problem.size // problem.n_outputs
        self.store: ColumnStore = store or ColumnStore(
            self.loss.block, self.loss.row_weights, size, problem.n_outputs
        )
        if self.context.warm and np.array_equal(w, self.w):
            return MarginLoss(self.loss, products), measurement
        if self.context.warm or self.w[~problem.penalty.is_intercept].any():
            point = self.loss.at(self.w)
        else:
            levels = self.w.reshape(problem.n_outputs, -1)[:, problem.rows.n_columns :].sum(axis=1)
            point = MarginLoss(self.loss, np.repeat(levels[:, None], problem.rows.n_rows, axis=1))
        measurement = point.measurement()
        # A row without a slope is skipped by the gradient, and could hide a NaN from it.
        if not (np.isfinite(measurement.gradient.sum()) and point.slopes.any(axis=0).all()):
            problem.require_finite_rows()
        return point, measurement

    def _select(self, gradient: Floats) -> tuple[Integers, Integers]:
        """The next working set, and the weights that are not zero or want to leave it."""
        penalty, w = self.problem.penalty, self.w
        candidates = np.flatnonzero((np.abs(gradient) >= self.threshold) | (w != 0))
        pull, l1 = -gradient[candidates], penalty.l1[candidates]
        blocked = np.where(pull > 0, penalty.upper[candidates] <= 0, penalty.lower[candidates] >= 0)
        violation = np.where(blocked, -np.inf, np.abs(pull) - l1)
        held = (w[candidates] != 0) | penalty.is_intercept[candidates]
        violation[held] = np.inf
        count = min(np.count_nonzero(violation > -np.inf), held.sum() + max(held.sum(), MIN_INTAKE))
        chosen = np.sort(candidates[np.argsort(-violation, kind="stable")[:count]])
        wanted = candidates[violation > 0]
        return chosen, wanted

    def steps(self) -> Iterator[Step]:
        context, stopping = self.context, self.context.stopping
        self.point, self.measurement = self._begin()
        while math.isfinite(self.point.loss_value + self.measurement.gradient.sum()):
            point, measurement = self.point, self.measurement
            chosen, wanted = self._select(measurement.gradient)
            context.carried[WorkingSet.name] = self.store, self.w.copy(), point.products, measurement
            gap, objective = self._subset_gap(wanted, point, measurement.gradient)
            stuck = self.forcing.stall.idle > 0
            if gap * self.margin <= stopping.target(objective) or stuck:
                check = stopping.assess_at_rounding(self.w, measurement, stuck)
                yield Step(check.w, self.epoch, check)
                self.margin *= BACK_OFF
            elif self.epoch:
                yield Step(self.w, self.epoch)
            entering = np.setdiff1d(wanted, self.subset, assume_unique=True)
            if self.forcing.stall.exhausted and not len(entering):
                return
            complete = len(wanted) <= len(chosen) and not len(entering)
            self._advance(chosen, wanted, 0.0 if complete else ROUND_ACCURACY)

    def _advance(self, chosen: Integers, wanted: Integers, accuracy: float) -> None:
        """One epoch. Candidates that only come near are not worth a pass to copy their columns."""
        problem = self.problem
        if not self.store.holds(wanted).all():
            self.store.add(chosen)
        self.subset = subset = chosen[self.store.holds(chosen)]
        point = self._solve_subset(subset, self.point, self.measurement.gradient[subset], accuracy)
        self.point, shift = point.with_best_intercept()
        self.w[problem.penalty.intercepts] += shift[: len(problem.penalty.intercepts)]
        self.measurement = self.point.measurement()
        problem.count_passes(self.entries_read / max(problem.rows.n_entries * problem.n_outputs, 1))
        self.entries_read, self.epoch = 0, self.epoch + 1

    def _subset_gap(self, subset: Integers, point: MarginLoss, gradient: Floats) -> tuple[float, float]:
        if not len(subset):
            return 0.0, point.loss_value
        penalty, w = self.problem.penalty.restricted(subset), self.w[subset]
        return _rough_gap(penalty, w, point.loss_value, gradient[subset]), point.loss_value + penalty.value(w)

    def _solve_subset(
        self, subset: Integers, point: MarginLoss, gradient: Floats, accuracy: float
    ) -> MarginLoss:
        """Newton steps until the gap of the problem on these weights has shrunk enough."""
        if not len(subset):
            self.forcing.record(point.loss_value, 0.0, 0.0, 0.0)
            return point
        penalty, coordinates = self.problem.penalty.restricted(subset), self.store.coordinates(subset)
        w = self.w[subset]
        gap = _rough_gap(penalty, w, point.loss_value, gradient)
        objective, goal = point.loss_value + penalty.value(w), accuracy * gap
        self.forcing.restart(objective, gap, self.context.stopping.target(objective) / self.margin)
        for _ in range(MAX_STEPS_A_ROUND):
            w_newton = self._minimise_model(subset, point, penalty, w, gradient)
            w, point, length = search_by_margins(point, penalty, w, gradient, w_newton, coordinates.combine)
            self.w[subset], gradient = w, coordinates.dots(point.slopes)
            gap, objective = (
                _rough_gap(penalty, w, point.loss_value, gradient),
                point.loss_value + penalty.value(w),
            )
            target = self.context.stopping.target(objective) / self.margin
            self.forcing.record(objective, gap, target, length)
            self.context.counts["newton steps"] += 1
            if gap <= max(goal, target) or self.forcing.stall.idle > 0:
                break
        return point

    def _minimise_model(
        self, subset: Integers, point: MarginLoss, penalty: Penalty, w: Floats, gradient: Floats
    ) -> Floats:
        """Weights that rest at zero sit this step out."""
        moving = np.flatnonzero((w != 0) | (np.abs(gradient) >= penalty.l1))
        w_newton, counts = w.copy(), self.context.counts
        if not len(moving):
            return w_newton
        subset, penalty, w, gradient = subset[moving], penalty.restricted(moving), w[moving], gradient[moving]
        model = DescentModel(self.store, subset, point, penalty, w, gradient, self.forcing.damping)
        max_work = min(self._dense_work(model) - self.wasted_work, MAX_WORK)
        met = model.settle(self.context.rng, self.forcing.accuracy, int(max(max_work, 1)))
        counts.update({"sweeps": model.sweeps, "hessian products": model.products})
        self.entries_read += (model.work + 2) * model.coordinates.n_entries
        self.wasted_work += 0 if met else model.work
        w_newton[moving] = model.w
        if not met and self.wasted_work >= self._dense_work(model):
            w_newton[moving] = model.solve_on_support(
                lambda support: point.rows.problem.hessian(self.w, subset[support])
            )
            self.wasted_work = 0
            counts["dense solves"] += 1
        return w_newton

    def _dense_work(self, model: DescentModel) -> float:
        """What a dense Hessian on the non-zero weights and its solve would cost, in sweeps."""
        size, rows, entries = len(model.support()), self.problem.rows, model.coordinates.n_entries
        # With more weights than margins it would be singular, and its solve would take many factorisations.
        if not 0 < size <= min(DENSE_SIZE, rows.n_rows * self.problem.n_outputs):
            return math.inf
        if DENSE_BLOCKS * 8 * size**2 > (rows.memory_budget or math.inf) / 2:
            return math.inf
        pairs = min(entries**2 / rows.n_rows, rows.n_rows * size**2 * ENTRIES_PER_DENSE_PAIR)
        cost = SLICING_PASSES * rows.n_entries + pairs + size**3 * ENTRIES_PER_DENSE_PAIR
        return MIN_DENSE_WORK + cost / (entries + SWEEP_OVERHEAD_ENTRIES)
