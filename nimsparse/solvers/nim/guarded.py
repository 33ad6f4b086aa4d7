"""NIM with its safeguards, as a machine of three states.

SWEEP renews the rows by batches and never measures the objective. CHECK visits every row at one point, which
measures the duality gap and is a Newton step as well. SEARCH is CHECK with a line search, and follows a failure.
"""

import math
from collections.abc import Generator, Iterator
from enum import Enum, auto

from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stall import Stall
from nimsparse.convergence.stopping import Check
from nimsparse.errors import TOO_LARGE, DataError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.nim.models import CurvatureRule, SumModel
from nimsparse.solvers.nim.published import PlainRun, Schedule
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.exact_newton import exact_newton_steps
from nimsparse.subproblem.line_search import search_by_passes

# Exact curvature in every epoch costs 30 to 90% more on a9a, w8a and ijcnn1.
DEFAULT_LAG = 0.2
# A solve inside an epoch only cuts its residual by this factor. Exact ones cost 20% more on Fashion-MNIST.
INEXACT = 0.1
# The curvature floor shrinks with the root of the relative gain from here down. A fixed one costs ijcnn1 28%.
FADE_FROM = 1e-3
# Rows this flat beside the penalty and the mean loss stay out of the Hessian, which saves a third on w8a.
NEGLIGIBLE_BESIDE_PENALTY, NEGLIGIBLE_BESIDE_LOSS = 1e-3, 5e-3
# A sweep's estimate of the objective can be this much too high without anything being wrong.
ESTIMATE_NOISE = 1e-3
# Far from the optimum the gap can be many times the error, and going on is cheaper than a check that fails. So checks
# are planned for this tolerance at the loosest.
FINE = 1e-6
# Limits on epochs without a check, checks without progress, and epochs that fail to halve the gain.
MAX_SWEEPS, MAX_IDLE_CHECKS, MAX_SLOW_EPOCHS = 8, 6, 12


class State(Enum):
    SWEEP = auto()
    CHECK = auto()
    SEARCH = auto()
    STALLED = auto()


class _Failure(Exception):
    """An epoch raised the objective."""


class GuardedRun(PlainRun):
    inexact, loosest_aim = INEXACT, FINE

    def __init__(self, schedule: Schedule, problem: Problem, context: Context, model: SumModel) -> None:
        super().__init__(schedule, problem, context, model)
        self.best: Check | None = None
        self.stall, self.hessian_rtol = Stall(MAX_IDLE_CHECKS), schedule.hessian_rtol
        self.failures = self.slow_epochs = self.close_checks = self.sweeps = 0
        self.searches_owed = 0
        """Full steps that the line search must accept before steps are trusted again."""

    def curvature(self) -> CurvatureRule:
        relative_gain = self.gain / self.objective if 0 < self.objective < math.inf else 1.0
        floor, negligible = self.schedule.floor * min(1.0, math.sqrt(relative_gain / FADE_FROM)), 0.0
        if self.hessian_rtol and floor and self.mean_loss > 0 and not (self.failures or self.slow_epochs):
            # Large values weaken a penalty. The loss stands in for the mean curvature.
            column_scale = max(1.0, self.model.largest_curvature / self.mean_loss)
            per_row = self.penalty.weakest * self.problem.rows.n_rows / column_scale
            negligible = min(NEGLIGIBLE_BESIDE_PENALTY * per_row, NEGLIGIBLE_BESIDE_LOSS * self.mean_loss)
        return CurvatureRule(floor, self.hessian_rtol, negligible)

    def tolerance(self, last: bool) -> float:
        # The criterion depends on the columns' scale, so it is not trusted with the point to be checked.
        return 0.0 if last and not (self.one_batch and self.stall.idle == 0) else super().tolerance(last)

    def _sweep(self) -> Generator[Step, None, State]:
        if self.epoch:
            yield Step(self.model.w, self.epoch)
        plausible, gain = self._plausible_objective(), self.gain
        self.sweep()
        self.sweeps += 1
        if not math.isfinite(self.objective):
            raise _Failure
        suspect = self.objective > plausible or self.gain > gain or self.sweeps >= MAX_SWEEPS
        return State.CHECK if suspect else self._next_state()

    def _check(self) -> Generator[Step, None, State]:
        """CHECK and SEARCH, which differ only in their step."""
        fresh, check = self.model.empty, self._measure()
        yield Step(check.w, self.epoch, check)
        if self._is_worse(check):
            raise _Failure
        self.stall.record(check.objective, min(check.error, self.gain or math.inf), self.aim(check.objective))
        self.best, self.objective, self.mean_loss = check, check.objective, check.measurement.loss_value
        if not fresh and (self.stall.idle == 2 or (self.slow_epochs > 1 and self.model.single)):
            # The Hessian's drift, lag or float32 rounding may be what holds the fit back.
            self.hessian_rtol *= not self.stall.idle
            self._rebuild(check)
            return State.CHECK
        if not self.searches_owed:
            self.gain = self.advance()
            return self._next_state()
        quadratic, w_newton = self.model.quadratic(), self.minimiser()
        self.gain = abs(quadratic.decrease(self.penalty, w_newton))
        w, _, length = search_by_passes(self.problem, check.w, check.measurement, w_newton)
        self.model.move_to(w)
        self.searches_owed -= length >= 1
        return self._next_state() if length else State.STALLED

    def _recover(self) -> State:
        """Return to the best point, and search from there: for twice as long after each failure."""
        self.best = self.best or self.stopping.check(self.context.start, thorough=False)
        if self.best.objective == math.inf:
            self.problem.require_finite_rows()
            raise DataError(TOO_LARGE)
        self._rebuild(self.best)
        self.searches_owed, self.failures = 2**self.failures, self.failures + 1
        self.hessian_rtol /= 4
        self.gain, self.objective = math.inf, self.best.objective
        return State.SEARCH

    def _next_state(self) -> State:
        # Under a smooth penalty, undamped Newton steps are a better way on than waiting.
        slow = self.stall.idle > 2 or self.slow_epochs > MAX_SLOW_EPOCHS
        if self.stall.exhausted or (slow and self.penalty.smooth and self.best):
            return State.STALLED
        if self.searches_owed:
            return State.SEARCH
        return State.CHECK if self.one_batch or self.close else State.SWEEP

    def _measure(self) -> Check:
        model, close, rule = self.model, self.close, self.curvature()
        self.close_checks += close and self.gain <= self.aim(self.objective)
        if close and not (model.empty or self.failures):
            # Skip the Hessian update if this check should converge; only once, as a wrong guess leaves H stale.
            skip = self.close_checks == 1 and self.hessian_rtol and self.problem.rows.local
            # Floored curvature would push the next dual point out of the conjugate's domain.
            rule = CurvatureRule(rtol=math.inf) if skip else CurvatureRule(0.0, rule.rtol, rule.negligible)
        measurement, dual = model.synchronise(rule, close and self.stopping.has_gap)
        self.sweeps, model.path_state.loss_value = 0, measurement.loss_value
        # The model's dual point is feasible for an intercept. Other free weights need the Hessian.
        needs_hessian = dual is None or len(self.penalty.free) > len(self.penalty.intercepts)
        thorough = close and (needs_hessian or self.close_checks > 1)
        if thorough and not self.stopping.has_gap and self.close_checks < 3:
            # The model now has the exact gradient, so it foresees the test without a pass for the Hessian.
            gain = abs(model.quadratic().decrease(self.penalty, self.minimiser()))
            thorough = gain <= self.stopping.target(measurement.loss_value)
        return self.stopping.assess(model.w, measurement, [dual] if dual else [], thorough)

    def _plausible_objective(self) -> float:
        return min(self.objective * (1 + ESTIMATE_NOISE), self.problem.targets.null_loss)

    def _is_worse(self, check: Check) -> bool:
        if self.best is None:
            # The start was never measured; it is worth a pass only if this point looks bad.
            if check.objective <= self._plausible_objective() or self.epoch == 0:
                return check.objective == math.inf
            self.best = self.stopping.check(self.context.start, thorough=False)
        slack = max(self.best.target / 10, OBJECTIVE_ROUNDING * self.best.objective)
        return not check.objective < self.best.objective + slack

    def _rebuild(self, check: Check) -> None:
        """Start the model afresh at this point, in float64."""
        self.model.single = False
        self.model.restart(check.w)
        self.context.counts["restarts"] += 1

    def _follow_path(self) -> None:
        """Solve the carried model under the new penalty. It will miss the optimum about as it missed the last."""
        model, path, start = self.model, self.model.path_state, self.context.start
        self.mean_loss, self.objective = path.loss_value, path.loss_value + self.penalty.value(start)
        self.gain = self.advance()
        predicted, path.predicted = path.predicted, model.w
        if predicted is not None and not self.close:
            on_course = (start * predicted > 0) & (start * model.w > 0)
            model.move_to(self.penalty.project(model.w + on_course * (start - predicted)))

    def steps(self) -> Iterator[Step]:
        state = State.SWEEP if self.model.empty and self.starts_by_sweep else State.CHECK
        if not self.model.empty:
            self._follow_path()
        while state is not State.STALLED:
            from_scratch, gain = self.model.empty and state is State.SEARCH, self.gain
            try:
                state = yield from self._sweep() if state is State.SWEEP else self._check()
                self.slow_epochs += self.gain > gain / 2
            except (_Failure, NotDefinite):
                if from_scratch:
                    raise DataError(TOO_LARGE) from None
                state = self._recover()
            self.epoch += 1
        if self.penalty.smooth and self.best:
            self.context.counts["hand-overs to exact newton"] += 1
            for epoch, (w, measurement) in enumerate(
                exact_newton_steps(self.problem, self.best.w), self.epoch
            ):
                yield Step(w, epoch, self.stopping.assess(w, measurement, thorough=True))
