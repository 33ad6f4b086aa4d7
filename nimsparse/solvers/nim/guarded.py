"""NIM with its safeguards and short cuts: a curvature floor, lag, checks, and a line search to fall back on."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stopping import Check
from nimsparse.errors import TOO_LARGE, DataError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.nim.models import CurvatureRule, SumModel
from nimsparse.solvers.nim.published import CLOSE, PlainRun, Schedule
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.exact_newton import exact_newton_steps
from nimsparse.subproblem.line_search import search_by_passes

if TYPE_CHECKING:
    from nimsparse.solvers.nim.solver import Newton

# The next batch changes the model anyway, so a solve inside an epoch only cuts its residual by this factor.
ROUGH = 0.1
# The floor slows the last digits. It shrinks with the root of the relative gain from here down.
FADE_FROM = 1e-3
# Below this relative gain the lag, not the age of the models, sets the pace, and batches no longer help.
SWEEP_ABOVE = 1e-5
# Leaving a row out of the Hessian must matter beside neither the penalty's curvature nor the other rows'.
NEGLIGIBLE_BESIDE_PENALTY = 1e-3
NEGLIGIBLE_BESIDE_LOSS = 5e-3
# The gap of the model's dual point is about a sweep's gain, or this share of a Newton step's.
GAP_PER_GAIN = 0.03
# That point costs a scatter and two logarithms a row, so it is summed only this near the gap asked for.
DUAL_WITHIN = 6.0
# Sweeps never measure the objective, so a check comes at least this often.
MAX_UNCHECKED_EPOCHS = 8
# Epochs that fail to cut the gain or the error by this factor show that a short cut or rounding is in the way.
EXPECTED_PROGRESS = 0.5
CAREFUL_LAG = 0.05
MAX_IDLE_CHECKS = 6
MAX_FAILURES = 3
MAX_SLOW_EPOCHS = 12


class _Failure(Exception):
    """An epoch raised the objective."""


class GuardedRun(PlainRun):
    """Sweeps while they gain much, then checks. A check visits every row, so it is a Newton step as well."""

    def __init__(
        self, solver: "Newton", schedule: Schedule, problem: Problem, context: Context, model: SumModel
    ) -> None:
        super().__init__(solver, schedule, problem, context, model)
        self.best: Check | None = None
        self.lag, self.floor = schedule.lag, schedule.floor
        self.failures = 0
        self.searches_owed = 0
        """Full steps that a line search must accept before steps are trusted again."""
        self.unchecked = 0
        self.idle = 0
        self.slow_epochs = 0
        self.close_checks = 0
        self.skipped_hessian = False
        self.min_error = math.inf
        self.earlier_gain = math.inf

    @cached_property
    def penalty_per_row(self) -> float:
        penalty = self.penalty
        return float((penalty.l1 + penalty.l2)[~penalty.is_intercept].min()) * self.problem.rows.n_rows

    def negligible(self) -> float:
        if self.lag <= CAREFUL_LAG or not self.floor or not self.mean_loss > 0:
            return 0.0
        # Large values weaken a penalty. The loss stands in for the mean curvature, which it rarely exceeds tenfold.
        column_scale = max(1.0, self.model.largest_curvature / self.mean_loss)
        return min(
            NEGLIGIBLE_BESIDE_PENALTY * self.penalty_per_row / column_scale,
            NEGLIGIBLE_BESIDE_LOSS * self.mean_loss,
        )

    def curvature(self) -> CurvatureRule:
        relative_gain = self.gain / self.level if 0 < self.level < math.inf else 1.0
        return CurvatureRule(
            self.floor * min(1.0, math.sqrt(relative_gain / FADE_FROM)), self.lag, self.negligible()
        )

    def accuracy(self, last: bool) -> float:
        return 0.0 if last or not self.solver.exact else ROUGH

    def tolerance(self, last: bool) -> float:
        # The criterion depends on the columns' scale, so it is not trusted with the point to be checked.
        return 0.0 if last and not (self.one_batch and self.idle == 0) else super().tolerance(last)

    @property
    def close(self) -> bool:
        return self.level < math.inf and self.gain <= CLOSE * self.stopping.target(self.level)

    def check_due(self) -> bool:
        if self.model.empty:
            return self.epoch > 0 or not self.starts_by_sweep
        if self.one_batch or self.epoch == 0 or self.searches_owed or self.failures >= MAX_FAILURES:
            return True
        return self.unchecked >= MAX_UNCHECKED_EPOCHS or self.close or self.gain <= SWEEP_ABOVE * self.level

    @property
    def gap_expected(self) -> float:
        return self.gain * (1.0 if self.unchecked else GAP_PER_GAIN)

    def curvature_at_check(self) -> CurvatureRule:
        curvature = self.curvature()
        if not self.close or self.model.empty or self.failures:
            return curvature
        # A check that expects to be the last would waste its updates of the Hessian; it may hope so once.
        hopeful = self.gap_expected <= self.stopping.target(self.level)
        if hopeful and self.lag and self.problem.rows.local and not self.skipped_hessian:
            self.skipped_hessian = True
            return CurvatureRule(lag=math.inf)
        # Floored curvature would push the next dual point out of the conjugate's domain.
        return replace(curvature, floor=0.0)

    def check(self) -> Check:
        model = self.model
        close = self.close and self.gap_expected <= DUAL_WITHIN * self.stopping.target(self.level)
        measurement, dual = model.synchronise(self.curvature_at_check(), close and self.stopping.has_gap)
        self.close_checks += close and self.gain <= self.stopping.target(self.level)
        # The model's dual point is feasible for an intercept. Other free weights need the Hessian.
        needs_hessian = dual is None or len(self.penalty.free) > len(self.penalty.intercepts)
        thorough = close and (needs_hessian or self.close_checks > 1)
        self.unchecked, model.path_state.loss_value = 0, measurement.loss_value
        return self.stopping.assess(model.w, measurement, [dual] if dual else [], thorough)

    def rebuild(self, w: Floats) -> None:
        """Start the model afresh at `w`, in float64."""
        self.model.single = False
        self.model.restart(w)
        self.context.counts["restarts"] += 1

    def fall_back(self) -> None:
        """Return to the best point. Steps from there are line-searched, for longer after each failure."""
        if self.best is None:
            self.best = self.stopping.check(self.context.start, thorough=False)
        if self.best.objective == math.inf:
            self.problem.require_finite_rows()
            self.best = self.stopping.check(self.problem.cold_start(), thorough=False)
        self.rebuild(self.best.w)
        self.floor, self.lag = self.problem.loss.curvature_floor, min(self.lag, CAREFUL_LAG)
        self.searches_owed = 2**self.failures
        self.failures += 1
        self.gain, self.level = math.inf, self.best.objective

    def step_from(self, check: Check) -> bool:
        """The Newton step that follows a check; False if there is none."""
        if not self.searches_owed:
            self.gain = self.advance()
            return True
        quadratic, w_newton = self.model.quadratic(), self.minimiser()
        self.gain = abs(quadratic.decrease(self.penalty, w_newton))
        w, _, length = search_by_passes(self.problem, check.w, check.measurement, w_newton)
        self.model.move_to(w)
        self.searches_owed -= length >= 1
        return length > 0

    def is_worse(self, check: Check) -> bool:
        best = self.best
        if best is None:
            # The start was never measured; it is worth a pass only if this point looks bad.
            plausible = min(self.level * (1 + FADE_FROM), self.problem.targets.null_loss)
            if check.objective <= plausible or self.epoch == 0:
                return check.objective == math.inf
            best = self.best = self.stopping.check(self.context.start, thorough=False)
        return not check.objective < best.objective + max(
            best.target / 10, OBJECTIVE_ROUNDING * best.objective
        )

    def accept(self, check: Check) -> None:
        """Make a check the best point, and count those that get nowhere."""
        fall = math.inf if self.best is None else self.best.objective - check.objective
        fell = fall > max(check.target, OBJECTIVE_ROUNDING * check.objective)
        # A far-out row can hide a large gain behind a run of small, shrinking ones.
        fell |= OBJECTIVE_ROUNDING * check.objective < self.gain < EXPECTED_PROGRESS * self.earlier_gain
        self.idle = 0 if fell or check.error < EXPECTED_PROGRESS * self.min_error else self.idle + 1
        self.min_error = min(self.min_error, check.error)
        self.best, self.level, self.mean_loss = check, check.objective, check.measurement.loss_value

    def checked_epoch(self) -> Iterator[Step]:
        fresh = self.model.empty
        check = self.check()
        yield Step(check.w, self.epoch, check)
        if self.is_worse(check):
            raise _Failure
        self.accept(check)
        if self.idle == 2 and not fresh:
            self.lag = 0.0
            self.rebuild(check.w)
        elif self.crawling and (self.model.single or self.model.worn(self.penalty.l2)):
            self.rebuild(check.w)
        elif not self.step_from(check):
            self.idle = MAX_IDLE_CHECKS

    def unchecked_epoch(self) -> Iterator[Step]:
        if self.epoch:
            yield Step(self.model.w, self.epoch)
        level, gain = self.level, self.gain
        self.sweep()
        self.unchecked += 1
        if not math.isfinite(self.level):
            raise _Failure
        if self.level > min(level * (1 + FADE_FROM), self.problem.targets.null_loss) or self.gain > gain:
            self.unchecked = MAX_UNCHECKED_EPOCHS

    def note_pace(self, earlier_gain: float) -> None:
        self.earlier_gain = earlier_gain
        if EXPECTED_PROGRESS * earlier_gain < self.gain:
            self.slow_epochs += 1
            if self.gain < FADE_FROM * self.level:
                self.lag = min(self.lag, CAREFUL_LAG)

    @property
    def crawling(self) -> bool:
        return self.slow_epochs > 1 and EXPECTED_PROGRESS * self.earlier_gain < self.gain

    @property
    def needs_exact_newton(self) -> bool:
        """Damping may be hiding the way on, and only an undamped step can tell."""
        stuck = self.idle > 2 or (self.crawling and self.slow_epochs > MAX_SLOW_EPOCHS)
        return stuck and self.penalty.smooth and self.best is not None

    def follow_path(self) -> None:
        """Solve the carried model under the new penalty. It will miss the optimum about as it missed the last."""
        model, path_state, start = self.model, self.model.path_state, self.context.start
        self.mean_loss, self.level = path_state.loss_value, path_state.loss_value + self.penalty.value(start)
        self.gain = self.advance()
        foreseen, path_state.foreseen = path_state.foreseen, model.w
        if foreseen is not None and not self.close:
            on_course = (start * foreseen > 0) & (start * model.w > 0)
            model.move_to(self.penalty.project(model.w + on_course * (start - foreseen)))

    def steps(self) -> Iterator[Step]:
        if not self.model.empty:
            self.follow_path()
        while self.idle < MAX_IDLE_CHECKS and not self.needs_exact_newton:
            from_scratch, gain = self.model.empty and self.failures > 0, self.gain
            try:
                yield from self.checked_epoch() if self.check_due() else self.unchecked_epoch()
                self.note_pace(gain)
            except (_Failure, NotDefinite):
                if from_scratch:
                    raise DataError(TOO_LARGE) from None
                self.fall_back()
            self.epoch += 1
        if self.penalty.smooth and self.best is not None:
            self.context.counts["hand-overs to exact newton"] += 1
            for epoch, (w, measurement) in enumerate(
                exact_newton_steps(self.problem, self.best.w), self.epoch
            ):
                yield Step(w, epoch, self.stopping.assess(w, measurement, thorough=True))
