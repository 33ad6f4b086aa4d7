"""The penalty inside a ball. A ball of the inf norm is a box, which `Penalty` covers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.penalties._ball import BallKernel, OffCentreBallKernel
from nimsparse.objective.penalties.elastic_net import Penalty

# A point within this share of the radius from the sphere rests on it.
TOUCHING = 1e-10


@dataclass(eq=False)
class NormBall(Penalty):
    """Holds all the weights but the intercepts to |w| <= radius. Its box is everything."""

    radius: float
    norm: float

    separable, bounded = False, True

    @classmethod
    def around(cls, penalty: Penalty, radius: float, norm: float) -> Self:
        parts = penalty.l1, penalty.l2, penalty.lower, penalty.upper, penalty.is_intercept
        return cls(*parts, float(radius), float(norm))

    @cached_property
    def free(self) -> Integers:
        return self.intercepts

    @cached_property
    def bare(self) -> Self:
        """The set without the penalty."""
        return replace(self, l1=np.zeros(len(self.l1)), l2=np.zeros(len(self.l2)))

    def project(self, w: Floats) -> Floats:
        return self.bare.prox(np.ascontiguousarray(w), 1.0)

    def gaps(self, w: Floats, Xt_dual: Floats) -> list[tuple[float, float]]:
        scales = {1.0, self.kernel.dual_scales(Xt_dual)[1]} if self.has_l1 else {1.0}
        return [(scale, self.linear_gap(w, scale * Xt_dual)) for scale in sorted(scales)]

    def restricted(self, subset: Integers) -> Penalty:
        """The penalty on some weights alone. Unless they are all intercepts, the others count as zero."""
        part = super().restricted(subset)
        return part if part.is_intercept.all() else self.around(part, self.radius, self.norm)


class Ball(NormBall):
    """Of the 1- or 2-norm, where the ball's multiplier is just more l1 or l2."""

    @cached_property
    def kernel(self) -> BallKernel:
        return BallKernel(
            self.l1, self.l2, self.lower, self.upper, ~self.is_intercept, self.radius, int(self.norm)
        )

    def relaxed(self, multiplier: float) -> Penalty:
        """The ball replaced by multiplier |w|_1, or by multiplier |w|^2 / 2."""
        extra = np.where(self.is_intercept, 0.0, multiplier)
        l1, l2 = (self.l1 + extra, self.l2) if self.norm == 1 else (self.l1, self.l2 + extra)
        return Penalty(l1, l2, self.lower, self.upper, self.is_intercept)

    def overshoot(self, w: Floats) -> float:
        """What the multiplier multiplies: |w|_1 - radius, or (|w|^2 - radius^2) / 2, over radius^norm."""
        return (self.kernel.relative_norm(w) ** self.norm - 1) / self.norm

    def linear_gap(self, w: Floats, Xt_dual: Floats) -> float:
        # Any multiplier gives a valid bound, so an inexact one cannot make the gap too small.
        multiplier = self.kernel.multiplier(Xt_dual)
        slack = multiplier * self.radius * (self.radius if self.norm == 2 else 1.0) * -self.overshoot(w)
        return self.relaxed(multiplier).linear_gap(w, Xt_dual) + max(slack, 0.0)

    def multiplier_at(self, w: Floats, gradient: Floats) -> float:
        """The multiplier that best balances the loss `gradient` along `w`; 0 inside the ball."""
        if self.overshoot(w) < -TOUCHING:
            return 0.0
        direction = np.where(self.is_intercept, 0.0, w / self.radius)
        outward = -float(direction @ (gradient + self.gradient(w)))
        multiplier = outward if self.norm == 1 else outward / self.radius
        return multiplier if 0 < multiplier < math.inf else 0.0

    def balanced(self, w: Floats, gradient: Floats, subset: Integers) -> Floats:
        multiplier = 0.0 if self.is_intercept[subset].all() else self.multiplier_at(w, gradient)
        return self.relaxed(multiplier).balanced(w, gradient, subset)


@dataclass(eq=False)
class OffCentreBall(Penalty):
    """sum_j l1_j |w_j - kinks_j| in a ball. It offers only the proximal map, which is all FGM needs."""

    ball: Ball
    kinks: Floats

    separable = False

    @classmethod
    def of(cls, ball: Ball, kinks: Floats) -> "OffCentreBall":
        """From a ball without intercepts. Its l2 is left out."""
        return cls(ball.l1, ball.bare.l2, ball.lower, ball.upper, ball.is_intercept, ball, kinks)

    @cached_property
    def kernel(self) -> OffCentreBallKernel:
        parts = self.l1, self.l2, self.lower, self.upper, ~self.is_intercept
        return OffCentreBallKernel(*parts, self.ball.radius, int(self.ball.norm), self.kinks)
