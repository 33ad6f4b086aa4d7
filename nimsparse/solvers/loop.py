"""The epoch loop that every solver shares: it keeps the best point and the history, and decides when to stop."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nimsparse.convergence.history import EpochRecord
from nimsparse.convergence.stopping import Check
from nimsparse.errors import TOO_LARGE, DataError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step

# A warm start this many times worse than a cold one is dropped: Newton steps crawl back from so far out.
WILD = 100


@dataclass(frozen=True)
class Observers:
    callback: Callable[[EpochRecord], object] | None = None
    """Sees a measurement of every epoch, at the price of a pass; returning True stops the fit."""
    progress: Callable[[float, float | None], object] | None = None
    """Sees the epoch and the latest gap, if there is one yet, at no price."""
    checkpoint: Callable[[Step], object] | None = None


@dataclass(frozen=True)
class Outcome:
    check: Check
    epochs: float
    history: list[EpochRecord]
    trouble: str | None
    """Why the fit did not converge and what to try; None if it converged."""
    separable: bool = False
    """Whether the weights classify every row right, with no penalty to hold them."""


def _separated(problem: Problem, check: Check) -> bool:
    """Without a penalty, weights that classify every row right can always be scaled up for a smaller loss."""
    penalty, threshold = problem.penalty, problem.loss.separated_below
    if (
        penalty.has_gap
        or check.objective >= threshold
        or check.objective >= threshold * problem.min_row_weight
    ):
        return False
    return not penalty.has_bounds or bool(
        np.isinf(np.where(check.w > 0, penalty.upper, penalty.lower))[check.w != 0].all()
    )


def _from_epoch_zero(start: Step, steps: Iterator[Step]) -> Iterator[Step]:
    """A watched history begins at the starting point, whichever solver runs."""
    yield start
    yield from (step for step in steps if step.epoch > 0 or (step.check and step.check.converged))


def _from_warm_start(solver: Solver, problem: Problem, context: Context) -> Iterator[Step]:
    """The solver's steps; but if its first check shows a wild start, those from a cold one."""
    steps = solver.iterate(problem, context)
    for step in steps:
        if step.check and step.check.objective > WILD * problem.targets.null_loss:
            cold = context.stopping.check(problem.cold_start(), thorough=False)
            if step.check.objective > WILD * cold.objective:
                context.counts["dropped warm starts"] += 1
                restarted = solver.iterate(problem, replace(context, start=cold.w, warm=False))
                spent = step.epoch
                steps = (replace(later, epoch=spent + later.epoch) for later in restarted)
                break
        yield step
        if step.check:
            break
    yield from steps


class _Loop:
    def __init__(self, solver: Solver, problem: Problem, context: Context, observers: Observers) -> None:
        self.solver, self.problem, self.context, self.observers = solver, problem, context, observers
        self.stopping = context.stopping
        self.history: list[EpochRecord] = []
        self.best: Check | None = None
        self.epoch = 0.0
        self.watched_passes = 0.0
        """Those made only for the callback."""
        self.started = time.perf_counter()

    def record(self, step: Step, check: Check) -> EpochRecord:
        gap = check.error if self.stopping.has_gap else None
        objective = check.objective + self.problem.targets.min_loss
        seconds, passes = time.perf_counter() - self.started, self.problem.passes - self.watched_passes
        record = EpochRecord(step.epoch, seconds, objective, gap, step.certificate, passes)
        self.history.append(record)
        if check.converged or check.objective < (math.inf if self.best is None else self.best.objective):
            self.best = check
        return record

    def take(self, step: Step, max_epochs: float) -> str | None:
        """Look at one step; return why to stop, or None to go on."""
        self.epoch, check, observers = step.epoch, step.check, self.observers
        paused = time.perf_counter()
        if check is None and (observers.callback or step.epoch >= max_epochs):
            before = self.problem.passes
            check = self.stopping.check(step.w)
            self.watched_passes += self.problem.passes - before
            self.started += time.perf_counter() - paused
        record = None if check is None else self.record(step, check)
        paused = time.perf_counter()
        if observers.checkpoint:
            observers.checkpoint(step)
        if observers.progress:
            proven = self.best is not None and self.stopping.has_gap
            observers.progress(
                step.epoch, self.stopping.gap_at(self.best.objective) if proven and self.best else None
            )
        answer = observers.callback(record) if observers.callback and record else None
        self.started += time.perf_counter() - paused
        if check is not None and _separated(self.problem, check):
            self.best = check
            return "separable"
        if check is not None and check.converged:
            return "converged"
        if answer is True or answer is np.True_:
            return "the callback stopped it"
        if step.epoch >= max_epochs:
            return (
                f"it reached max_epochs = {max_epochs:g}; raise max_epochs or tol, or strengthen the penalty"
            )
        return None

    def run(self, max_epochs: float) -> Outcome:
        if not self.solver.finds_bad_values:
            self.problem.require_finite_rows()
        if self.context.warm:
            steps = _from_warm_start(self.solver, self.problem, self.context)
        else:
            steps = self.solver.iterate(self.problem, self.context)
        if self.observers.callback:
            steps = _from_epoch_zero(Step(self.context.start.copy(), 0), steps)
        for step in steps:
            reason = self.take(step, max_epochs)
            if reason:
                break
        else:
            reason = "it stopped making progress; raise tol, centre and rescale the columns, or strengthen the penalty"
        del steps
        return self.conclude(reason)

    def conclude(self, reason: str) -> Outcome:
        best, trouble = self.best, None
        if reason == "separable":
            trouble = (
                "the classes are separable, so without a penalty no finite weights are optimal; set l2 > 0"
            )
        elif reason != "converged":
            start = self.stopping.check(self.context.start, thorough=False)
            best = start if best is None or start.objective < best.objective else best
            if best.objective == math.inf:
                self.problem.require_finite_rows()
                raise DataError(TOO_LARGE)
            best = self.stopping.assess(best.w, best.measurement, thorough=True)
            if not best.converged:
                test = self.stopping.stopping_test
                trouble = f"the {test} is {best.error:.3g}, above the {best.target:.3g} asked for: {reason}"
        assert best is not None
        return Outcome(best, self.epoch, self.history, trouble, reason == "separable")


def run(
    solver: Solver, problem: Problem, context: Context, max_epochs: float | None, observers: Observers
) -> Outcome:
    # Overflow is an expected event that the safeguards answer, not something to warn of.
    with np.errstate(all="ignore"):
        loop = _Loop(solver, problem, context, observers)
        return loop.run(solver.default_epochs if max_epochs is None else max_epochs)
