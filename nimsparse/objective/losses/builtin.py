"""The four commonest losses."""

import math
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.objective.losses.base import LogLinkLoss, Loss, Ramp

if TYPE_CHECKING:
    from nimsparse.objective.losses import _losses as kernels
else:
    kernels = load_kernel("nimsparse.objective.losses._losses")


def log_gamma(counts: Floats, shift: float) -> Floats:
    """Of counts plus `shift`. They take few values, and importing SciPy's function takes longer than most fits."""
    distinct = np.unique(counts[counts != 0])
    values = np.array([math.lgamma(count + shift) for count in [0, *distinct.tolist()]])
    return values[np.searchsorted(distinct, counts, "right")]


class Logistic(Loss):
    name, kernel = "logistic", kernels.Logistic()
    classifies = has_probabilities = has_exponential_tails = True
    max_slope, max_curvature, curvature_floor = 1.0, 0.25, 0.1
    attains_minimum, separated_below = False, math.log(2)
    default_score = "log_loss"

    def link(self, mean: float) -> float:
        return 2 * math.atanh(mean) if abs(mean) < 1 else 0.0


class SquaredHinge(Loss):
    name, kernel = "squared_hinge", kernels.SquaredHinge()
    classifies, is_likelihood = True, False
    ramp, max_curvature = Ramp(-math.inf, 0.0, softness=0.5, signed=True), 2.0
    default_score = "accuracy"


class Squared(Loss):
    name, kernel = "squared", kernels.Squared()
    quadratic = of_residual = has_dispersion = True
    max_curvature = 1.0
    default_score = "squared_error"

    def saturated_log_likelihood(self, y: Floats, dispersion: float) -> Floats:
        return np.full(len(y), -math.log(2 * math.pi * dispersion) / 2)


class Poisson(LogLinkLoss):
    name, kernel = "poisson", kernels.Poisson()
    has_exponential_tails = True

    def minimum(self, y: Floats) -> Floats:
        return y - y * np.log(np.where(y > 0, y, 1.0))

    def saturated_log_likelihood(self, y: Floats, dispersion: float) -> Floats:
        return -self.minimum(y) - log_gamma(y, 1)
