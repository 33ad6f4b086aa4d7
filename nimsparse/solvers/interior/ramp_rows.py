"""A ramp loss without its kinks: each row's slope is a variable within bounds, as in the dual of a linear program.

A row has one slope, or with a flat middle one for each side. For each, e - softness * slope is balanced by the
slacks of its bounds. A bound's multiplier is the slope's distance from it, times the row's weight.
"""

import math

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.losses.base import Ramp

# Below this, a sum of steps that began near 1 has lost a quarter of its digits.
NEAR_ZERO = 1e-4


class RampRows:
    """Slacks and multipliers are flat, with a run of all the rows for each bound."""

    def __init__(self, ramp: Ramp, y: Floats, row_weights: Floats) -> None:
        self.y, self.row_weights, self.softness = y, row_weights, ramp.softness
        self.signs = y if ramp.signed else None
        self.pieces = [(ramp.lower, ramp.upper, 0.0)]
        """The least and the largest slope, and the error at which it switches."""
        if ramp.width:
            self.pieces = [(ramp.lower, 0.0, -ramp.width), (0.0, ramp.upper, ramp.width)]
        self.bounds = [
            (piece, side, bound)
            for piece, (lower, upper, _) in enumerate(self.pieces)
            for side, bound in ((1.0, lower), (-1.0, upper))
            if math.isfinite(bound)
        ]
        self.count = len(self.bounds) * len(y)

    def _signed(self, values: Floats) -> Floats:
        return values if self.signs is None else self.signs * values

    def _imbalances(self, margins: Floats) -> Floats:
        errors = self._signed(margins - self.y) - np.array([[knot] for _, _, knot in self.pieces])
        return errors - self.softness * self.slopes if self.softness else errors

    def _by_bound(self, values: Floats) -> Floats:
        return values.reshape(len(self.bounds), len(self.y))

    def start(self, margins: Floats) -> tuple[Floats, Floats]:
        """Slacks and multipliers well inside their bounds. Where it can, the slopes sum to 0 in each row."""
        size = float(self.row_weights @ np.abs(margins - self.y)) or 1.0
        reach = size / self.softness if self.softness else math.inf
        starts = [
            (max(lower / 2, -reach) if not upper else min(upper / 2, reach) if not lower else 0.0)
            for lower, upper, _ in self.pieces
        ]
        self.slopes = np.repeat(np.array(starts)[:, None], len(self.y), axis=1)
        imbalances = self._imbalances(margins)
        slacks = [np.maximum(-side * imbalances[piece], 0) + size for piece, side, _ in self.bounds]
        multipliers = [
            self.row_weights * side * (self.slopes[piece] - bound) for piece, side, bound in self.bounds
        ]
        return np.ravel(slacks), np.ravel(multipliers)

    def duals(self, slopes: Floats) -> Floats:
        """As `NewtonSystem` has them."""
        return self._signed(self.row_weights * (slopes[0] if len(slopes) == 1 else slopes.sum(axis=0)))[None]

    def advance(self, steps: Floats, multipliers: Floats) -> None:
        """Step the slopes. One that closes in on a bound keeps its digits only in that bound's multiplier."""
        self.slopes += steps
        for (piece, side, bound), distances in zip(
            self.bounds, self._by_bound(multipliers) / self.row_weights, strict=True
        ):
            if not bound:
                np.copyto(self.slopes[piece], side * distances, where=distances < NEAR_ZERO)

    def curvatures(self, margins: Floats, slacks: Floats, multipliers: Floats) -> Floats:
        """Begin a step: how each row's dual value follows its margin."""
        self._ratios, self._imbalance = self._by_bound(slacks / multipliers), self._imbalances(margins)
        softnesses = np.full(self.slopes.shape, self.softness)
        for (piece, _, _), ratios in zip(self.bounds, self._ratios, strict=True):
            softnesses[piece] += self.row_weights * ratios
        self._responses = 1 / softnesses
        return (self.row_weights * self._responses.sum(axis=0))[None]

    def aimed_duals(self, aims: Floats) -> Floats:
        """The dual values at unchanged margins, where `aims` is each wanted product over its multiplier."""
        drifts = self._imbalance.copy()
        for (piece, side, _), aim in zip(self.bounds, self._by_bound(aims), strict=True):
            (np.add if side > 0 else np.subtract)(drifts[piece], aim, out=drifts[piece])
        self._drifts = drifts * self._responses
        return self.duals(self.slopes + self._drifts)

    def steps(self, moves: Floats, aims: Floats, slacks: Floats) -> tuple[Floats, Floats, Floats]:
        """In the slopes, the slacks and the multipliers, once the margins' moves are known."""
        slopes = self._drifts + self._responses * self._signed(moves)
        weighted = self.row_weights * slopes
        multipliers = np.ravel(
            [weighted[piece] if side > 0 else -weighted[piece] for piece, side, _ in self.bounds]
        )
        return slopes, aims - slacks - self._ratios.ravel() * multipliers, multipliers
