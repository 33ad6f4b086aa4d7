"""A proven lower bound on the optimum. Everything that decides whether a gap is valid is here or in `gap`.

Callers only choose which dual points to offer, so no fault of theirs can make the bound too high.
"""

import math
from dataclasses import replace

import numpy as np

from nimsparse.arrays import Floats, Integers, Mask
from nimsparse.objective.gap import ROUNDING, Dual, Gap, duality_gap
from nimsparse.objective.problem import Problem
from nimsparse.solvers.inner.base import DAMPING, NotDefinite
from nimsparse.solvers.whitening import whiten

EPSILON = float(np.finfo(np.float64).eps)
# The relative rounding of a mean loss. No smaller gap is claimed.
OBJECTIVE_ROUNDING = 1e-14
MARGIN_ROUNDING = 4 * EPSILON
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
        self.problem, penalty = problem, problem.penalty
        # The dual point 0 proves that the objective cannot go below the least loss plus the least penalty.
        self.value = penalty.value(penalty.project(np.zeros(problem.size)))
        self.dense = False
        """Whether a Hessian on all the weights is known to be affordable."""

    def gap_at(self, scale: float) -> float:
        return max(scale - self.value, 0.0) + OBJECTIVE_ROUNDING * scale

    def accept(self, lower_bound: float) -> None:
        """Take a bound that is proven by other means."""
        if math.isfinite(lower_bound):
            self.value = max(self.value, lower_bound)

    def offer(
        self, w: Floats, excess: float, dual: Dual, target: float, aimed_at: Floats | None = None
    ) -> Gap:
        """Raise the bound by a dual point that was summed at `w` and built to make `aimed_at` optimal."""
        penalty = self.problem.penalty
        scale, gap = excess + penalty.value(w), duality_gap(penalty, w, excess, dual, aimed_at)
        if gap.remainder is not None and gap.value < self.gap_at(scale):
            unrounded = replace(dual, sizes=dual.sizes * penalty.is_intercept)
            value = duality_gap(penalty, w, excess, unrounded, aimed_at).value
            if value > max(2 * gap.value, target / 2):
                face = penalty.on_face(w if aimed_at is None else aimed_at)
                settled = (gap.remainder != 0) | (face & self._balanced(w, dual, aimed_at))
                # A quadratic model would gain half the decrement; the other half covers its rounding.
                hidden = self._decrement(w, np.flatnonzero(settled), gap.remainder)
                value = min(value, (math.sqrt(max(gap.value, 0.0)) + math.sqrt(hidden)) ** 2)
            gap = replace(gap, value=value)
        # Margins that are small differences of large terms blur the objective itself.
        blur = MARGIN_ROUNDING * float(dual.sizes @ np.abs(w)) / math.sqrt(self.problem.rows.n_rows)
        self.accept(scale - gap.value - (blur + GAP_ROUNDING * gap.value))
        return gap

    def _balanced(self, w: Floats, dual: Dual, aimed_at: Floats | None) -> Mask:
        wanted = self.problem.penalty.balanced(
            w if aimed_at is None else aimed_at, dual.image, np.arange(len(w))
        )
        return np.abs(wanted - dual.image) <= ROUNDING * dual.sizes

    def _decrement(self, w: Floats, among: Integers, remainder: Floats) -> float:
        """Twice what the objective could gain from a remainder that is tiny beside each column.

        Along a combination of nearly collinear columns that can still be most of the objective.
        """
        problem = self.problem
        if not (self.dense or has_room_for_hessian(problem, len(among))):
            diagonal = (problem.hessian_diagonal(w) + problem.penalty.l2)[remainder != 0]
            return float(np.sum(remainder[remainder != 0] ** 2 / diagonal)) / DAMPING
        try:
            return whiten(problem, w, among).decrement(remainder)
        except NotDefinite:
            return math.inf
