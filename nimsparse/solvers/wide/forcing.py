"""How exactly to solve each Newton model, how much to damp it, and when rounding has ended all progress."""

import math

import numpy as np

from nimsparse.convergence.stall import Stall
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.subproblem.base import DAMPING

# Far from the optimum a model is too wrong to be worth more than the first; the second bounds wasted work.
LOOSEST, TIGHTEST = 0.3, 1e-3
# The last model aims this far below the residual that would just meet the tolerance.
FINAL_MARGIN = 0.3
# Without l2 the Hessian of wide rows is singular, and an undamped model may have no minimum.
FIRST_DAMPING = 1e-2
DAMPING_FALL, DAMPING_RISE = 0.1, 10.0
MIN_RAISED_DAMPING = 1e-8
# A line search that keeps less of the step than this shows that the model was too flat.
SHORT_STEP = 0.3
PATIENCE = 6


class Forcing:
    """The forcing sequence and Levenberg-Marquardt damping. `gap` is a guess at the duality gap."""

    def __init__(self, penalty: Penalty) -> None:
        strongly_convex = penalty.separable and penalty.has_l2
        if strongly_convex and not penalty.common_l2:
            strongly_convex = np.count_nonzero(penalty.l2 == 0) == len(penalty.intercepts)
        # With l2 the gap is quadratic in the residual; otherwise it is linear.
        self.exponent = 0.5 if strongly_convex or not penalty.has_gap else 1.0
        self.damping = 0.0 if strongly_convex else FIRST_DAMPING
        self.objective = self.gap = math.inf
        self.target, self.relative_gain, self.short_steps, self.stall = 0.0, 1.0, 0, Stall(PATIENCE)

    def restart(self, objective: float, gap: float, target: float) -> None:
        """Take stock without having made a step."""
        if gap > 2 * self.gap:
            self.relative_gain = max(self.relative_gain, min(gap / objective, 1.0) ** (2 * self.exponent))
            self.stall.error = gap
        self.objective, self.gap, self.target = objective, gap, target

    @property
    def accuracy(self) -> float:
        """The factor by which the next model's residual should shrink."""
        superlinear = max(self.relative_gain**0.25 * LOOSEST, TIGHTEST)
        sufficient = (self.target / self.gap) ** self.exponent if self.gap > self.target else 0.0
        return min(max(superlinear, FINAL_MARGIN * sufficient), LOOSEST)

    def record(self, objective: float, gap: float, target: float, length: float) -> None:
        """After a step, of which the line search kept the share `length`."""
        self.relative_gain = (
            min(max(self.objective - objective, 0.0) / objective, 1.0) if 0 < objective < math.inf else 0.0
        )
        self.stall.record(objective, gap)
        self.objective, self.gap, self.target = objective, gap, target
        if length < SHORT_STEP:
            self.short_steps += 1
            # With l2 on every weight the line search is safeguard enough, and damping would hide flat directions.
            self.damping = self.damping and max(self.damping * DAMPING_RISE, MIN_RAISED_DAMPING)
        elif length >= 1 and self.damping:
            self.damping = max(self.damping * DAMPING_FALL, DAMPING)
