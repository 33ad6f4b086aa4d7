"""The penalty inside a ball of a p-norm, for 1 < p < inf."""

import math

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.ball import NormBall

# Both searches take under twenty steps; this guards against NaN.
MAX_STEPS = 200


def p_norm(vector: Floats, p: float) -> float:
    """No power overflows in it."""
    largest = float(np.abs(vector).max(initial=0.0))
    return largest * float(np.sum(np.abs(vector / largest) ** p)) ** (1 / p) if largest else 0.0


def _log_sizes(pulls: Floats, stiffness: Floats, multiplier: float, p: float) -> tuple[Floats, Floats]:
    """Solve stiffness u + multiplier u^(p-1) = pull, all in logarithms. Also, how fast u falls with the multiplier.

    The equation is convex in log u, so Newton's method descends to its root.
    """
    sizes = np.minimum(pulls - stiffness, (pulls - multiplier) / (p - 1))
    for _ in range(MAX_STEPS):
        held = multiplier + (p - 1) * sizes
        total = np.logaddexp(stiffness + sizes, held)
        fractions = np.exp(held - total)
        slopes = 1 - fractions + (p - 1) * fractions
        sizes = sizes - (total - pulls) / slopes
        if not (total - pulls > 1e-9).any():
            break
    return sizes, fractions / slopes


def sizes_in_unit_ball(pulls: Floats, stiffness: Floats, p: float) -> Floats:
    """The u >= 0 that minimises sum stiffness u^2 / 2 - pull u with |u|_p <= 1, for pulls and stiffness >= 0."""
    sizes, moved = np.zeros(len(pulls)), pulls > 0
    if (pulls[moved] <= stiffness[moved]).all():
        sizes[moved] = pulls[moved] / stiffness[moved]
        if p_norm(sizes, p) <= 1:
            return sizes
    largest = p_norm(pulls, p / (p - 1))
    with np.errstate(divide="ignore"):
        pulls, stiffness = np.log(pulls[moved] / largest), np.log(stiffness[moved] / largest)
    # The multiplier's logarithm, by Newton's method within a bracket. It is 0 without stiffness.
    low, high, multiplier = -1400.0, 0.0, 0.0
    for _ in range(MAX_STEPS):
        logs, rates = _log_sizes(pulls, stiffness, multiplier, p)
        terms = np.exp(p * (logs - logs.max()))
        overshoot = logs.max() + math.log(terms.sum()) / p
        low, high = (multiplier, high) if overshoot > 0 else (low, multiplier)
        if not (abs(overshoot) > 4 * EPSILON and high - low > -4 * EPSILON * low):
            break
        step = overshoot * terms.sum() / max(terms @ rates, EPSILON)
        multiplier = multiplier + step if low < multiplier + step < high else (low + high) / 2
    sizes[moved] = np.exp(logs - overshoot)
    return sizes


class SmoothBall(NormBall):
    compiled = False

    def _best(self, pulls: Floats, stiffness: Floats) -> Floats:
        """The minimiser of the penalty plus stiffness w^2 / 2 - pull w. It gives the intercepts 0."""
        excess = np.where(self.is_intercept, 0.0, np.maximum(np.abs(pulls) - self.l1, 0))
        sizes = sizes_in_unit_ball(excess, (stiffness + self.l2) * self.radius, self.norm)
        return np.sign(pulls) * self.radius * sizes + 0.0

    def drawn_in(self, w: Floats) -> Floats:
        """Scaled to lie so far inside that its norm is within the radius, in whatever order it is summed."""
        length, longest = p_norm(w[~self.is_intercept], self.norm), self.radius
        longest *= 1 - (8 + math.sqrt(self.size)) * EPSILON
        return np.where(self.is_intercept, w, w * (longest / length)) if length > longest else w

    def prox(self, point: Floats, steps: Floats | float) -> Floats:
        w = super().prox(point, steps)
        if p_norm(w[~self.is_intercept], self.norm) > self.radius:
            w = np.where(self.is_intercept, point, self._best(point / steps, np.ones(self.size) / steps))
        return self.drawn_in(w)

    def linear_gap(self, w: Floats, Xt_dual: Floats) -> float:
        # The penalty answers for one part of the image and the ball for the rest. Any split gives a valid bound.
        own = np.where(self.is_intercept, Xt_dual, np.clip(Xt_dual, -self.l1, self.l1))
        if self.has_l2:
            own -= self.l2 * self._best(-Xt_dual, np.zeros(self.size))
        rest = Xt_dual - own
        support = self.radius * p_norm(rest, self.norm / (self.norm - 1))
        return super().linear_gap(w, own) + max(support + float(rest @ w), 0.0) + 4 * EPSILON * support
