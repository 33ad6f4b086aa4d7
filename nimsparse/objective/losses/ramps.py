"""Losses made of straight and quadratic pieces. Each is a `Ramp`, which is all that solvers need to know of it."""

import math
from dataclasses import dataclass
from functools import cached_property

from nimsparse.objective.losses._loss import LossKernel
from nimsparse.objective.losses.base import Loss, Ramp
from nimsparse.objective.losses.builtin import kernels

# A row beyond the quadratic piece counts as having this fraction of that piece's curvature, until the fit closes in.
FLOOR = 0.01


@dataclass(frozen=True)
class RampLoss(Loss):
    is_likelihood, of_residual, mean_is_best = False, True, False

    def _shape(self, ramp: Ramp) -> None:
        steepest, softness = max(-ramp.lower, ramp.upper), ramp.softness
        facts = {"ramp": ramp, "smooth": softness > 0, "max_slope": steepest}
        vars(self).update(facts, max_curvature=1 / softness if softness else math.inf)
        if softness:
            vars(self)["curvature_floor"] = FLOOR / (softness * steepest)

    @cached_property
    def kernel(self) -> LossKernel:
        assert self.ramp is not None
        return kernels.Ramp(*self.ramp)


@dataclass(frozen=True)
class Hinge(RampLoss):
    name, classifies, of_residual, default_score = "hinge", True, False, "accuracy"

    def __post_init__(self) -> None:
        self._shape(Ramp(-1.0, 0.0, signed=True))


@dataclass(frozen=True)
class Quantile(RampLoss):
    level: float = 0.5

    name = "quantile"

    def __post_init__(self) -> None:
        self.require(0 < self.level < 1, "a level between 0 and 1")
        self._shape(Ramp(-self.level, 1 - self.level))


@dataclass(frozen=True)
class Huber(RampLoss):
    threshold: float = 1.0

    name = "huber"

    def __post_init__(self) -> None:
        self.require(0 < self.threshold < math.inf, "a finite threshold above 0")
        self._shape(Ramp(-self.threshold, self.threshold, softness=1.0))


@dataclass(frozen=True)
class EpsilonInsensitive(RampLoss):
    epsilon: float = 0.1

    name = "epsilon_insensitive"

    def __post_init__(self) -> None:
        self.require(0 <= self.epsilon < math.inf, "a finite epsilon of at least 0")
        self._shape(Ramp(-1.0, 1.0, self.epsilon))


@dataclass(frozen=True)
class SquaredEpsilonInsensitive(RampLoss):
    epsilon: float = 0.1

    name = "squared_epsilon_insensitive"

    def __post_init__(self) -> None:
        self.require(0 <= self.epsilon < math.inf, "a finite epsilon of at least 0")
        self._shape(Ramp(-math.inf, math.inf, self.epsilon, 0.5))


@dataclass(frozen=True)
class Rounded(RampLoss):
    """Another ramp with its kinks rounded off: its Moreau envelope."""

    sharp: Ramp
    softness: float

    name = "rounded"

    def __post_init__(self) -> None:
        self._shape(self.sharp._replace(softness=self.sharp.softness + self.softness))
        vars(self)["classifies"] = self.sharp.signed
