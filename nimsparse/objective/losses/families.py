"""The likelihoods of generalised linear models beyond the normal, the logistic and Poisson's."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.objective.losses._loss import LossKernel
from nimsparse.objective.losses.base import LogLinkLoss, Loss
from nimsparse.objective.losses.builtin import kernels, log_gamma


def _x_log_x(x: Floats) -> Floats:
    return x * np.log(np.where(x > 0, x, 1.0))


class Binomial(Loss):
    name, kernel = "binomial", kernels.Binomial()
    has_exponential_tails = True
    max_slope, max_curvature, curvature_floor = 1.0, 0.25, 0.1
    attains_minimum, target_range = False, "proportions from 0 to 1, with the trials as sample weights"

    def minimum(self, y: Floats) -> Floats:
        return -_x_log_x(y) - _x_log_x(1 - y)

    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean)) if 0 < mean < 1 else 0.0

    def inverse_link(self, z: Floats) -> Floats:
        return np.exp(-np.logaddexp(0, -z))

    def valid_targets(self, y: Floats) -> Mask:
        return (y >= 0) & (y <= 1)

    def is_monotone(self, y: Floats) -> Mask:
        return (y == 0) | (y == 1)


class Gamma(LogLinkLoss):
    name, kernel = "gamma", kernels.Gamma()
    has_exponential_tails = True
    attains_minimum, has_dispersion, canonical, target_range = True, True, False, "targets above 0"

    def minimum(self, y: Floats) -> Floats:
        return 1 + np.log(y)

    def valid_targets(self, y: Floats) -> Mask:
        return y > 0


@dataclass(frozen=True)
class Tweedie(LogLinkLoss):
    power: float = 1.5

    name, has_dispersion, canonical = "tweedie", True, False
    has_exponential_tails = True

    def __post_init__(self) -> None:
        self.require(1 < self.power < 2, "a power between 1 and 2; for those two, use poisson and gamma")

    @cached_property
    def kernel(self) -> LossKernel:
        return kernels.Tweedie(self.power)

    def minimum(self, y: Floats) -> Floats:
        least, positive = np.zeros(len(y)), y > 0
        least[positive] = y[positive] ** (2 - self.power) / ((2 - self.power) * (self.power - 1))
        return least


@dataclass(frozen=True)
class NegativeBinomial(LogLinkLoss):
    """The variance at the mean m is m + dispersion m^2."""

    dispersion: float = 1.0

    name, canonical = "negative_binomial", False
    has_exponential_tails = True

    def __post_init__(self) -> None:
        self.require(1e-12 <= self.dispersion <= 1e12, "a dispersion from 1e-12 to 1e12; for 0, use poisson")

    @cached_property
    def kernel(self) -> LossKernel:
        return kernels.Binomial(1 / self.dispersion, 1, math.log(self.dispersion))

    def minimum(self, y: Floats) -> Floats:
        return (y + 1 / self.dispersion) * np.log1p(self.dispersion * y) - _x_log_x(y)

    def saturated_log_likelihood(self, y: Floats, dispersion: float) -> Floats:
        size = 1 / self.dispersion
        ways = log_gamma(y, size) - math.lgamma(size) - log_gamma(y, 1)
        return ways + y * math.log(self.dispersion) - self.minimum(y)
