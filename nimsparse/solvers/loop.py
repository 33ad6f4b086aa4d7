"""The epoch loop that every solver shares: it keeps the best point and the history, and decides when to stop."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import chain

import numpy as np

from nimsparse.convergence.history import EpochRecord
from nimsparse.convergence.separation import separates_all
from nimsparse.convergence.stopping import Check
from nimsparse.errors import TOO_LARGE, DataError, option
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step


class Stop(IntEnum):
    """Why a run ended. `minimize` reports these numbers."""

    CONVERGED, OUT_OF_EPOCHS, STALLED, STOPPED, NOT_CONVEX, SEPARABLE = range(6)


class EpochLoop(ABC):
    def __init__(self) -> None:
        self.history: list[EpochRecord] = []
        self.epoch, self.started = 0.0, time.perf_counter()

    @abstractmethod
    def take(self, step: Step, last: bool) -> Check | None:
        """Record the step's check, if it has or is given one, and keep the best point."""

    @abstractmethod
    def notify(self, step: Step, check: Check | None) -> object:
        """Tell the observers; returns the callback's answer."""

    def verdict(self, check: Check) -> Stop | None:
        return Stop.CONVERGED if check.converged else None

    def follow(self, steps: Iterable[Step], max_epochs: float) -> Stop:
        for step in steps:
            self.epoch, check = step.epoch, self.take(step, step.epoch >= max_epochs)
            paused, answer = time.perf_counter(), self.notify(step, check)
            self.started += time.perf_counter() - paused
            if check and (stop := self.verdict(check)) is not None:
                return stop
            if answer is True or answer is np.True_:
                return Stop.STOPPED
            if step.epoch >= max_epochs:
                return Stop.OUT_OF_EPOCHS
        return Stop.STALLED


@dataclass(slots=True)
class Observers:
    callback: Callable[[EpochRecord], object] | None = None
    """Sees a measurement of every epoch, at the price of a pass; returning True stops the fit."""
    progress: Callable[[float, float | None], object] | None = None
    """Sees the epoch and the latest gap, if there is one yet, at no price."""
    checkpoint: Callable[[Step], object] | None = None


@dataclass(slots=True)
class Outcome:
    check: Check
    epochs: float
    history: list[EpochRecord]
    stop: Stop
    trouble: str | None = None
    """Why the fit did not converge and what to try; None if it converged."""


class _FitLoop(EpochLoop):
    def __init__(self, problem: Problem, context: Context, observers: Observers) -> None:
        super().__init__()
        self.problem, self.stopping, self.observers = problem, context.stopping, observers
        self.best: Check | None = None
        self.watched_passes = 0.0
        """Those made only for the callback."""

    def take(self, step: Step, last: bool) -> Check | None:
        check, problem = step.check, self.problem
        if check is None and (self.observers.callback or last):
            paused, before, check = time.perf_counter(), problem.passes, self.stopping.check(step.w.ravel())
            self.watched_passes += problem.passes - before
            self.started += time.perf_counter() - paused
        if check is not None:
            gap, objective = (
                check.error if self.stopping.has_gap else None,
                check.objective + problem.targets.min_loss,
            )
            seconds, passes = time.perf_counter() - self.started, problem.passes - self.watched_passes
            self.history.append(EpochRecord(step.epoch, seconds, objective, gap, step.certificate, passes))
            if check.converged or check.objective < (self.best.objective if self.best else math.inf):
                self.best = check
        return check

    def notify(self, step: Step, check: Check | None) -> object:
        observers, best = self.observers, self.best
        if observers.checkpoint:
            observers.checkpoint(step)
        if observers.progress:
            observers.progress(
                step.epoch, self.stopping.gap_at(best.objective) if best and self.stopping.has_gap else None
            )
        return observers.callback(self.history[-1]) if observers.callback else None

    def verdict(self, check: Check) -> Stop | None:
        return (
            Stop.SEPARABLE
            if separates_all(self.problem, check.w, check.objective)
            else super().verdict(check)
        )


def _vetted(problem: Problem, context: Context) -> Context:
    """Drop a warm start that is worse than a cold one: Newton steps only crawl back from far out."""
    warm = context.stopping.check(context.start, thorough=False).objective
    if (
        warm <= problem.targets.null_loss
        or warm <= context.stopping.check(problem.cold_start(), False).objective
    ):
        return context
    context.counts["dropped warm starts"] += 1
    return replace(context, start=problem.cold_start(), warm=False)


def _conclude(loop: _FitLoop, stop: Stop, context: Context, max_epochs: float) -> Outcome:
    best, stopping, trouble = loop.best, context.stopping, None
    if stop is Stop.SEPARABLE:
        trouble = f"the classes are separable, so no finite weights are optimal; set {option('l2')} above 0"
    elif stop is not Stop.CONVERGED:
        start = stopping.check(context.start, thorough=False)
        best = start if best is None or start.objective < best.objective else best
        if best.objective == math.inf:
            loop.problem.require_finite_rows()
            raise DataError(TOO_LARGE)
        best, tol = stopping.assess(best.w, best.measurement, thorough=True), option("tol")
        stronger = "or strengthen the penalty"
        cause = {
            Stop.STOPPED: "the callback stopped it",
            Stop.OUT_OF_EPOCHS: f"it reached {option('max_epochs')} = {max_epochs:g}; raise it or {tol}, {stronger}",
            Stop.STALLED: f"it stopped making progress; raise {tol}, centre and rescale the columns, {stronger}",
        }[stop]
        if not best.converged:
            trouble = (
                f"the {stopping.name} is {best.error:.3g}, above the {best.target:.3g} asked for: {cause}"
            )
    assert best is not None
    return Outcome(best, loop.epoch, loop.history, stop, trouble)


def run(
    solver: Solver, problem: Problem, context: Context, max_epochs: float | None, observers: Observers
) -> Outcome:
    """Within `np.errstate(all="ignore")`: overflow is an expected event that the safeguards answer."""
    loop, max_epochs = _FitLoop(problem, context, observers), max_epochs or solver.default_epochs
    # Away from w = 0, an infinite value can give its row an infinite margin and no slope, which a pass skips.
    off_zero = (context.warm and not context.on_path) or problem.penalty.has_bounds
    if not solver.finds_bad_values or (off_zero and problem.loss.classifies):
        problem.require_finite_rows()
    if context.warm and not context.on_path:
        context = _vetted(problem, context)
    steps: Iterable[Step] = solver.iterate(problem, context)
    if observers.callback:
        # A watched history begins at the starting point, whichever solver runs.
        later = (step for step in steps if step.epoch > 0 or (step.check and step.check.converged))
        steps = chain([Step(context.start.copy(), 0)], later)
    stop = loop.follow(steps, max_epochs)
    del steps
    return _conclude(loop, stop, context, max_epochs)
