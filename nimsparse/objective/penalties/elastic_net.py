"""The penalty and the set that the weights must lie in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.objective.penalties._penalty import PenaltyKernel


@dataclass(eq=False)
class Penalty:
    """sum_j l1_j |w_j| + l2_j w_j^2 / 2 on a box. Each array has an entry for each weight, intercepts too."""

    l1: Floats
    l2: Floats
    lower: Floats
    upper: Floats
    is_intercept: Mask

    separable = True
    """False if the penalty or the set couples the weights."""
    compiled = True
    """Whether it has a `kernel`, whose proximal map takes a step for each weight."""
    skips_intercepts = False
    """Whether the intercepts are its only free weights, and `gaps` never reads their entries."""

    @cached_property
    def kernel(self) -> PenaltyKernel:
        return PenaltyKernel(self.l1, self.l2, self.lower, self.upper)

    @cached_property
    def size(self) -> int:
        return len(self.l1)

    @cached_property
    def has_l1(self) -> bool:
        return bool(self.l1.any())

    @cached_property
    def has_l2(self) -> bool:
        return bool(self.l2.any())

    @cached_property
    def has_bounds(self) -> bool:
        return bool(self.lower.max() > -np.inf or self.upper.min() < np.inf)

    @property
    def smooth(self) -> bool:
        return self.separable and not self.has_l1 and not self.has_bounds

    @cached_property
    def intercepts(self) -> Integers:
        return np.flatnonzero(self.is_intercept)

    @cached_property
    def free(self) -> Integers:
        """The weights that nothing holds back; a dual point must be orthogonal to them."""
        unpenalised = np.flatnonzero((self.l1 == 0) & (self.l2 == 0))
        return unpenalised[np.isinf(self.upper[unpenalised] - self.lower[unpenalised])]

    @cached_property
    def free_box(self) -> tuple[Floats, Floats]:
        return self.lower[self.free], self.upper[self.free]

    @cached_property
    def bounded(self) -> bool:
        """Whether the weights, intercepts aside, lie in a bounded set."""
        return self.has_bounds and bool((np.isfinite(self.upper - self.lower) | self.is_intercept).all())

    @cached_property
    def weakest(self) -> float:
        """The least l1 + l2 of any weight but the intercepts."""
        return float((self.l1 + self.l2)[~self.is_intercept].min())

    @cached_property
    def strongest(self) -> float:
        return float(max(self.l1.max(), self.l2.max()))

    @cached_property
    def common_l2(self) -> float:
        """The l2 of every weight but the intercepts; 0 if they differ."""
        l2 = self.l2[~self.is_intercept]
        return float(l2[0]) if l2.min() == l2.max() else 0.0

    @cached_property
    def least(self) -> float:
        """Its minimum over the set."""
        return self.value(self.project(np.zeros(self.size)))

    @property
    def thresholds(self) -> Floats:
        """`l1`, or one number if all weights but the intercepts share it."""
        return self.l1

    @property
    def has_gap(self) -> bool:
        return self.has_l1 or self.has_l2 or self.bounded

    @property
    def holds_every_column(self) -> bool:
        """Whether only intercepts are free, so that a dual point needs no Hessian."""
        return self.has_gap and len(self.free) == len(self.intercepts)

    def value(self, w: Floats) -> float:
        """At a feasible point."""
        return self.kernel.value(w)

    def decrease(self, start: Floats, end: Floats, mean_gradient: Floats) -> float:
        """The fall of the penalty plus a function with this mean gradient, summed to keep a tiny fall's digits."""
        if not self.compiled:
            return float((start - end) @ mean_gradient) + self.value(start) - self.value(end)
        fall = (start - end) @ (mean_gradient + self.l2 * (start + end) / 2)
        return float(fall + self.l1 @ (np.abs(start) - np.abs(end)) if self.has_l1 else fall)

    def gradient(self, w: Floats, signs: Floats | None = None) -> Floats:
        """On the face of `w`, or on the one with these signs."""
        smooth_part = self.l2 * w
        return (
            smooth_part + self.l1 * (np.sign(w) if signs is None else signs) if self.has_l1 else smooth_part
        )

    def zeroing_strength(self, w: Floats, gradient: Floats) -> float:
        """The least factor on l1 that keeps the penalised weights at `w`, where the loss has this gradient."""
        movable = self.movable(w, gradient)
        return float((np.abs(gradient[movable]) / self.l1[movable]).max(initial=0.0))

    def movable(self, w: Floats, gradient: Floats) -> Mask:
        """The weights under l1 that no bound keeps from following the gradient down."""
        return np.where(gradient < 0, w < self.upper, w > self.lower) & (self.l1 > 0)

    def project(self, w: Floats) -> Floats:
        return np.clip(w, self.lower, self.upper)

    def prox(self, point: Floats, steps: Floats | float) -> Floats:
        """The minimiser of penalty(w) + sum_j (w_j - point_j)^2 / (2 steps_j) over the set."""
        return self.kernel.prox(
            point, np.full(len(point), steps) if np.isscalar(steps) else np.asarray(steps)
        )

    def gaps(self, w: Floats, Xt_dual: Floats) -> list[tuple[float, float]]:
        """The penalty's term of the gap for a dual point a with X'a = `Xt_dual`, as (scale, term) choices.

        The term is penalty(w) + conjugate(-v) + v.w at v = scale * Xt_dual; it may be infinite.
        """
        scales = set(self.kernel.dual_scales(Xt_dual)) if self.has_l1 else {1.0}
        return [(scale, self.kernel.gap(w, Xt_dual, scale)) for scale in sorted(scales)]

    def rough_gap(self, w: Floats, loss_value: float, gradient: Floats) -> tuple[float, float]:
        """A guess at the gap of the loss's own slopes, as if they balanced the free weights; and the objective."""
        return self.kernel.rough_gap(w, loss_value, gradient), loss_value + self.kernel.value(w)

    def linear_gap(self, w: Floats, Xt_dual: Floats) -> float:
        """How far Xt_dual.w + penalty(w) lies above its minimum over the set; it may be infinite."""
        return self.kernel.gap(w, Xt_dual, 1.0)

    def balanced(self, w: Floats, gradient: Floats, subset: Integers) -> Floats:
        """For the weights `subset`, the loss gradient nearest to `gradient` that would make `w` optimal."""
        w, l1 = w[subset], self.l1[subset]
        smooth_part = -self.l2[subset] * w
        least = np.where(w >= self.upper[subset], -np.inf, smooth_part - np.where(w < 0, -l1, l1))
        most = np.where(w <= self.lower[subset], np.inf, smooth_part + np.where(w > 0, -l1, l1))
        return np.clip(gradient[subset], least, most)

    def on_face(self, w: Floats) -> Mask:
        """The weights at which the penalty is smooth: off zero under l1, and off their bounds."""
        return ((w != 0) | (self.l1 == 0)) & (self.lower < w) & (w < self.upper)

    def face_box(self, w: Floats) -> tuple[Floats, Floats]:
        """The box around `w` in which the penalty stays smooth."""
        kinked = self.l1 > 0
        lower = np.where(kinked & (w >= 0), np.maximum(self.lower, 0), self.lower)
        return lower, np.where(kinked & (w <= 0), np.minimum(self.upper, 0), self.upper)

    def scaled(self, factor: float) -> "Penalty":
        return replace(self, l1=factor * self.l1, l2=factor * self.l2)

    def restricted(self, subset: Integers) -> "Penalty":
        """The penalty on some weights alone, with the others held fixed."""
        l1, l2, lower, upper = (part[subset] for part in (self.l1, self.l2, self.lower, self.upper))
        return Penalty(l1, l2, lower, upper, self.is_intercept[subset])
