"""Decide when to seek a better bound or estimate of a point's error. `lower_bound` decides what is valid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import EPSILON, MARGIN_ROUNDING
from nimsparse.convergence.lower_bound import PROOF_SIZE, LowerBound, has_room_for_hessian
from nimsparse.convergence.stationarity import StationarityTest
from nimsparse.objective.gap import Dual, Gap
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver

# With bounds and no penalty, a singular one takes a factorisation for each of hundreds of changes of face.
SINGULAR_PROOF_SIZE = 300
# A correction on the free weights is made when it promises to cut the gap by this factor.
WORTH_REPORTING = 1e-3
# A full correction is made when a check gains less than this share of the gap, and of the objective.
GAIN_BESIDE_GAP = 1e-2
GAIN_BESIDE_OBJECTIVE = 1e-4
REFINEMENTS = 4
# A fit is nearly exact if it leaves less than this share of the targets' spread.
NEARLY_EXACT = 1e-12
# Rows whose loss is below this share of the target may be left out of a dual point.
FADED = 1e-2


@dataclass(frozen=True)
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
    """Keeps the best lower bound on the optimum that any dual point gave, and seeks better ones when it pays.

    The loss's own slopes are a poor dual point under a weak or an l1 penalty, and an infeasible one when a weight
    is free. The slopes that a Newton step foresees are feasible, and their gap is about the true error.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        penalty = problem.penalty
        singular = penalty.has_bounds and not penalty.has_gap and problem.rows.n_rows < problem.rows.n_columns
        self.narrow = has_room_for_hessian(problem, problem.size)
        self.narrow &= not singular or problem.size <= SINGULAR_PROOF_SIZE
        self.has_gap = penalty.has_gap and (len(penalty.free) <= PROOF_SIZE or self.narrow)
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
        self.has_gap = self.problem.penalty.has_gap

    @property
    def name(self) -> str:
        return "duality gap" if self.has_gap else "newton decrement" if self.narrow else "scaled gradient"

    def _nearly_exact(self, objective: float) -> bool:
        return objective <= NEARLY_EXACT * self.problem.targets.spread

    def target(self, objective: float) -> float:
        """No weights can be asked to fit the targets more closely than their margins are rounded."""
        floor = MARGIN_ROUNDING**2 * self._margin_squares
        if self._nearly_exact(objective):
            # That rounding times the residuals blurs the objective itself.
            floor += 2 * math.sqrt(floor * max(objective, 0.0))
        return max(self.tol * objective, floor) if self.tol else 0.0

    def _target_at(self, w: Floats, objective: float) -> float:
        """In a nearly exact fit, margins that are differences of larger terms have the rounding of those."""
        problem, resolution = self.problem, self.problem.targets.resolution
        self._margin_squares = resolution
        if self._nearly_exact(objective) or objective <= self.tol * EPSILON * resolution:
            self._margin_squares = max(resolution, float(problem.hessian_diagonal(w) @ w**2))
        return self.target(objective)

    def gap_at(self, objective: float) -> float:
        return self.bound.gap_at(objective)

    def accept_bound(self, lower_bound: float) -> None:
        """Take a proven lower bound on the optimum, measured like `Check.objective`."""
        self.bound.accept(lower_bound)

    def check(self, w: Floats, thorough: bool | None = None) -> Check:
        return self.assess(w, self.problem.measure(w), thorough=thorough)

    def assess(
        self, w: Floats, measurement: Measurement, duals: Iterable[Dual] = (), thorough: bool | None = None
    ) -> Check:
        """Judge a feasible `w` from a full pass there, and from any dual points that the pass summed.

        `thorough` says whether to pay for a Hessian if those fall short; by default progress decides.
        """
        before = self.problem.passes
        check = self._assess(w.copy(), measurement, duals, thorough)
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
        if not math.isfinite(objective + measurement.gradient.sum()):
            return Check(w, measurement, math.inf, math.inf, math.inf, math.inf)
        self.checks += 1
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

        estimate = math.inf
        for dual in (*duals, problem.own_dual(measurement)):
            if self.gap_at(objective) > target:
                gap = self.bound.offer(w, measurement.loss_value, dual, target)
                estimate = min(estimate, gap.estimate)
        unproven = self.gap_at(objective)
        if unproven > target:
            full = self.narrow and (
                self._full_correction_due(gain, objective) if thorough is None else thorough
            )
            informative = estimate <= WORTH_REPORTING * unproven if thorough is None else thorough
            if estimate <= target or (informative and not full):
                self._correct(w, measurement, problem.penalty.free, target)
            if full and self.gap_at(objective) > target:
                self._correct(w, measurement, None, target)
        return Check(
            w, measurement, objective, self.gap_at(objective), min(estimate, self.gap_at(objective)), target
        )

    def _backed_off(self) -> bool:
        """Space out costly attempts, so that failed ones stay a small share of the run."""
        if self.checks < self._next_full_correction:
            return False
        self._next_full_correction = self.checks + 1 + self.checks // 4
        return True

    def _full_correction_due(self, gain: float, objective: float) -> bool:
        rows = self.problem.rows
        row_length = rows.n_entries / rows.n_rows * self.problem.n_outputs
        cost_in_passes = row_length / 16 + self.problem.size**3 / (100 * (rows.n_entries + 10_000))
        settled = gain <= min(GAIN_BESIDE_GAP * self.gap_at(objective), GAIN_BESIDE_OBJECTIVE * objective)
        return settled and self.checks >= cost_in_passes and self._backed_off()

    def _hessian(self, w: Floats, measurement: Measurement, subset: Integers | None) -> Floats:
        known = measurement.intercept_hessian
        if (
            subset is not None
            and known is not None
            and np.array_equal(subset, self.problem.penalty.intercepts)
        ):
            return known
        return self.problem.hessian(w, subset)

    def _correct(self, w: Floats, measurement: Measurement, subset: Integers | None, target: float) -> None:
        """Try the dual point that a Newton step on the weights `subset` foresees; None means all weights."""
        problem, step = self.problem, np.zeros(len(w))
        objective = measurement.loss_value + problem.penalty.value(w)
        moved = slice(None) if subset is None else subset
        sized = subset is None or len(subset) > len(problem.penalty.intercepts)

        def attempt(dual_scale: float) -> tuple[Dual, Gap]:
            dual = problem.stepped_dual(w, step, dual_scale, sized, faded)
            return dual, self.bound.offer(w, measurement.loss_value, dual, target, w_newton)

        w_newton, dual, faded = w.copy(), problem.own_dual(measurement), 0.0
        if subset is not None and not len(subset):
            gap = self.bound.offer(w, measurement.loss_value, dual, target)
        else:
            hessian = self._hessian(w, measurement, subset)
            penalty = problem.penalty if subset is None else problem.penalty.restricted(subset)
            # Clipping to the conjugate's domain and rounding leave a residual, which further steps remove.
            for refinement in range(2 * REFINEMENTS):
                if refinement == REFINEMENTS:
                    # A free weight that separates some rows runs off, and only exact zeros there balance it.
                    if not (sized and gap.value == math.inf and dual.loss_gap <= target):
                        break
                    faded = FADED * target
                try:
                    new, move = _newton_step(penalty, hessian, dual.Xt_dual[moved], w_newton[moved])
                except NotDefinite:
                    return
                w_newton[moved] = new
                step[moved] += move
                dual, gap = attempt(1.0)
                tight = gap.value <= 2 * (dual.loss_gap if subset is None else gap.estimate)
                if self.gap_at(objective) <= target or tight or (subset is not None and gap.value < math.inf):
                    break
        if gap.scale < 1 and gap.estimate <= target < self.gap_at(objective):
            attempt(gap.scale)


def _newton_step(penalty: Penalty, hessian: Floats, gradient: Floats, w: Floats) -> tuple[Floats, Floats]:
    """The model's minimiser and the step to it. The step keeps digits that adding it to `w` would lose."""
    quadratic = Quadratic.lightly_damped(hessian, gradient, w)
    w_newton = inner_solver(penalty).minimise(quadratic)
    step = w_newton - w
    moving = np.flatnonzero(penalty.on_face(w_newton))
    if penalty.separable and len(moving):
        residual = (gradient + hessian @ step + penalty.gradient(w_newton))[moving]
        zeros, unbounded = np.zeros(len(moving)), np.full(len(moving), np.inf)
        face = Penalty(zeros, penalty.l2[moving], -unbounded, unbounded, penalty.is_intercept[moving])
        step[moving] += inner_solver(face).minimise(
            Quadratic.lightly_damped(hessian[np.ix_(moving, moving)], residual, zeros)
        )
    return w_newton, step
