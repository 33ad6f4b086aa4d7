"""Dual coordinate ascent with one margin a row."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.native.simd import load_kernel
from nimsparse.objective.margins import LateGradient, MarginLoss, ScalarMarginLoss
from nimsparse.solvers.base import Step
from nimsparse.solvers.wide.ascent_run import MOST_REVISITED, STANDING_OUT, WORTHWHILE, AscentRun
from nimsparse.solvers.wide.cocoa import zeroed_copies

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _dual_ascent
else:
    _dual_ascent = load_kernel("nimsparse.solvers.wide._dual_ascent")

# Under a kinked loss, the rows that still move are swept until their gap has shrunk by this factor, or this often.
SHRUNK_GAP, SHRUNK_SWEEPS = 0.02, 50
# Over-relaxation saves a quarter of the passes on criteo and a9a, and half on w8a.
KINKED_STEPS = 0.7


class ScalarRun(AscentRun):
    def _lay_out(self, *settings: Any) -> None:
        problem, block = self.problem, self.loss.block
        copies = zeroed_copies(self.n_threads, block.n_columns + 1)
        self.w, self.weights = copies[:1, : problem.size], copies[0, :-1]
        rows = np.full((block.n_rows, 4), math.nan)
        self.margins, self.slopes, secants, self.norms = rows.T
        self.slopes[:], secants[:] = 0, min(problem.loss.max_curvature, 1.0)
        state = block, self.loss.row_weights, rows, copies, *settings
        self.kernel = _dual_ascent.DualAscent(problem.loss.kernel, *state, kinked=not problem.loss.smooth)

    def _take_duals(self, point: MarginLoss) -> None:
        row_weights = self.loss.row_weights
        self.margins[:], self.slopes[:] = (
            point.margins,
            point.slopes / np.where(row_weights > 0, row_weights, 1),
        )

    def _step_multipliers(self) -> None:
        self.w[0, -1] -= self.intercept_inv_l2 * (self.slopes @ self.loss.row_weights)

    def _rough_objective(self) -> float:
        offset, margins = self.loss.block.offset, self.margins[None].copy()
        margins[np.isnan(margins)] = 0
        loss_value = self.loss.given(margins if offset is None else margins - offset).loss_value
        return float(loss_value + self.l2 * self.weights.dot(self.weights) / 2)

    def _check(self, fast: bool) -> tuple[Step, float, float]:
        """Where ascent is fast the loss's own slopes are nearly as good a dual point, and they need no pass."""
        problem, stopping = self.problem, self.context.stopping
        if fast and not problem.fit_intercept:
            check = stopping.check(self.w[0], thorough=False)
        else:
            point, shift = self.loss.at(w := self.w.flatten()).with_best_intercept()
            assert isinstance(point, ScalarMarginLoss)
            w[problem.penalty.intercepts] += shift[: problem.fit_intercept]
            if fast:
                check = stopping.assess(w, point.measurement(), thorough=False, copy=False)
            else:
                check = self._by_dual_values(w, point)
        return Step(check.w, self.epoch, check), check.error, check.target

    def _by_dual_values(self, w: Floats, point: ScalarMarginLoss) -> Check:
        """They usually prove `w`, which spares the pass for its gradient."""
        stopping, dual = self.context.stopping, point.dual(self.slopes)
        objective = point.loss_value + self.problem.penalty.value(w)
        if math.isfinite(objective):
            stopping.bound.offer(w, point.loss_value, dual, target := stopping.target(objective))
            if (gap := stopping.gap_at(objective)) <= target:
                return Check(w, LateGradient(self.problem, w, point), objective, gap, gap, target)
        return stopping.assess(w, point.measurement(), [dual], thorough=False, copy=False)


class KinkedRun(ScalarRun):
    """Most slopes soon rest on a bound, so full sweeps alternate with many over the other rows (shrinking)."""

    # Few rows move, and averaging the threads' copies costs more sweeps than it saves (20news, a9a).
    max_threads = 1

    def _start_warm(self) -> Check:
        """The slopes at a warm start say nothing of the rows on a kink, so along a path the last fit's are kept."""
        if self.context.on_path and (slopes := self.context.carried.get(KinkedRun)) is not None:
            self.slopes[:] = slopes
            self.weights[:] = (
                self.loss.block.transposed(slopes * self.loss.row_weights, self.weights.size) / -self.l2
            )
        return self.context.stopping.check(self.context.start, thorough=False)

    def _sweep(self) -> float:
        self.context.carried[KinkedRun] = self.slopes
        self.kernel.shuffle(self.chunk)
        return self._sweep_order(1.0)

    def _sweep_order(self, fraction: float) -> float:
        gap = self.kernel.sweep(KINKED_STEPS, 1)
        self.problem.count_passes(fraction)
        if self.intercept_inv_l2:
            self._step_multipliers()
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
            point = ScalarMarginLoss(self.loss, self.loss.products(w := self.w.flatten()))
            yield Step(w, self.epoch, self._by_dual_values(w, point))
            # Rows at rest can start again while the intercept's multiplier still drifts.
            if not moving and np.array_equal(w, last_checked):
                return
            optimism, last_checked = 2 * optimism, w

    def _hand_over(self) -> Iterator[Step]:
        return iter(())
