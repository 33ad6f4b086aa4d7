"""The losses that have compiled kernels."""

import math
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.objective.losses.base import LogLinkLoss, Loss

if TYPE_CHECKING:
    from nimsparse.objective.losses import _losses
else:
    _losses = load_kernel("nimsparse.objective.losses._losses")


class Logistic(Loss):
    name, kernel = "logistic", _losses.Logistic()
    classifies = has_probabilities = True
    max_slope, max_curvature, curvature_floor = 1.0, 0.25, 0.1
    attains_minimum, separated_below = False, math.log(2)
    default_score = "log_loss"

    def link(self, mean: float) -> float:
        return 2 * math.atanh(mean) if abs(mean) < 1 else 0.0


class SquaredHinge(Loss):
    name, kernel = "squared_hinge", _losses.SquaredHinge()
    classifies, is_likelihood = True, False
    squares_shortfall, max_curvature = True, 2.0
    default_score = "accuracy"


class Squared(Loss):
    name, kernel = "squared", _losses.Squared()
    quadratic = has_dispersion = True
    max_curvature = 1.0
    default_score = "squared_error"

    def saturated_log_likelihood(self, y: Floats, dispersion: float) -> Floats:
        return np.full(len(y), -math.log(2 * math.pi * dispersion) / 2)


class Poisson(LogLinkLoss):
    name, kernel = "poisson", _losses.Poisson()

    def minimum(self, y: Floats) -> Floats:
        return y - y * np.log(np.where(y > 0, y, 1.0))

    def saturated_log_likelihood(self, y: Floats, dispersion: float) -> Floats:
        # Counts take few values, and importing SciPy's gamma function takes longer than most fits.
        counts = np.unique(y[y != 0])
        values = np.append(0.0, -self.minimum(counts) - [math.lgamma(count + 1) for count in counts.tolist()])
        return values[np.searchsorted(counts, y, "right")]
