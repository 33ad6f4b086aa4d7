"""A run of a first-order method: its step sizes, when it is checked, and what follows a bad epoch."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stopping import Check
from nimsparse.data._scans import all_ones
from nimsparse.data.blocks import Block
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order._sweep import Sweep
from nimsparse.solvers.first_order._weights import LaggedWeights, ScaledWeights, StampedWeights
from nimsparse.solvers.first_order.metric import ColumnScales, column_scales, plain_metric
from nimsparse.solvers.first_order.settings import FirstOrder
from nimsparse.solvers.first_order.subspace import Subspace
from nimsparse.solvers.first_order.visits import Visits

# A bad epoch cuts the step, by more if it overflowed. Good checks win the cut back slowly.
BACK_OFF, OVERFLOW_BACK_OFF, RECOVERY = 0.5, 0.1, 1.05
# A run ends when neither the objective nor the gap has improved for this many checks and epochs.
IDLE_CHECKS, IDLE_EPOCHS = 5, 60
# The stiffness is measured again when the epochs have grown, or the mean curvature has changed, by these factors.
REPLAN_GROWTH, REPLAN_CHANGE = 3, 2.0
# Checks that cost a pass of their own are at most this many epochs apart, or half the run so far.
CHECK_SPACING = 4
# Epochs between extrapolations, whose three passes cost about one epoch.
EXTRAPOLATION_SPACING = 6


def _mean_curvature(check: Check) -> float:
    known = check.measurement.intercept_hessian
    return 1.0 if known is None else float(known[0, 0])


class Run(ABC):
    """Subclasses give an epoch and the state that it starts from."""

    step_factor: ClassVar[float]
    """The step, times the stiffness of the stiffest visit."""
    max_decay: ClassVar[float]
    """The most that step * l2 may add up to in an epoch; a longer step would add only noise."""
    tolerated: ClassVar[int] = 1
    """An epoch is bad if it ends above all of this many checks before it."""
    slow_rate: ClassVar[float] = 0.85
    """Epochs crawl if each gains more than this share of the last one's gain."""
    max_slow_checks: ClassVar[float] = 2
    """Crawling checks in a row before extrapolation starts."""

    def __init__(self, solver: FirstOrder, problem: Problem, context: Context) -> None:
        self.solver, self.problem, self.context = solver, problem, context
        self.order, self.epoch, self.step_scale = solver.order, 0, 1.0
        self.best = context.stopping.check(context.start)
        if self.best.objective == math.inf and context.warm:
            self.best = context.stopping.check(problem.cold_start())
        self.last, self.last_epoch = self.best, 0
        self.scales: ColumnScales | None = None
        self.first_stiffness = 0.0
        self.subspace: Subspace | None = None
        self.slow_checks, self.gain = 0, math.inf

    @abstractmethod
    def restart(self, check: Check) -> None:
        """Forget everything and go on from this point."""

    @abstractmethod
    def advance(self) -> Floats:
        """Run an epoch; return the new weights in the metric's coordinates."""

    def accept(self, check: Check) -> None:  # noqa: B027
        """The last epoch ended well, at this point."""

    def needs_extrapolation(self, check: Check) -> bool:
        epochs = self.epoch - self.last_epoch
        gain = (self.last.objective - check.objective) / epochs
        self.slow_checks = self.slow_checks + 1 if gain > self.slow_rate**epochs * self.gain > 0 else 0
        self.gain = gain
        return self.slow_checks >= self.max_slow_checks

    def _judge(self, w: Floats) -> Check:
        """Check the epoch's end, and if there is a better point to extrapolate to, that one."""
        check = self.context.stopping.check(w)
        if check.converged:
            return check
        if self.subspace is None and self.needs_extrapolation(check) and self.solver.adapt:
            self.subspace = Subspace(self.problem.penalty)
        if self.subspace is None:
            return check
        further = self.subspace.minimiser(self.last, check)
        if further is not None:
            self.context.counts["extrapolations"] += 1
            check = min(
                self.context.stopping.check(further), check, key=lambda c: (not c.converged, c.objective)
            )
        if check.objective < self.last.objective:
            self.subspace.remember(self.last, check)
        else:
            self.subspace.forget()
        return check

    def back_off(self, check: Check) -> None:
        self.step_scale *= BACK_OFF if check.objective < math.inf else OVERFLOW_BACK_OFF

    def epochs_to_check(self, check: Check) -> int:
        """Until the gap should meet its target at the rate seen since the last check."""
        if self.subspace is not None:
            return EXTRAPOLATION_SPACING
        longest = max(CHECK_SPACING, self.epoch // 2)
        if not 0 < check.target < check.estimate < self.last.estimate < math.inf:
            return 1 + self.epoch // 8 if check.estimate <= check.target else longest
        rate = (math.log(self.last.estimate) - math.log(check.estimate)) / (self.epoch - self.last_epoch)
        needed = (math.log(check.estimate) - math.log(check.target)) / max(rate, 1e-9)
        return max(min(math.ceil(needed), longest), 1 + self.epoch // 16)

    def stiffness(self) -> float:
        return self.visits.stiffest

    def _plan_is_stale(self, check: Check) -> bool:
        if self.problem.loss.quadratic and not self.problem.penalty.has_l1:
            return False
        least, most = sorted((_mean_curvature(check), self.planned_curvature))
        return self.epoch >= REPLAN_GROWTH * max(self.planned_at, 1) or most > REPLAN_CHANGE * least

    def plan(self, check: Check) -> None:
        self.metric = plain_metric(self.problem) if self.scales is None else self.scales.metric(check)
        self.visits = Visits(self.problem, self.metric, check.w, self.order, cut=self.cuts_rows)
        self.planned_at, self.planned_curvature = self.epoch, _mean_curvature(check)
        # Where the loss is flat for every row, the penalty alone limits the step.
        stiffness = max(self.stiffness(), 1e-12 * self.first_stiffness) or 1.0
        self.first_stiffness = self.first_stiffness or stiffness
        decays = self.problem.penalty.l2 * (self.steps_an_epoch / self.max_decay)
        self.base_steps = 1 / np.maximum(stiffness / self.step_factor / self.metric.lengths, decays)

    @property
    def cuts_rows(self) -> bool:
        return self.solver.adapt

    @property
    def steps_an_epoch(self) -> int:
        return self.visits.count

    def step_sizes(self, factor: float = 1.0) -> Floats:
        return self.base_steps * (factor * self.solver.step * self.step_scale)

    @cached_property
    def weights(self) -> LaggedWeights:
        penalty = self.problem.penalty
        alike = penalty.smooth and self.metric.uniform and not np.ptp(penalty.l2[: self.metric.n_columns])
        return ScaledWeights(penalty) if alike else StampedWeights(penalty)

    def _new_sweep(self, block: Block) -> Sweep:
        ones = self.problem.rows.in_memory and not block.is_dense and all_ones(block.X.data)
        return Sweep(block, self.metric.centred, self.metric.levels, ones)

    @cached_property
    def _only_sweep(self) -> Sweep:
        return self._new_sweep(self.problem.rows.sample())

    def sweep(self, weights: LaggedWeights, *, unbiased: bool = True, **method: Any) -> None:
        problem, visits = self.problem, self.visits
        problem.count_passes(visits.count / problem.rows.n_rows)
        for block in problem.rows.blocks():
            repeats = visits.repeats(block)
            (self._only_sweep if problem.rows.in_memory else self._new_sweep(block)).visit(
                weights,
                problem.loss.kernel,
                visits.orders(block, repeats, self.context.rng),
                total_weight=problem.total_weight,
                visits=visits.count * unbiased,
                repeats=repeats,
                **method,
            )

    def _prepare(self) -> None:
        bound = self.problem.loss.max_curvature
        if self.solver.adapt:
            curvature = bound if bound < math.inf else _mean_curvature(self.best)
            self.scales = column_scales(self.problem, curvature if 0 < curvature < math.inf else 1.0)
        self.plan(self.best)
        self.restart(self.best)

    def steps(self) -> Iterator[Step]:
        yield Step(self.best.w, 0, self.best)
        if self.best.objective == math.inf:
            return
        self._prepare()
        recent = deque([self.best.objective], self.tolerated)
        due, idle, improved_at = 1, 0, 0
        min_objective, min_error = self.best.objective, self.best.error
        while idle < IDLE_CHECKS or self.epoch < improved_at + IDLE_EPOCHS:
            w = self.metric.outward(self.advance())
            self.epoch += 1
            if self.epoch < due and math.isfinite(w.sum()):
                yield Step(w, self.epoch)
                continue
            check, idle = self._judge(w), idle + 1
            if check.objective < min_objective or check.error < min_error:
                idle, improved_at = 0, self.epoch
            min_objective, min_error = min(min_objective, check.objective), min(min_error, check.error)
            if not (check.converged or check.objective <= max(recent) * (1 + OBJECTIVE_ROUNDING)):
                self.context.counts["step back-offs"] += 1
                yield Step(self.best.w, self.epoch, self.best)
                self.back_off(check)
                self.restart(self.best)
                recent = deque([self.best.objective], self.tolerated)
                due, self.last, self.last_epoch = self.epoch + 1, self.best, self.epoch
                continue
            yield Step(check.w, self.epoch, check)
            recent.append(check.objective)
            if check.objective <= self.best.objective * (1 + OBJECTIVE_ROUNDING):
                self.best = check
            self.step_scale = min(self.step_scale * RECOVERY, 1.0)
            if self._plan_is_stale(check):
                self.plan(check)
            if self.subspace is None:
                self.accept(check)
            else:
                self.restart(check)
            due, self.last, self.last_epoch = self.epoch + self.epochs_to_check(check), check, self.epoch
