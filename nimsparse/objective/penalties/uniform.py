"""The usual penalty: one l1 and one l2 for every column, and no bounds."""

from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse._utils.rounding import EPSILON
from nimsparse.native.simd import load_kernel
from nimsparse.objective.penalties.elastic_net import Penalty

if TYPE_CHECKING:
    from nimsparse.objective.penalties import _uniform
else:
    _uniform = load_kernel("nimsparse.objective.penalties._uniform")


@cache
def _unbounded(size: int) -> tuple[Floats, Floats]:
    return np.full(size, -np.inf), np.full(size, np.inf)


class UniformPenalty(Penalty):
    """It builds `Penalty`'s arrays only when asked: on wide data they cost more than a pass over the rows."""

    has_bounds = bounded = False
    skips_intercepts = has_gap = holds_every_column = True
    least = 0.0

    def __init__(self, l1: float, l2: float, n_outputs: int, n_columns: int, fit_intercept: bool) -> None:
        """At least one of the strengths is above 0."""
        stride = n_columns + fit_intercept
        self._strengths, self._layout = (l1, l2), (n_outputs, n_columns, fit_intercept)
        self._sums = _uniform.UniformKernel(l1, l2, n_outputs, stride, n_columns)
        self.size, self.has_l1, self.has_l2 = n_outputs * stride, l1 > 0, l2 > 0
        self.intercepts = self.free = np.arange(n_columns, self.size * fit_intercept, stride)
        self.weakest, self.strongest, self.common_l2 = l1 + l2, max(l1, l2), l2

    def _filled(self, strength: float) -> Floats:
        vector = np.full(self.size, strength)
        vector[self.intercepts] = 0
        return vector

    @cached_property
    def l1(self) -> Floats:  # type: ignore[override]
        return self._filled(self._strengths[0])

    @cached_property
    def l2(self) -> Floats:  # type: ignore[override]
        return self._filled(self._strengths[1])

    @cached_property
    def lower(self) -> Floats:  # type: ignore[override]
        return np.full(self.size, -np.inf)

    @cached_property
    def upper(self) -> Floats:  # type: ignore[override]
        return np.full(self.size, np.inf)

    @cached_property
    def is_intercept(self) -> Mask:  # type: ignore[override]
        mask = np.zeros(self.size, bool)
        mask[self.intercepts] = True
        return mask

    @property
    def free_box(self) -> tuple[Floats, Floats]:
        return _unbounded(len(self.free))

    @property
    def thresholds(self) -> Floats:
        return np.array(self._strengths[:1])

    def value(self, w: Floats) -> float:
        return self._sums.value(w)

    def project(self, w: Floats) -> Floats:
        return w.copy()

    def gaps(self, w: Floats, Xt_dual: Floats) -> list[tuple[float, float]]:
        l1, scale = self._strengths[0], 1.0
        if l1 and (largest := self._sums.largest(Xt_dual)) > l1:
            scale = l1 / largest * (1 - 2 * EPSILON)
        scales = (scale, 1.0) if self.has_l2 and scale < 1 else (scale,)
        return [(scale, self._sums.gap(w, Xt_dual, scale)) for scale in scales]

    def scaled(self, factor: float) -> "UniformPenalty":
        l1, l2 = self._strengths
        return UniformPenalty(factor * l1, factor * l2, *self._layout)

    def restricted(self, subset: Integers) -> Penalty:
        return Penalty(*self._sums.arrays(subset))


class SideBySideRidge(UniformPenalty):
    """For the value and the gap of l2 on a (height, width) matrix, whose last row begins with any intercepts.

    Its other rows hold each column's weights for all outputs, and then zeros.
    """

    def __init__(self, l2: float, n_outputs: int, height: int, width: int, fit_intercept: bool) -> None:
        n_penalised = (height - 1) * width
        super().__init__(0.0, l2, 1, n_penalised, False)
        self._sums, self.size = (
            _uniform.UniformKernel(0.0, l2, 1, height * width, n_penalised),
            height * width,
        )
        self.intercepts = self.free = n_penalised + np.arange(n_outputs * fit_intercept)
