"""The group lasso: the sum over groups of sqrt(size) times the length of their weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.elastic_net import Penalty


@dataclass(eq=False)
class GroupPenalty(Penalty):
    """A group's weights share one `l1`, which multiplies their length, and one `l2`. There are no bounds."""

    groups: Integers
    """Each weight's group, numbered from 0 with none empty."""

    separable = compiled = False

    @cached_property
    def group_l1(self) -> Floats:
        strengths = np.zeros(self.groups.max() + 1)
        strengths[self.groups] = self.l1
        return strengths

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values).astype(np.float64, copy=False)

    def lengths(self, w: Floats) -> Floats:
        return np.sqrt(self.sums(w * w))

    def _shrunk(self, point: Floats, step: float) -> Floats:
        lengths, thresholds = self.lengths(point), step * self.group_l1
        return (
            point
            * np.divide(
                lengths - thresholds, lengths, out=np.zeros(len(lengths)), where=lengths > thresholds
            )[self.groups]
        )

    def value(self, w: Floats) -> float:
        return float(self.group_l1 @ self.lengths(w) + self.l2 @ w**2 / 2)

    def decrease(self, start: Floats, end: Floats, mean_gradient: Floats) -> float:
        both = self.lengths(start) + self.lengths(end)
        shortening = self.sums((start - end) * (start + end)) / np.where(both > 0, both, 1)
        return float(
            (start - end) @ (mean_gradient + self.l2 * (start + end) / 2) + self.group_l1 @ shortening
        )

    def prox(self, point: Floats, steps: Floats | float) -> Floats:
        return self._shrunk(point, float(steps)) / (1 + steps * self.l2)

    def zeroing_strength(self, w: Floats, gradient: Floats) -> float:
        held = self.group_l1 > 0
        return float((self.lengths(gradient)[held] / self.group_l1[held]).max(initial=0.0))

    def gaps(self, w: Floats, Xt_dual: Floats) -> list[tuple[float, float]]:
        """Free weights add nothing, since a dual point counts only if it balances them."""
        value, scale = self.value(w), 1 / max(self.zeroing_strength(w, Xt_dual) * (1 + 8 * EPSILON), 1.0)
        choices = [(scale, max(value + scale * float(Xt_dual @ w), 0.0))]
        if self.l2[self.l1 > 0].all():
            best = np.divide(self._shrunk(-Xt_dual, 1.0), self.l2, out=w.copy(), where=self.l2 > 0)
            choices.append((1.0, max(self.decrease(w, best, Xt_dual), 0.0)))
        return choices

    def balanced(self, w: Floats, gradient: Floats, subset: Integers) -> Floats:
        return gradient[subset] * (self.l1[subset] > 0)
