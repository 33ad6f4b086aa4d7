"""Decide when to seek a better bound or estimate of a point's error. `lower_bound` decides what is valid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON, MARGIN_ROUNDING
from nimsparse.convergence.lower_bound import PROOF_SIZE, LowerBound, has_room_for_hessian
from nimsparse.convergence.newton_dual import offer_newton_dual
from nimsparse.convergence.stationarity import StationarityTest
from nimsparse.objective.gap import Dual
from nimsparse.objective.problem import Measurement, Problem

# With bounds and no penalty, a singular one takes a factorisation for each of hundreds of changes of face.
SINGULAR_PROOF_SIZE = 300
# A correction on the free weights is made when it promises to cut the gap by this factor.
WORTH_REPORTING = 1e-3
# A full correction is made when a check gains less than this share of the gap, and of the objective.
GAIN_BESIDE_GAP = 1e-2
GAIN_BESIDE_OBJECTIVE = 1e-4
# A fit is nearly exact if it leaves less than this share of the targets' spread.
NEARLY_EXACT = 1e-12


@dataclass(slots=True)
class Check:
    """What a full pass showed of one point."""

    w: Floats
    measurement: Measurement
    objective: float
    """The objective, measured from the loss's own minimum; infinite if the pass overflowed."""
    error: float
    """The gap; where there is none, the decrement or scaled gradient, or infinity if it was not computed."""
    estimate: float
    """A guess at the gap that costs nothing, for planning the next check."""
    target: float
    """The largest error that counts as converged."""

    @property
    def converged(self) -> bool:
        return self.error <= self.target < math.inf


class StoppingTest:
    """Checks points, and pays for a Hessian only when progress suggests that it would prove them."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        penalty = problem.penalty
        singular = penalty.has_bounds and not penalty.has_gap and problem.rows.n_rows < problem.rows.n_columns
        self.narrow = has_room_for_hessian(problem, problem.size)
        self.narrow &= not singular or problem.size <= SINGULAR_PROOF_SIZE
        # Where a loss turns straight its curvature says too little, so it is proven by a gap even with no penalty.
        loss = problem.loss
        self._can_have_gap = penalty.has_gap or (loss.ramp is not None and loss.max_slope < math.inf)
        self.has_gap = self._can_have_gap and (
            len(penalty.free) <= PROOF_SIZE or self.narrow or not loss.smooth
        )
        self.bound, self.stationarity = LowerBound(problem), StationarityTest(problem)
        self._margin_squares = problem.targets.resolution
        self.checks = 0
        self.passes = 0.0
        """Those made only for the proof."""
        self._next_full_correction = 0
        self._best_objective = math.inf

    def allow_dense_block(self) -> None:
        """For a solver that holds a dense Hessian itself, so that one is known to be affordable."""
        self.narrow = self.bound.dense = True
        self.has_gap = self._can_have_gap

    @property
    def name(self) -> str:
        return "duality gap" if self.has_gap else "newton decrement" if self.narrow else "scaled gradient"

    def _nearly_exact(self, objective: float) -> bool:
        return objective <= NEARLY_EXACT * self.problem.targets.spread

    def target(self, objective: float) -> float:
        """No weights can be asked to fit the targets more closely than their margins are rounded."""
        floor = MARGIN_ROUNDING**2 * self._margin_squares
        if not self.problem.loss.smooth:
            floor = math.sqrt(floor)
        elif self._nearly_exact(objective):
            # That rounding times the residuals blurs the objective itself.
            floor += 2 * math.sqrt(floor * max(objective, 0.0))
        return max(self.tol * objective, floor) if self.tol else 0.0

    def _target_at(self, w: Floats, objective: float) -> float:
        """In a nearly exact fit, margins that are differences of larger terms have the rounding of those."""
        problem, resolution = self.problem, self.problem.targets.resolution
        self._margin_squares = resolution
        if self._nearly_exact(objective) or objective <= self.tol * EPSILON * resolution:
            squares = (
                problem.hessian_diagonal(w) if problem.loss.smooth else problem.sum_at(w, "column_moments")[1]
            )
            self._margin_squares = max(resolution, float(squares @ w**2))
        return self.target(objective)

    def gap_at(self, objective: float) -> float:
        return self.bound.gap_at(objective)

    def accept_bound(self, lower_bound: float) -> None:
        """Take a proven lower bound on the optimum, measured like `Check.objective`."""
        self.bound.accept(lower_bound)

    def check(self, w: Floats, thorough: bool | None = None) -> Check:
        return self.assess(w, self.problem.measure(w), thorough=thorough)

    def assess(
        self,
        w: Floats,
        measurement: Measurement,
        duals: Iterable[Dual] = (),
        thorough: bool | None = None,
        copy: bool = True,
    ) -> Check:
        """Judge a feasible `w` from a full pass there, and from any dual points that the pass summed.

        `thorough` says whether to pay for a Hessian if those fall short; by default progress decides.
        Without `copy` the check keeps `w` itself, which must then never change.
        """
        before = self.problem.passes
        check = self._assess(w.copy() if copy else w, measurement, duals, thorough)
        self.passes += self.problem.passes - before
        return check

    def assess_at_rounding(self, w: Floats, measurement: Measurement, stalled: bool) -> Check:
        """For a solver with no dual point of its own. Once it has stalled, the gradient may be only rounding."""
        duals = [self.problem.stepped_dual(w, np.zeros(len(w)), 1.0, True)] if stalled else []
        return self.assess(w, measurement, duals, thorough=stalled or None)

    def _assess(
        self, w: Floats, measurement: Measurement, duals: Iterable[Dual], thorough: bool | None
    ) -> Check:
        problem = self.problem
        objective = measurement.loss_value + problem.penalty.value(w)
        if not math.isfinite(objective + np.add.reduce(measurement.gradient)):
            return Check(w, measurement, math.inf, math.inf, math.inf, math.inf)
        self.checks += 1
        self.bound.rounding = max(self.bound.rounding, measurement.rounding)
        gain, self._best_objective = (
            abs(self._best_objective - objective),
            min(self._best_objective, objective),
        )
        target = self._target_at(w, objective)
        if not self.has_gap:
            due = gain <= target and self._backed_off() if thorough is None else thorough
            error = self.gap_at(objective)
            if error > target:
                error = self.stationarity.error(w, measurement, target, self.narrow) if due else math.inf
            return Check(w, measurement, objective, error, min(error, gain), target)

        estimate = mendable = math.inf
        for dual in (*duals, problem.own_dual(measurement)):
            if self.gap_at(objective) > target:
                gap = self.bound.offer(w, measurement.loss_value, dual, target)
                estimate = min(estimate, gap.estimate)
                # A correction on the intercepts alone adds nothing to a dual point that already suits them.
                if gap.value == math.inf or not problem.penalty.holds_every_column:
                    mendable = min(mendable, gap.estimate)
        unproven = self.gap_at(objective)
        if unproven > target and problem.loss.smooth:
            full = self.narrow and (
                self._full_correction_due(gain, objective) if thorough is None else thorough
            )
            informative = mendable <= WORTH_REPORTING * unproven if thorough is None else thorough
            if mendable <= target or (informative and not full):
                offer_newton_dual(self.bound, w, measurement, problem.penalty.free, target)
            if full and self.gap_at(objective) > target:
                offer_newton_dual(self.bound, w, measurement, None, target)
        return Check(
            w, measurement, objective, self.gap_at(objective), min(estimate, self.gap_at(objective)), target
        )

    def _backed_off(self) -> bool:
        """Space out costly attempts, so that failed ones stay a small share of the run."""
        if self.checks < self._next_full_correction:
            return False
        self._next_full_correction = self.checks + 1 + self.checks // 4
        return True

    def hessian_passes(self) -> float:
        """About what forming and factorising the Hessian costs, in passes."""
        rows, size = self.problem.rows, self.problem.size
        return rows.n_entries / rows.n_rows * self.problem.n_outputs / 16 + size**3 / (
            100 * (rows.n_entries + 10_000)
        )

    def _full_correction_due(self, gain: float, objective: float) -> bool:
        settled = gain <= min(GAIN_BESIDE_GAP * self.gap_at(objective), GAIN_BESIDE_OBJECTIVE * objective)
        return settled and self.checks >= self.hessian_passes() and self._backed_off()
