"""Proximal Newton steps on a working set. Each model is minimised by sweeps or exactly, whichever is cheaper."""

import math

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.native.machine import has_memory
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context
from nimsparse.solvers.costs import ENTRY_CYCLES, SOLVE_CYCLES
from nimsparse.solvers.wide._members import moving_weights
from nimsparse.solvers.wide.column_store import ColumnStore
from nimsparse.solvers.wide.descent_model import DescentModel
from nimsparse.solvers.wide.forcing import LOOSEST, Forcing
from nimsparse.solvers.wide.gram_model import MAX_WEIGHTS, GramModel, gram_bytes
from nimsparse.solvers.wide.set_hessian import entry_price
from nimsparse.subproblem.line_search import search_by_margins

MAX_STEPS = 15
# While the set is still changing, its models are solved roughly, until a step adds this fraction to the round's gain.
ROUND_GAIN = 0.15
# Prices in sparse entries of a sweep, from profiles on 20news and on genes: a dense entry; a pair of entries in a
# sparse and a dense Gram matrix, and reaching an entry's row; an operation of the factorisation; Python's share.
DENSE_ENTRY, SPARSE_PAIR, DENSE_PAIR, ROW_ACCESS = 1 / 4, 1, 1 / 40, 5
FACTOR_OPERATION, SWEEP_OVERHEAD = 1 / 40, 30_000
# For the hand-over, in cycles on word counts: an operation of the active set, and a sweep's visit to a weight.
OPERATION_CYCLES, VISIT_CYCLES = 2, 300
# A Gram matrix is worth at least the first count of sweeps, or the second if it will last: along a path, or under
# the squared loss. Beyond that it is worth this many times the last swept model's.
SWEEPS_SPARED, LASTING_SWEEPS_SPARED, EXACT_BONUS = 8, 100, 2
# It is renewed once the curvatures have drifted this far; or once its steps have cost as much as a new one, unless
# they still cut the gap by this factor.
MAX_DRIFT, QUICK_FALL, SWEEPS_A_STEP = 0.3, 0.2, 0.7
# An exact step takes in this fraction of its non-zero weights, and a few.
INTAKE, MIN_INTAKE = 0.25, 48
# Along a path the model is nearly right from the first step.
PATH_DAMPING = 1e-6
# Summing a dense matrix copies its columns, which may have this many entries or as many as the data.
DENSE_COPY = 6e6


def gram_price(
    problem: Problem, store: ColumnStore, size: int, entries: float, last: GramModel | None
) -> float:
    """Of summing and factorising the matrix of this many weights, in sparse entries; infinite if it is too large."""
    n_rows = store.n_rows
    room = gram_bytes(size)
    if (
        size > MAX_WEIGHTS
        or room > (problem.rows.memory_budget or math.inf) / 2
        or not has_memory(room, 1 / 2)
    ):
        return math.inf
    if store.rows is None:
        if n_rows * size > max(DENSE_COPY, problem.rows.n_entries):
            return math.inf
        summing = DENSE_PAIR * n_rows * size**2 / 2
    elif problem.n_outputs > 1:
        length = min(store.unevenness * problem.rows.n_entries / n_rows, size / problem.n_outputs)
        summing = entries * (ROW_ACCESS + entry_price(problem.n_outputs) * length) + size**2
    else:
        pairs = entries * min(store.unevenness * entries / n_rows, size) / 2
        summing = ROW_ACCESS * entries + SPARSE_PAIR * (last.pairs if last else pairs)
    return summing + FACTOR_OPERATION * size**3 / 3


class SubsetNewton:
    """It does not keep the context, which carries it: that cycle would hold the data after the fit."""

    def __init__(self, problem: Problem, store: ColumnStore, point: MarginLoss) -> None:
        self.problem, self.store, self.forcing = problem, store, Forcing(problem.penalty)
        self.point = point
        """The loss at the present weights. Only this holds it, so that each step frees the last one's arrays."""
        self.gram: GramModel | None = None
        self.spent = 0.0
        """On steps with the Gram matrix, in entries; infinite once one of them has overshot."""
        self.last_work: float = SWEEPS_SPARED
        """The sweeps that a Gram matrix is worth, going by the last model that was swept."""
        self.unsettled_work = 0.0
        """It is also worth those of all the models in a row that sweeps could not finish."""
        self.rough = self.quick = False
        self.squares: Floats | None = None
        """The Hessian's diagonal on the set, for a Gram matrix that was made elsewhere."""

    def resume(self, problem: Problem) -> None:
        """For the next penalty of a path."""
        damping = self.forcing.damping
        self.problem, self.forcing = problem, Forcing(problem.penalty)
        self.forcing.damping = min(self.forcing.damping, max(damping, PATH_DAMPING))

    def _count(self, entries: float) -> None:
        self.problem.count_passes(entries / max(self.problem.rows.n_entries * self.problem.n_outputs, 1))

    def solve(
        self,
        context: Context,
        subset: Integers,
        penalty: Penalty,
        w: Floats,
        gradient: Floats | None,
        accuracy: float,
        margin: float,
        changing: bool,
    ) -> tuple[Floats, bool]:
        """Shrink the gap on these weights by the factor `accuracy`, or to `margin` times below the target.

        Returns the weights, with the best intercepts, and whether that target was met.
        """
        forcing, stopping, point = self.forcing, context.stopping, self.point
        if not len(subset):
            forcing.record(point.loss_value, 0.0, 0.0, 0.0)
            return w, True
        coordinates = self.store.coordinates(subset)
        gradient = coordinates.dots(point.slopes) if gradient is None else gradient
        gap, objective = penalty.rough_gap(w, point.loss_value, gradient)
        goal, target = accuracy * gap, stopping.target(objective) / margin
        forcing.restart(objective, gap, target)
        first, self.rough, self.squares = objective, accuracy > 0 and changing, None
        for count in range(1, MAX_STEPS + 1):
            previous, previous_gap = objective, gap
            w_newton, exact = self._minimise_model(
                context, subset, coordinates.n_entries, point, penalty, w, gradient
            )
            trial = point.rows.given(coordinates.combine(w_newton)) if exact else None
            if trial and trial.loss_value + penalty.value(w_newton) <= objective * (1 + OBJECTIVE_ROUNDING):
                w, point, length = w_newton, trial, 1.0
            else:
                w, point, length = search_by_margins(
                    point, penalty, w, gradient, w_newton, coordinates.combine
                )
            self.point = point
            # Rescaled, a softmax's matrix would be flat in the wrong directions.
            if self.gram and not exact and self.store.n_outputs == 1:
                self.squares, gradient = coordinates.moments(point.diagonal, point.slopes)
            else:
                self.squares, gradient = None, coordinates.dots(point.slopes)
            gap, objective = penalty.rough_gap(w, point.loss_value, gradient)
            target = stopping.target(objective) / margin
            forcing.record(objective, gap, target, length)
            self._count(2 * coordinates.n_entries)
            context.counts["newton steps"] += 1
            self.problem.counter.other_cycles += 2 * SOLVE_CYCLES
            # The line search cannot see an overshoot whose cost is below the objective's rounding, but the gap can.
            if length < 1 or (forcing.stall.idle and gap > previous_gap):
                self.spent = math.inf
            self.quick = length >= 1 and gap <= max(QUICK_FALL * previous_gap, target)
            last = count == MAX_STEPS or forcing.stall.idle > 0 or target < gap <= goal
            last = last or (self.rough and previous - objective < ROUND_GAIN * (first - objective))
            last = last or context.out_of_time()
            if last or gap <= target:
                point, shift = point.with_best_intercept()
                if point is not self.point:
                    self.point, w = point, w.copy()
                    w[penalty.intercepts] += shift
                    if not last:
                        gradient = coordinates.dots(point.slopes)
                        gap, objective = penalty.rough_gap(w, point.loss_value, gradient)
                if last or gap <= target:
                    break
        return w, gap <= target

    def _minimise_model(
        self,
        context: Context,
        subset: Integers,
        entries: int,
        point: MarginLoss,
        penalty: Penalty,
        w: Floats,
        gradient: Floats,
    ) -> tuple[Floats, bool]:
        """Also says whether the model was the objective itself. Weights that rest at zero sit this step out."""
        moving, pulls, n_held = moving_weights(penalty.kernel, w, gradient)
        n_moving, quadratic = len(moving), self.problem.loss.quadratic
        if not n_moving:
            return w, False
        size, entries_each = min(n_moving, int((1 + INTAKE) * n_held) + MIN_INTAKE), entries / len(subset)
        price = gram_price(self.problem, self.store, size, size * entries_each, self.gram)
        sweep = n_moving * entries_each * (DENSE_ENTRY if self.store.rows is None else 1) + SWEEP_OVERHEAD
        if self.gram and not (price < math.inf and self._still_serves(point, price)):
            self.gram = None
        if self.gram is None:
            if quadratic or context.on_path:
                worthwhile = price <= LASTING_SWEEPS_SPARED * max(self.last_work / SWEEPS_SPARED, 1) * sweep
            else:
                whole = gram_price(self.problem, self.store, n_moving, n_moving * entries_each, None)
                worthwhile = whole <= self.last_work * sweep
            if not worthwhile:
                return self._descend(
                    context, subset, moving, point, penalty, w, gradient, sweep, price
                ), False
            self.gram, self.spent = (
                GramModel(self.store, point.own, point.coupling, 0.0 if quadratic else self.forcing.damping),
                0.0,
            )
            context.counts["gram matrices"] += 1
            self.problem.counter.other_cycles += ENTRY_CYCLES * price
        if size < n_moving:
            moving = moving[np.argpartition(-pulls, size)[:size]]
        w_newton = self.gram.minimise(subset, subset[moving], penalty, w, gradient, self.squares)
        self.spent += SWEEPS_A_STEP * sweep + DENSE_ENTRY * self.gram.operations
        self.problem.counter.other_cycles += OPERATION_CYCLES * self.gram.operations
        return w_newton, quadratic

    def _still_serves(self, point: MarginLoss, price: float) -> bool:
        assert self.gram is not None
        if self.problem.loss.quadratic:
            return True
        return (self.spent < price or self.quick) and self.gram.drift(point) <= MAX_DRIFT

    def _descend(
        self,
        context: Context,
        subset: Integers,
        places: Integers,
        point: MarginLoss,
        penalty: Penalty,
        w: Floats,
        gradient: Floats,
        sweep: float,
        exact_price: float,
    ) -> Floats:
        w_newton, forcing = w.copy(), self.forcing
        start = penalty.restricted(places), w[places], gradient[places]
        model = DescentModel(self.store, subset[places], point, *start, forcing.damping)
        settled = model.settle(context.rng, max(forcing.accuracy, LOOSEST * self.rough), exact_price / sweep)
        context.counts.update({"sweeps": model.sweeps, "hessian products": model.products})
        self._count(model.work * model.coordinates.n_entries)
        n_margins = self.store.n_outputs * self.store.n_rows
        cycles = ENTRY_CYCLES * (sweep + 4 * n_margins) + VISIT_CYCLES * len(places)
        self.problem.counter.other_cycles += model.work * cycles
        self.unsettled_work = 0 if settled else self.unsettled_work + model.work
        self.last_work = max(EXACT_BONUS * model.work, self.unsettled_work, SWEEPS_SPARED)
        w_newton[places] = model.w
        return w_newton
