"""The penalty without its kinks: a weight under l1 is a positive part less a negative one, each within bounds."""

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.objective.penalties.elastic_net import Penalty


class Parts:
    """Part k adds `signs[k]` times its value x to the weight `owners[k]`, and costs l1 x + l2 x^2 / 2.

    Each finite bound of a part is a constraint, whose slack is `sides` times the part's distance from it.
    """

    def __init__(self, penalty: Penalty) -> None:
        kinked, lower, upper = penalty.l1 > 0, penalty.lower, penalty.upper
        self.size, movable = penalty.size, lower < upper
        self.fixed = np.where(movable, 0.0, lower)
        rising = np.flatnonzero(movable & (~kinked | (upper > 0)))
        falling = np.flatnonzero(movable & kinked & (lower < 0))
        self.owners = np.concatenate([rising, falling])
        self.signs = np.repeat([1.0, -1.0], [len(rising), len(falling)])
        self.low = np.concatenate(
            [np.where(kinked, np.maximum(lower, 0), lower)[rising], np.maximum(-upper, 0)[falling]]
        )
        self.high = np.concatenate([upper[rising], -lower[falling]])
        self.l1, self.l2 = penalty.l1[self.owners], penalty.l2[self.owners]
        below, above = np.flatnonzero(np.isfinite(self.low)), np.flatnonzero(np.isfinite(self.high))
        self.constrained, self.bounds = (
            np.concatenate([below, above]),
            np.append(self.low[below], self.high[above]),
        )
        self.sides = np.repeat([1.0, -1.0], [len(below), len(above)])

    def by_weight(self, values: Floats) -> Floats:
        return np.bincount(self.owners, values, self.size).astype(np.float64, copy=False)

    def by_part(self, values: Floats) -> Floats:
        """Sum a value for each constraint."""
        return np.bincount(self.constrained, values, len(self.owners)).astype(np.float64, copy=False)

    def weights(self, x: Floats) -> Floats:
        return self.fixed + self.by_weight(self.signs * x)

    def cost(self, x: Floats) -> float:
        return float(x @ (self.l1 + self.l2 * x / 2))

    def start(self, w: Floats, barrier: float, harmless: float) -> Floats:
        """A point near `w` and well inside. A weight may move by `harmless`, and two parts together by any amount."""
        central = 2 * barrier / (self.l1 + np.sqrt(self.l1**2 + 4 * self.l2 * barrier))
        paired = self.by_weight(np.ones(len(self.owners)))[self.owners] == 2
        inset = np.minimum(
            np.where(paired, central, np.minimum(central, harmless)), (self.high - self.low) / 2
        )
        least = np.full(self.size, np.inf)
        np.minimum.at(least, self.owners, inset)
        return np.clip(
            self.signs * w[self.owners], self.low + least[self.owners], self.high - least[self.owners]
        )

    def rounded(self, x: Floats, binding: Mask) -> Floats:
        """The weights, with the parts of these constraints on their bounds."""
        x = x.copy()
        x[self.constrained[binding]] = self.bounds[binding]
        return self.weights(x)
