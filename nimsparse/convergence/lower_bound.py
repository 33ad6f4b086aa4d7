"""A proven lower bound on the optimum. Everything that decides whether a gap is valid is here, in `gap`
or in `quadratic_gaps`.

Callers only choose which dual points to offer, so no fault of theirs can make the bound too high.
"""

import math
from dataclasses import replace

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse._utils.rounding import MARGIN_ROUNDING, OBJECTIVE_ROUNDING
from nimsparse.objective.gap import ROUNDING, Dual, Gap, duality_gap
from nimsparse.objective.losses.builtin import Squared
from nimsparse.objective.problem import Problem
from nimsparse.subproblem.base import DAMPING, NotDefinite
from nimsparse.subproblem.whitening import whiten

# A lower bound outlives its check, and far from the optimum it is a small difference of large numbers.
# This share of the gap covers the sums that counted as balanced there, times margins in the hundreds.
GAP_ROUNDING = 1e-8
# The largest Hessian that is formed only for a proof, and how many matrices of its size are then alive.
PROOF_SIZE, PROOF_MATRICES = 2000, 4


def has_room_for_hessian(problem: Problem, size: int) -> bool:
    budget = problem.rows.memory_budget
    return size <= PROOF_SIZE and (budget is None or PROOF_MATRICES * 8 * size**2 <= budget / 2)


class LowerBound:
    """The best bound that any dual point has given, measured from the loss's own minimum."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # The dual point 0 proves that the objective cannot go below the least loss plus the least penalty.
        self.value = problem.penalty.least
        self.rounding = 0.0
        """The most that any measurement behind the bound or the objective may be off, beyond a pass's own rounding."""
        self.dense = False
        """Whether a Hessian on all the weights is known to be affordable."""

    def gap_at(self, objective: float) -> float:
        return max(objective - self.value, 0.0) + OBJECTIVE_ROUNDING * objective + 2 * self.rounding

    def accept(self, lower_bound: float) -> None:
        """Take a bound that is proven by other means."""
        if math.isfinite(lower_bound):
            self.value = max(self.value, lower_bound)

    def offer(
        self, w: Floats, loss_value: float, dual: Dual, target: float, w_newton: Floats | None = None
    ) -> Gap:
        """Raise the bound by a dual point that was summed at `w` and built to make `w_newton` optimal."""
        penalty = self.problem.penalty
        objective, gap = loss_value + penalty.value(w), duality_gap(penalty, w, loss_value, dual, w_newton)
        if gap.remainder is not None and gap.value < self.gap_at(objective):
            kept = penalty.is_intercept[dual.summed]
            unrounded = replace(dual, summed=dual.summed[kept], abs_sums=dual.abs_sums[kept])
            value = duality_gap(penalty, w, loss_value, unrounded, w_newton).value
            if value > max(2 * gap.value, target / 2):
                face = penalty.on_face(w if w_newton is None else w_newton)
                settled = (gap.remainder != 0) | (face & self._balanced(w, dual, w_newton))
                # A quadratic model would gain half the decrement; the other half covers its rounding.
                hidden = self._hidden_gain(w, loss_value, np.flatnonzero(settled), gap.remainder)
                value = min(value, (math.sqrt(max(gap.value, 0.0)) + math.sqrt(hidden)) ** 2)
            gap = replace(gap, value=value)
        # Margins that are small differences of large terms blur the objective itself.
        terms = float(dual.abs_sums.dot(np.abs(w[dual.summed])))
        blur = MARGIN_ROUNDING * terms / math.sqrt(self.problem.rows.n_rows)
        self.accept(objective - gap.value - (blur + GAP_ROUNDING * gap.value))
        return gap

    def _balanced(self, w: Floats, dual: Dual, w_newton: Floats | None) -> Mask:
        wanted = self.problem.penalty.balanced(
            w if w_newton is None else w_newton, dual.Xt_dual, np.arange(len(w))
        )
        allowed = np.zeros(len(w))
        allowed[dual.summed] = ROUNDING * dual.abs_sums
        return np.abs(wanted - dual.Xt_dual) <= allowed

    def _hidden_gain(self, w: Floats, loss_value: float, subset: Integers, remainder: Floats) -> float:
        """Where a loss turns straight the gain is linear: the remainder's length under X'X, times the most
        that the margins can move, which is when all the loss of two points sits in the lightest row."""
        problem, ramp = self.problem, self.problem.loss.ramp
        if ramp is None or problem.loss.max_slope == math.inf:
            return self._decrement(problem, w, subset, remainder)
        squared = Problem(problem.rows, Squared(), problem.penalty.scaled(0.0), problem.targets)
        weights = problem.rows.sample().row_weights(problem.total_weight)
        gentlest = min(abs(slope) for slope in (ramp.lower, ramp.upper) if slope)
        bend = ramp.width + ramp.signed + ramp.softness * problem.loss.max_slope / 2
        reach = 2 * (loss_value / gentlest + bend) / math.sqrt(weights[weights > 0].min())
        return math.sqrt(self._decrement(squared, w, subset, remainder)) * reach

    def _decrement(self, problem: Problem, w: Floats, subset: Integers, remainder: Floats) -> float:
        """Twice what the objective could gain from a remainder that is tiny beside each column.

        Along a combination of nearly collinear columns that can still be most of the objective.
        """
        if not (self.dense or has_room_for_hessian(problem, len(subset))):
            diagonal = (problem.hessian_diagonal(w) + problem.penalty.l2)[remainder != 0]
            return float(np.sum(remainder[remainder != 0] ** 2 / diagonal)) / DAMPING
        try:
            return whiten(problem, w, subset).decrement(remainder)
        except NotDefinite:
            return math.inf
