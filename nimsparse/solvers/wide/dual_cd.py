"""Dual coordinate ascent for an l2 penalty: a few cheap epochs where the rows are nearly orthogonal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from nimsparse.convergence.stopping import Check
from nimsparse.errors import option
from nimsparse.native._pool import threads_for
from nimsparse.native.simd import load_kernel
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.cocoa import MAX_THREADS, step_scale, zeroed_copies
from nimsparse.solvers.wide.newton_cg import NewtonCG, newton_steps

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _dual_ascent, _softmax_ascent
else:
    _dual_ascent = load_kernel("nimsparse.solvers.wide._dual_ascent")
    _softmax_ascent = load_kernel("nimsparse.solvers.wide._softmax_ascent")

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
# Where an epoch keeps less than this share of the gap, the loss's own slopes are a good enough dual point.
SLOW_RATE = 0.1
# Under a kinked loss, the rows that still move are swept until their gap has shrunk by this factor, or this often.
SHRUNK_GAP, SHRUNK_SWEEPS = 0.02, 50
# Over-relaxation saves a quarter of the passes on criteo and a9a, and half on w8a.
KINKED_STEPS = 0.7
# So many columns of side-by-side weights stay in the cache while each class's are copied out.
FLATTENED_COLUMNS = 4096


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
    needs_curvature = False

    def refusal(self, shape: Shape) -> str | None:
        penalty = shape.penalty
        if shape.n_outputs > 1 and shape.n_entries == shape.n_rows * shape.n_columns:
            return f"on dense rows it fits one margin a row, which {option('multi_class', 'ovr')} would give"
        if not shape.in_memory:
            return "it needs the rows in memory"
        if not (penalty.smooth and penalty.common_l2):
            return "it takes only an l2 penalty, the same on every weight, and no bounds or ball"
        return None

    def memory(self, shape: Shape) -> int:
        return NewtonCG().memory(shape) + 8 * (2 * shape.n_outputs + 2) * shape.n_rows

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return (_Run if problem.loss.smooth else _KinkedRun)(problem, context).steps()


class _Run:
    max_threads = MAX_THREADS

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
        width = 1 if n_outputs == 1 else -(-n_outputs // 4) * 4
        self.copies = copies = zeroed_copies(n_threads, height * width)
        self.penalised = copies[0, :-width]
        by_output = copies[0].reshape(height, width)[:, :n_outputs].T
        self.w, self.weights = by_output[:, : problem.size // n_outputs], by_output[:, :-1]
        # For one output the kernel also keeps the loss's curvature over each row's last step.
        rows = np.full((block.n_rows, max(2 * n_outputs + 1, 4)), math.nan)
        self.margins, self.slopes, self.norms = (
            rows.T[:n_outputs],
            rows.T[n_outputs : 2 * n_outputs],
            rows.T[-1],
        )
        self.slopes[:], rows[:, 2 * n_outputs : -1] = 0, min(problem.loss.max_curvature, 1.0)
        costs, self.intercept_inv_l2 = Shape.of(problem), 0.0
        if problem.fit_intercept:
            share = max(INTERCEPT_SHARE, SOFT_INTERCEPT_SHARE / math.sqrt(costs.stiffness + LEAST_STIFFNESS))
            self.intercept_inv_l2 = share * (costs.mean_squared_norm or 1.0) / self.l2
            self.w[:, -1] = context.start[problem.penalty.intercepts]
        self.scale = LONG_STEPS + (SHORT_STEPS - LONG_STEPS) / (1 + min(costs.stiffness, 1e3) ** 2)
        state = (
            block,
            self.loss.row_weights,
            rows,
            copies,
            1 / self.l2,
            self.intercept_inv_l2,
            context.whole_seed,
        )
        self.kernel = (
            _dual_ascent.DualAscent(problem.loss.kernel, *state, kinked=not problem.loss.smooth)
            if n_outputs == 1
            else _softmax_ascent.SoftmaxAscent(n_outputs, *state)
        )

    def _start_warm(self) -> Check:
        """Begin from the slopes at the warm start, if they are a better dual point than zero."""
        problem, point, row_weights = self.problem, self.loss.at(self.context.start), self.loss.row_weights
        check = self.context.stopping.assess(self.context.start, point.measurement(), thorough=False)
        if check.estimate < check.objective:
            self.margins[:], self.slopes[:] = (
                point.margins,
                point.slopes / np.where(row_weights > 0, row_weights, 1),
            )
            gradient = check.measurement.gradient.reshape(problem.n_outputs, -1)
            self.weights[:] = gradient[:, : problem.rows.n_columns] / -self.l2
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
            # The method of multipliers, for the constraint that the dual values sum to 0.
            self.w[:, -1] -= self.intercept_inv_l2 * (self.slopes @ self.loss.row_weights)
        return gap

    def _rough_objective(self) -> float:
        """The objective, with the rows' own margins in place of a pass."""
        offset, margins = self.loss.block.offset, np.array(self.margins, order="C")
        margins[np.isnan(margins)] = 0
        loss_value = MarginLoss(self.loss, margins if offset is None else margins - offset).loss_value
        return float(loss_value + self.l2 * self.penalised.dot(self.penalised) / 2)

    def _check(self, own_slopes_suffice: bool) -> Check:
        problem = self.problem
        if own_slopes_suffice and not problem.fit_intercept and problem.n_outputs == 1:
            return self.context.stopping.check(self.w[0], thorough=False)
        # Between sweeps the second thread's copy is idle.
        w = self.copies[1, : problem.size] if self.n_threads > 1 else np.empty(problem.size)
        for start in range(0, self.w.shape[1], FLATTENED_COLUMNS):
            columns = slice(start, start + FLATTENED_COLUMNS)
            w.reshape(self.w.shape)[:, columns] = self.w[:, columns]
        point, shift = self.loss.at(w).with_best_intercept()
        w[problem.penalty.intercepts] += shift[: len(problem.penalty.intercepts)]
        # Where ascent is fast the loss's own slopes are nearly as good a dual point, and they need no pass.
        duals = [] if own_slopes_suffice or problem.n_outputs > 1 else [point.dual(self.slopes[0])]
        check = self.context.stopping.assess(w, point.measurement(), duals, thorough=False, copy=False)
        return check if check.converged else replace(check, w=w.copy())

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
        checks = (
            self.context.stopping.check(w, thorough=False) for w in (self.context.start, self.w.ravel())
        )
        return newton_steps(
            self.problem, self.context, min(checks, key=lambda check: check.objective), self.epoch
        )


class _KinkedRun(_Run):
    """Most slopes soon rest on a bound, so full sweeps alternate with many over the other rows (shrinking)."""

    # Few rows move, and averaging the threads' copies costs more sweeps than it saves (20news, a9a).
    max_threads = 1

    def _start_warm(self) -> Check:
        """The slopes at a warm start say nothing of the rows on a kink, so along a path the last fit's are kept."""
        if self.context.on_path and (slopes := self.context.carried.get(_KinkedRun)) is not None:
            self.slopes[:] = slopes
            self.weights[0] = (
                self.loss.block.transposed(slopes[0] * self.loss.row_weights, self.weights.size) / -self.l2
            )
        return self.context.stopping.check(self.context.start, thorough=False)

    def _sweep(self) -> float:
        self.context.carried[_KinkedRun] = self.slopes
        self.kernel.shuffle(self.chunk)
        return self._sweep_order(1.0)

    def _sweep_order(self, fraction: float) -> float:
        gap = self.kernel.sweep(KINKED_STEPS, 1)
        self.problem.count_passes(fraction)
        if self.intercept_inv_l2:
            self.w[:, -1] -= self.intercept_inv_l2 * (self.slopes @ self.loss.row_weights)
        return gap

    def _ascend(self) -> Iterator[Step]:
        stopping, target, optimism = self.context.stopping, math.inf, 1.0
        last_checked = np.zeros(0)
        while math.isfinite(gap := self._sweep()):
            self.epoch += 1
            moving, rest = self.kernel.shuffle_moving(), gap
            target = stopping.target(self._rough_objective())
            for _ in range(SHRUNK_SWEEPS if gap * optimism > target else 0):
                self.problem.count_passes(
                    self.kernel.revisit(KINKED_STEPS, STANDING_OUT, WORTHWHILE, MOST_REVISITED)
                )
                rest = self._sweep_order(self.kernel.shuffle_moving())
                if rest <= max(SHRUNK_GAP * gap, target / optimism / 2):
                    break
            if rest * optimism > target:
                yield Step(self.w, self.epoch)
                continue
            point = self.loss.at(w := self.w.flatten())
            check = stopping.assess(w, point.measurement(), [point.dual(self.slopes[0])], False, copy=False)
            yield Step(w, self.epoch, check)
            # Rows at rest can start again while the intercept's multiplier still drifts.
            if not moving and np.array_equal(w, last_checked):
                return
            optimism, last_checked = 2 * optimism, w

    def _hand_over(self) -> Iterator[Step]:
        return iter(())
