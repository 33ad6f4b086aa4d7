"""Dual coordinate ascent for an l2 penalty: a few cheap epochs where the rows are nearly orthogonal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.errors import option
from nimsparse.native._pool import threads_for
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide._dual_ascent import DualAscent
from nimsparse.solvers.wide.cocoa import MAX_THREADS, step_scale, zeroed_copies
from nimsparse.solvers.wide.newton_cg import NewtonCG, newton_steps

# The columns of the kernel's row state.
MARGIN, SLOPE, SECANT, NORM = range(4)
# Rows are shuffled in runs of about this many entries, which memory delivers at nearly its full speed.
CHUNK_ENTRIES, MAX_CHUNK_ROWS, MIN_CHUNKS = 1024, 16, 512
# The intercept acts as a column with this share of a row's squared norm, and a multiplier frees it of l2.
INTERCEPT_SHARE = 0.03
# Steps that are up to this share too short leave less noise in the weights, which saves an epoch on 20news.
SHORTENING = 0.25
# Newton-CG takes about this many passes on the problems that are hard for coordinate ascent.
MAX_EPOCHS_LEFT = 200
FIRST_VERDICT = 8
# An estimate this far below the proven gap shows that rounding has parted the weights from the dual values.
HOPELESS = 1e-6
# Where an epoch keeps less than this share of the gap, the loss's own slopes are a good enough dual point.
SLOW_RATE = 0.3


@dataclass(frozen=True, kw_only=True)
class DualCD(Solver):
    """Stochastic dual coordinate ascent for an l2 penalty, which hands over to `NewtonCG` if it proves slow.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], solver=nimsparse.solvers.DualCD()).report.converged
    True
    """

    name = "dual-cd"
    finds_bad_values = True

    def refusal(self, shape: Shape) -> str | None:
        penalty = shape.penalty
        if shape.n_outputs > 1:
            return f"it fits one margin a row, which {option('multi_class', 'ovr')} would give"
        if not shape.in_memory:
            return "it needs the rows in memory"
        l2 = penalty.l2[~penalty.is_intercept]
        if not (penalty.smooth and 0 < l2.min() == l2.max()):
            return "it takes only an l2 penalty, the same on every weight, and no bounds or ball"
        return None

    def memory(self, shape: Shape) -> int:
        return NewtonCG().memory(shape) + 8 * 4 * shape.n_rows

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _Run(problem, context).steps()


class _Run:
    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context, self.loss = problem, context, LossByMargins(problem)
        block, self.l2 = self.loss.block, float(problem.penalty.l2[0])
        self.n_rows, self.epoch = block.n_rows, 0.0
        row_length = max(block.n_entries / block.n_rows, 1.0)
        self.chunk = int(max(1, min(CHUNK_ENTRIES / row_length, MAX_CHUNK_ROWS, block.n_rows / MIN_CHUNKS)))
        # A thread must do more work than it takes to average its copy of the weights.
        n_threads = min(
            threads_for(block.n_entries / 4), MAX_THREADS, 1 + block.n_entries // (2 * problem.size)
        )
        self.copies = zeroed_copies(n_threads, block.n_columns + 1)
        self.w = self.copies[0, : problem.size]
        self.rows = np.empty((block.n_rows, 4))
        self.rows[:] = math.nan, 0.0, min(problem.loss.max_curvature, 1.0), math.nan
        costs, self.intercept_inv_l2 = Shape.of(problem), 0.0
        if problem.fit_intercept:
            self.intercept_inv_l2 = INTERCEPT_SHARE * (costs.mean_squared_norm or 1.0) / self.l2
            self.copies[:, -1] = context.start[-1]
        self.kernel = DualAscent(
            block,
            problem.loss.kernel,
            self.loss.row_weights,
            self.rows,
            self.copies,
            1 / self.l2,
            self.intercept_inv_l2,
            max(step_scale(n_threads), 1 + SHORTENING / max(costs.stiffness, SHORTENING)),
        )

    def _start_warm(self) -> Check:
        """Begin from the slopes at the warm start, if they are a better dual point than zero."""
        problem, point = self.problem, self.loss.at(self.context.start)
        check = self.context.stopping.assess(self.context.start, point.measurement(), thorough=False)
        if check.estimate < check.objective:
            _, slopes, curvatures = problem.loss.kernel.evaluate(self.loss.block.y, point.margins[0])
            self.rows[:, :NORM] = np.column_stack([point.margins[0], slopes, curvatures])
            self.copies[:, :-1] = check.measurement.gradient[: problem.rows.n_columns] / -self.l2
        return check

    def _sweep(self) -> float:
        rng = self.context.rng
        starts = np.arange(-rng.integers(self.chunk), self.n_rows, self.chunk)
        rng.shuffle(starts)
        gap = self.kernel.sweep(starts, self.chunk)
        self.problem.count_passes()
        if self.intercept_inv_l2:
            # The method of multipliers, for the constraint that the dual values sum to 0.
            self.copies[:, -1] -= self.intercept_inv_l2 * (self.loss.row_weights @ self.rows[:, SLOPE])
        return gap

    def _rough_objective(self) -> float:
        """The objective, with the rows' own margins in place of a pass."""
        margins = np.nan_to_num(self.rows[:, MARGIN])
        loss_value = self.problem.loss.kernel.evaluate(self.loss.block.y, margins)[0]
        weights = self.copies[0, :-1]
        return float(self.loss.row_weights @ loss_value + self.l2 * (weights @ weights) / 2)

    def _check(self, own_slopes_suffice: bool) -> Check:
        if own_slopes_suffice and not self.problem.fit_intercept:
            return self.context.stopping.check(self.w, thorough=False)
        point, shift = self.loss.at(self.w).with_best_intercept()
        w: Floats = self.w.copy()
        w[self.problem.penalty.intercepts] += shift[: self.problem.fit_intercept]
        # Where ascent is fast the loss's own slopes are nearly as good a dual point, and they need no pass.
        duals = [] if own_slopes_suffice else [point.dual(self.rows[:, SLOPE])]
        return self.context.stopping.assess(w, point.measurement(), duals, thorough=False)

    def steps(self) -> Iterator[Step]:
        if self.context.warm and (check := self._start_warm()).converged:
            yield Step(check.w, 0, check)
        # The first sweep also takes the rows' norms, and has no earlier margins to estimate a gap from.
        self._sweep()
        self.epoch = 1.0
        if np.isfinite(self.rows[:, NORM].sum()):
            yield Step(self.w, self.epoch)
            yield from self._ascend()
        else:
            self.problem.require_finite_rows()
        yield from self._hand_over()

    def _ascend(self) -> Iterator[Step]:
        """Ends when Newton-CG would be quicker."""
        gaps: list[float] = []
        optimism, target = 1.0, math.inf
        while len(gaps) < 2 * MAX_EPOCHS_LEFT:
            gaps.append(self._sweep())
            self.epoch += 1
            span = len(gaps) // 2
            rate = min(gaps[-1] / gaps[-1 - span], 1.0) ** (1 / span) if span and gaps[-1 - span] > 0 else 1.0
            # A sweep sees the gap as it was on the way, about half an epoch before its end.
            foreseen = gaps[-1] * math.sqrt(rate) * optimism
            if not math.isfinite(foreseen):
                return
            if foreseen <= target or len(gaps) == FIRST_VERDICT:
                target = self.context.stopping.target(self._rough_objective())
            if foreseen <= target:
                check = self._check(own_slopes_suffice=rate <= SLOW_RATE and optimism == 1)
                yield Step(check.w, self.epoch, check)
                if not foreseen > HOPELESS * check.error:
                    return
                optimism, target = optimism * max(check.error / foreseen, 2.0), check.target
            else:
                yield Step(self.w, self.epoch)
            if len(gaps) >= FIRST_VERDICT and not foreseen * rate**MAX_EPOCHS_LEFT <= target:
                return

    def _hand_over(self) -> Iterator[Step]:
        self.context.hand_over(NewtonCG.name)
        checks = (self.context.stopping.check(w, thorough=False) for w in (self.context.start, self.w))
        return newton_steps(
            self.problem, self.context, min(checks, key=lambda check: check.objective), self.epoch
        )
