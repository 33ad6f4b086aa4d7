"""A run of a first-order method: its step sizes, when it is checked, and what follows a bad epoch.

Unless they name other data, the figures in this folder's comments are geometric means of passes over a9a, w8a,
ijcnn1, german.numer and sms_spam (at most 3,000 rows of each), with l2 and with l1, at C = 1 and tol = 1e-6.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stall import Stall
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

# An epoch that raises the objective halves the step, and each good check lengthens it again.
# Without that recovery SIG takes 44% more passes on w8a with l1, and fails from a step 300 times too long.
BACK_OFF, RECOVERY = 0.5, 1.05
# A run has stalled after this many checks, and also this many epochs, without progress.
IDLE_CHECKS, IDLE_EPOCHS = 5, 60
# Step sizes are estimated again when the epochs have grown, or the mean curvature has changed, by these factors.
# SAGA takes 59% more passes without the first, and 14% more without the second.
REPLAN_GROWTH, REPLAN_CHANGE = 3, 2.0
# Checks that cost a pass of their own are at most this many epochs apart, or half the run so far.
# Checking sooner when the gap should be met saves SAG and SAGA 6%.
CHECK_SPACING = 4
# Epochs between extrapolations. On the usual schedule of checks, SAGA's l1 fit in test_work.py is over twice as long.
EXTRAPOLATION_SPACING = 6


def _mean_curvature(check: Check) -> float:
    known = check.measurement.intercept_hessian
    return 1.0 if known is None else float(known[0, 0])


class Run(ABC):
    """Subclasses give an epoch and the state that it starts from."""

    # The step size is step_factor / L, where L is the largest Lipschitz constant of a visit.
    step_factor: ClassVar[float]
    # Caps step * l2, summed over an epoch. Without it a9a at C = 0.01 takes 60 to 90% more passes.
    max_decay: ClassVar[float] = 2.0
    # Extrapolation starts after max_slow_checks in a row at which the gain per epoch fell by less than slow_rate.
    slow_rate: ClassVar[float] = 0.85
    max_slow_checks: ClassVar[float] = 2

    def __init__(self, solver: FirstOrder, problem: Problem, context: Context) -> None:
        self.solver, self.problem, self.context = solver, problem, context
        self.order, self.epoch, self.step_scale = solver.order, 0, 1.0
        # The last accepted check, to which a bad epoch returns.
        self.last, self.last_epoch = context.stopping.check(context.start), 0
        self.scales: ColumnScales | None = None
        self.first_lipschitz = 0.0
        self.subspace: Subspace | None = None
        self.slow_checks, self.gain = 0, math.inf

    @abstractmethod
    def restart(self, check: Check) -> None:
        """Reset the method's state, to continue from this point."""

    @abstractmethod
    def advance(self) -> Floats:
        """Run an epoch; return the new weights in the metric's coordinates."""

    def accept(self, check: Check) -> None:  # noqa: B027
        """Update the method's state after an epoch that did not raise the objective."""

    def rose(self, check: Check) -> bool:
        return check.objective > self.last.objective * (1 + OBJECTIVE_ROUNDING)

    def needs_extrapolation(self, check: Check) -> bool:
        epochs = self.epoch - self.last_epoch
        gain = (self.last.objective - check.objective) / epochs
        self.slow_checks = self.slow_checks + 1 if gain > self.slow_rate**epochs * self.gain > 0 else 0
        self.gain = gain
        return self.slow_checks >= self.max_slow_checks

    def _judge(self, w: Floats) -> Check:
        """Check `w`. While extrapolating, check the extrapolated point too and return the better one."""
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

    def epochs_to_check(self, check: Check) -> int:
        """The epochs until the gap meets its target, if it keeps falling at the latest rate."""
        if self.subspace is not None:
            return EXTRAPOLATION_SPACING
        longest = max(CHECK_SPACING, self.epoch // 2)
        if not 0 < check.target < check.estimate < self.last.estimate < math.inf:
            return 1 if check.estimate <= check.target else longest
        rate = (math.log(self.last.estimate) - math.log(check.estimate)) / (self.epoch - self.last_epoch)
        needed = (math.log(check.estimate) - math.log(check.target)) / max(rate, 1e-9)
        return max(min(math.ceil(needed), longest), 1)

    def lipschitz(self) -> float:
        return self.visits.max_lipschitz

    def _plan_is_stale(self, check: Check) -> bool:
        if self.problem.loss.quadratic and not self.problem.penalty.has_l1:
            return False
        least, most = sorted((_mean_curvature(check), self.planned_curvature))
        return self.epoch >= REPLAN_GROWTH * max(self.planned_at, 1) or most > REPLAN_CHANGE * least

    def plan(self, check: Check) -> None:
        """Choose the preconditioner, the rows' repeats and the step sizes at this point."""
        self.metric = plain_metric(self.problem) if self.scales is None else self.scales.metric(check)
        self.visits = Visits(self.problem, self.metric, check.w, self.order, cut=self.cuts_rows)
        self.planned_at, self.planned_curvature = self.epoch, _mean_curvature(check)
        # Where the loss is flat for every row, the penalty alone limits the step.
        lipschitz = max(self.lipschitz(), 1e-12 * self.first_lipschitz) or 1.0
        self.first_lipschitz = self.first_lipschitz or lipschitz
        decays = self.problem.penalty.l2 * (self.steps_an_epoch / self.max_decay)
        self.base_steps = 1 / np.maximum(lipschitz / self.step_factor / self.metric.lengths, decays)

    @property
    def cuts_rows(self) -> bool:
        return self.solver.adapt

    @property
    def steps_an_epoch(self) -> int:
        return self.visits.count

    def step_sizes(self, factor: float = 1.0) -> Floats:
        return self.base_steps * (factor * self.solver.step * self.step_scale)

    @cached_property
    def columns_alike(self) -> bool:
        """Whether they share one step and one l2, and nothing else acts on them."""
        penalty = self.problem.penalty
        return penalty.smooth and self.metric.uniform and not np.ptp(penalty.l2[: self.metric.n_columns])

    @cached_property
    def weights(self) -> LaggedWeights:
        return (ScaledWeights if self.columns_alike else StampedWeights)(self.problem.penalty)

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
            curvature = bound if bound < math.inf else _mean_curvature(self.last)
            self.scales = column_scales(self.problem, curvature if 0 < curvature < math.inf else 1.0)
        self.plan(self.last)
        self.restart(self.last)

    def steps(self) -> Iterator[Step]:
        yield Step(self.last.w, 0, self.last)
        if self.last.objective == math.inf:
            return
        self._prepare()
        stall, due, improved_at = Stall(IDLE_CHECKS), 1, 0
        # A run that has needed many epochs also needs many to halve its gap, so the patience grows with it.
        while not stall.exhausted or self.epoch < improved_at + max(IDLE_EPOCHS, improved_at // 2):
            w = self.metric.outward(self.advance())
            self.epoch += 1
            if self.epoch < due and math.isfinite(w.sum()):
                yield Step(w, self.epoch)
                continue
            check = self._judge(w)
            stall.record(check.objective, check.error)
            if not stall.idle:
                improved_at = self.epoch
            if self.rose(check) and not check.converged:
                self.context.counts["step back-offs"] += 1
                yield Step(self.last.w, self.epoch, self.last)
                self.step_scale *= BACK_OFF
                self.restart(self.last)
                due, self.last_epoch = self.epoch + 1, self.epoch
                continue
            yield Step(check.w, self.epoch, check)
            self.step_scale = min(self.step_scale * RECOVERY, 1.0)
            if self._plan_is_stale(check):
                self.plan(check)
            if self.subspace is None:
                self.accept(check)
            else:
                self.restart(check)
            due, self.last, self.last_epoch = self.epoch + self.epochs_to_check(check), check, self.epoch
