"""The epochs of dual coordinate ascent: when to sweep, when to check and when to give up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.native._pool import threads_for
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.cocoa import MAX_THREADS, step_scale
from nimsparse.solvers.wide.newton_cg import NewtonCG, newton_steps

if TYPE_CHECKING:
    from nimsparse.solvers.wide._ascent import Ascent

# Rows are shuffled in runs of about this many entries, which memory delivers at nearly its full speed.
CHUNK_ENTRIES, MAX_CHUNK_ROWS, MIN_CHUNKS = 1024, 16, 2048
# The intercept acts as a column with a share of a row's squared norm, and a multiplier frees it of l2. A large share
# speeds the multiplier and slows the rows. The best is about the second over the root of the stiffness, and at least
# the first (text, tables and images).
INTERCEPT_SHARE, SOFT_INTERCEPT_SHARE, LEAST_STIFFNESS = 0.03, 0.05, 1e-12
# The factor on a row's norm in its step. Under a strong penalty short steps leave less noise in the weights, which
# saves an epoch on 20news; under a weak one over-relaxation saves a quarter on criteo. Below 1/2 steps could diverge.
SHORT_STEPS, LONG_STEPS = 1.25, 0.6
# After a sweep, rows that gained this many times the mean are revisited while they gain twice what the others did,
# for up to a pass. Halving or doubling these changes little on 20news, SMS and criteo.
STANDING_OUT, WORTHWHILE, MOST_REVISITED = 4.0, 2.0, 1.0
# Averaging the threads' copies takes as long as a thread saves on about this many entries a weight (SMS has 3).
ENTRIES_PER_WEIGHT = 4
# Threads average their copies up to this often in a sweep, which saves an epoch in ten on 20news.
MAX_ROUNDS = 4
# Newton-CG takes about this many passes on the problems that are hard for coordinate ascent.
MAX_EPOCHS_LEFT = 200
FIRST_VERDICT = 8
# An estimate this far below the proven gap shows that rounding has parted the weights from the dual values.
HOPELESS = 1e-6
# An epoch that keeps less than this share of the gap is fast.
SLOW_RATE = 0.1


class AscentRun(ABC):
    max_threads = MAX_THREADS
    kernel: "Ascent"
    w: Floats
    """A view of the kernel's weights, with a row for each output."""
    norms: Floats

    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context, self.loss = problem, context, LossByMargins(problem)
        block, self.l2 = self.loss.block, problem.penalty.common_l2
        self.epoch = 0.0
        row_length = max(block.n_entries / block.n_rows, 1.0)
        self.chunk = int(max(1, min(CHUNK_ENTRIES / row_length, MAX_CHUNK_ROWS, block.n_rows / MIN_CHUNKS)))
        n_outputs, height = problem.n_outputs, block.n_columns + 1
        self.n_threads = n_threads = min(
            threads_for(n_outputs * block.n_entries / 4),
            self.max_threads,
            1 + block.n_entries // (ENTRIES_PER_WEIGHT * height),
        )
        self.n_rounds = (
            min(max(block.n_entries // (ENTRIES_PER_WEIGHT * height), 1), MAX_ROUNDS) if n_threads > 1 else 1
        )
        costs, self.intercept_inv_l2 = Shape.of(problem), 0.0
        if problem.fit_intercept:
            share = max(INTERCEPT_SHARE, SOFT_INTERCEPT_SHARE / math.sqrt(costs.stiffness + LEAST_STIFFNESS))
            self.intercept_inv_l2 = share * (costs.mean_squared_norm or 1.0) / self.l2
        self.scale = LONG_STEPS + (SHORT_STEPS - LONG_STEPS) / (1 + min(costs.stiffness, 1e3) ** 2)
        self._lay_out(1 / self.l2, self.intercept_inv_l2, context.whole_seed)
        if problem.fit_intercept:
            self.w[:, -1] = context.start[problem.penalty.intercepts]

    @abstractmethod
    def _lay_out(self, *settings: Any) -> None:
        """Make the state and the kernel, whose last arguments these are."""

    @abstractmethod
    def _take_duals(self, point: MarginLoss) -> None:
        """Make this point's slopes the dual values."""

    @abstractmethod
    def _step_multipliers(self) -> None:
        """The method of multipliers, for the constraint that each output's dual values sum to 0."""

    @abstractmethod
    def _rough_objective(self) -> float:
        """The objective, with the rows' own margins in place of a pass."""

    @abstractmethod
    def _check(self, fast: bool) -> tuple[Step, float, float]:
        """The step to yield, its gap and the gap asked for. Ascent is `fast` if an epoch keeps little of the gap."""

    def _start_warm(self) -> Check:
        """Begin from the slopes at the warm start, if they are a better dual point than zero."""
        problem, point = self.problem, self.loss.at(self.context.start)
        check = self.context.stopping.assess(self.context.start, point.measurement(), thorough=False)
        if check.estimate < check.objective:
            self._take_duals(point)
            gradient, width = check.measurement.gradient.reshape(self.w.shape), problem.rows.n_columns
            self.w[:, :width] = gradient[:, :width] / -self.l2
        return check

    def _sweep(self) -> float:
        self.kernel.shuffle(self.chunk)
        scale = self.scale if self.n_threads == 1 else max(self.scale, step_scale(self.n_threads))
        gap = self.kernel.sweep(scale, self.n_threads, self.n_rounds)
        revisited = (
            self.kernel.revisit(self.scale, STANDING_OUT, WORTHWHILE, MOST_REVISITED) if self.epoch else 0.0
        )
        self.problem.count_passes(1 + revisited)
        if self.intercept_inv_l2:
            self._step_multipliers()
        return gap

    def steps(self) -> Iterator[Step]:
        if self.context.warm and (check := self._start_warm()).converged:
            yield Step(check.w, 0, check)
        # The first sweep also takes the rows' norms, and has no earlier margins to estimate a gap from.
        self._sweep()
        self.epoch = 1.0
        if np.isfinite(self.norms.sum()):
            yield Step(self.w, self.epoch)
            yield from self._ascend()
        else:
            self.problem.require_finite_rows()
        yield from self._hand_over()

    def _ascend(self) -> Iterator[Step]:
        """Ends when Newton-CG would be quicker."""
        gaps: list[float] = []
        optimism, target, settled = 1.0, math.inf, False
        while len(gaps) < 2 * MAX_EPOCHS_LEFT:
            gaps.append(self._sweep())
            self.epoch += 1
            span = len(gaps) // 2
            rate = min(gaps[-1] / gaps[-1 - span], 1.0) ** (1 / span) if span and gaps[-1 - span] > 0 else 1.0
            # A sweep sees each row a whole epoch after its last step, so the gap that it sums is nearly that old.
            foreseen = gaps[-1] * rate**0.85 * optimism
            if not math.isfinite(foreseen):
                return
            if not settled and (foreseen <= target or len(gaps) == FIRST_VERDICT):
                objective = self._rough_objective()
                target, settled = self.context.stopping.target(objective), gaps[-1] < objective
            if foreseen <= target:
                step, error, target = self._check(fast=rate <= SLOW_RATE and optimism == 1)
                yield step
                if not foreseen > HOPELESS * error:
                    return
                optimism *= max(error / foreseen, 2.0)
            else:
                yield Step(self.w, self.epoch)
            if len(gaps) >= FIRST_VERDICT and not foreseen * rate**MAX_EPOCHS_LEFT <= target:
                return

    def _hand_over(self) -> Iterator[Step]:
        self.context.hand_over(NewtonCG.name)
        checks = (
            self.context.stopping.check(w, thorough=False) for w in (self.context.start, self.w.ravel())
        )
        return newton_steps(
            self.problem, self.context, min(checks, key=lambda check: check.objective), self.epoch
        )
