"""A penalty known only by its value and its proximal map."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.errors import DataError
from nimsparse.finite_sum.components import checked_call, describe
from nimsparse.objective.penalties.elastic_net import Penalty

# With a step this short a proximal map only projects onto its domain.
PROJECTING_STEP = 1e-100
# Trial steps for a linear function's minimum, in diameters. Longer ones drown the point in rounding.
LONG_STEPS = (1.0, 1e3, 1e6)


@dataclass(eq=False)
class ProximalMap(Penalty):
    user_value: Callable[[Floats], Any]
    user_prox: Callable[[Floats, float], Any]
    diameter: float
    """Of the penalty's domain, in the 2-norm; infinite if none is known."""

    separable = compiled = False

    @classmethod
    def of(
        cls, size: int, value: Callable[[Floats], Any], prox: Callable[[Floats, float], Any], diameter: float
    ) -> "ProximalMap":
        zeros, unbounded = np.zeros(size), np.full(size, np.inf)
        return cls(zeros, zeros, -unbounded, unbounded, np.zeros(size, bool), value, prox, diameter)

    @cached_property
    def bounded(self) -> bool:
        return self.diameter < math.inf

    def value(self, w: Floats) -> float:
        value = float(checked_call("penalty(x)", (), self.user_value, w.copy()))
        if not math.isfinite(value):
            raise DataError(
                f"penalty(x) returned {value} at {describe(w)}, which prox returned; a set's is 0"
            )
        return value

    def project(self, w: Floats) -> Floats:
        return self.prox(w, PROJECTING_STEP)

    def prox(self, point: Floats, steps: Floats | float) -> Floats:
        """The map takes one step for all coordinates."""
        w = checked_call("prox(x, step)", point.shape, self.user_prox, point.copy(), float(steps))
        if not np.isfinite(w).all():
            raise DataError(f"prox(x, {steps:g}) returned NaN or infinity at {describe(point)}")
        return w

    def linear_gap(self, w: Floats, Xt_dual: Floats) -> float:
        """At v = prox(w - t image, t), image.v + penalty(v) has the short subgradient (w - v) / t."""
        if not self.bounded:
            return math.inf
        length, value, gaps = float(np.linalg.norm(Xt_dual)), self.value(w), []
        for step in np.multiply(LONG_STEPS, self.diameter / (length or 1.0)):
            v = self.prox(w - step * Xt_dual, step)
            distance = float(np.linalg.norm(w - v))
            if distance > self.diameter * (1 + math.sqrt(EPSILON)):
                raise DataError(f"prox returned points {distance:g} apart, but diameter is {self.diameter:g}")
            rounding = 4 * EPSILON * float(np.linalg.norm(w) + step * length)
            gaps.append(
                Xt_dual @ (w - v) + value - self.value(v) + (distance + rounding) * self.diameter / step
            )
        return max(float(min(gaps)), 0.0)
