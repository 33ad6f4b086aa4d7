"""Any norm in place of the 1-norm, given its value, proximal map and dual norm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.elastic_net import Penalty


class Norm(ABC):
    """A norm of the weights, to pass as ``l1_norm=``; the l1 term becomes ``l1 * value(coef)``.

    Every method takes an array of shape (outputs, features). The solvers 'nim' and 'newton' take any such norm.

    Examples
    --------
    >>> import numpy as np, nimsparse
    >>> class Euclidean(nimsparse.Norm):
    ...     def value(self, coef):
    ...         return np.linalg.norm(coef)
    ...
    ...     dual = value
    ...
    ...     def prox(self, coef, threshold):
    ...         return coef * (1 - threshold / max(self.value(coef), threshold))
    >>> nimsparse.fit(np.eye(3), [1, 2, 4], loss="squared", l1=0.1, l1_norm=Euclidean()).report.converged
    True
    """

    @abstractmethod
    def value(self, coef: Floats) -> float:
        """The norm."""

    @abstractmethod
    def prox(self, coef: Floats, threshold: float) -> Floats:
        """The minimiser of ``threshold * value(w) + |w - coef|^2 / 2``, for a threshold above 0."""

    @abstractmethod
    def dual(self, gradient: Floats) -> float:
        """The dual norm: the largest ``gradient . w`` with ``value(w) <= 1``."""


@dataclass(eq=False)
class NormPenalty(Penalty):
    """l1 norm(w) + l2 |w|^2 / 2, with the same l1 and l2 for every feature and no bounds."""

    norm: Norm
    shape: tuple[int, int]
    places: Integers
    """Of each weight but the intercepts, in a flattened array of that shape."""

    separable = compiled = False

    @cached_property
    def _strengths(self) -> tuple[float, float]:
        return float(self.l1.max()), float(self.l2.max())

    def _coef(self, w: Floats) -> Floats:
        coef = np.zeros(self.shape)
        coef.flat[self.places] = w[~self.is_intercept]
        return coef

    def _shrunk(self, point: Floats, threshold: float) -> Floats:
        w = point.copy()
        w[~self.is_intercept] = self.norm.prox(self._coef(point), threshold).flat[self.places]
        return w

    def value(self, w: Floats) -> float:
        return self._strengths[0] * float(self.norm.value(self._coef(w))) + float(self.l2 @ w**2) / 2

    def prox(self, point: Floats, steps: Floats | float) -> Floats:
        return self._shrunk(point, float(steps) * self._strengths[0]) / (1 + steps * self.l2)

    def gaps(self, w: Floats, Xt_dual: Floats) -> list[tuple[float, float]]:
        (l1, l2), value = self._strengths, self.value(w)
        scale = l1 / max(self.zeroing_strength(w, Xt_dual) * l1 * (1 + 8 * EPSILON), l1)
        best = self._shrunk(-Xt_dual, l1) / l2 if l2 else None
        unscaled = [] if best is None else [(1.0, value - self.value(best) + float(Xt_dual @ (w - best)))]
        return [(scale, value + scale * float(Xt_dual @ w)), *unscaled]

    def zeroing_strength(self, w: Floats, gradient: Floats) -> float:
        return float(self.norm.dual(self._coef(gradient))) / self._strengths[0]

    def balanced(self, w: Floats, gradient: Floats, subset: Integers) -> Floats:
        return gradient[subset] * ~self.is_intercept[subset]
