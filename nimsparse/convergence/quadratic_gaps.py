"""The gap of `lower_bound` for many least-squares points at once, under an elastic net with no factors or bounds."""

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.lower_bound import GAP_ROUNDING
from nimsparse.objective.gap import ROUNDING


def quadratic_gaps(
    points: Floats, losses: Floats, gradients: Floats, rounding: Floats, held: Mask, l1: Floats, l2: Floats
) -> tuple[Floats, Floats]:
    """The objective and the gap at each row of `points`, whose loss is known to within `rounding`.

    The dual point is the residuals, or those scaled to suit l1 alone. Any weight that is not `held` is an intercept.
    """
    w, pulls = points[:, held], -gradients[:, held]
    penalties = l1 * np.abs(w).sum(axis=1) + l2 / 2 * (w * w).sum(axis=1)
    gains, excess = (w * pulls).sum(axis=1), np.maximum(np.abs(pulls) - l1[:, None], 0)
    with np.errstate(all="ignore"):
        scales = np.fmin(l1 / np.abs(pulls).max(axis=1, initial=0), 1)
        scaled = (1 - scales) ** 2 * losses + penalties - scales * gains
        unscaled = penalties + (excess * excess).sum(axis=1) / (2 * l2) - gains
    objectives, gaps = losses + penalties, np.maximum(np.fmin(scaled, unscaled), 0)
    # The residuals must sum to 0 for an intercept. `duality_gap` allows, and charges for, the same rounding.
    balanced = np.abs(gradients[:, ~held]).sum(axis=1) <= ROUNDING * np.sqrt(2 * losses)
    gaps += GAP_ROUNDING * gaps + (ROUNDING + OBJECTIVE_ROUNDING) * objectives + 2 * rounding
    return objectives, np.where(balanced, gaps, np.inf)
