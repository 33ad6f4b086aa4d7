"""One point of a primal-dual interior-point method, and Mehrotra's predictor-corrector step from it.

The squared hinge is the least (1 - y z + t)^2 over a surplus t >= 0, so its kinks become constraints too.
"""

import math
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.solvers.interior.parts import Parts
from nimsparse.solvers.interior.systems import NewtonSystem

# A step goes this fraction of the way to the nearest constraint.
TO_BOUNDARY = 0.99
# The barrier stays at this fraction of what the loss's quadratic model has missed, or the iterates would jam.
BEHIND_THE_LOSS = 0.1
# A row's curvature counts as at least this fraction of its slope, and of the mean curvature.
MIN_BESIDE_SLOPE, MIN_BESIDE_MEAN = 1e-3, 1e-20
MAX_HALVINGS, MAX_DOUBLINGS = 30, 3
# Constrained weights start where they move no margin by more than this.
HARMLESS_MARGIN = 1.0


@dataclass
class Direction:
    parts: Floats
    duals: Floats
    margins: Floats
    slacks: Floats
    multipliers: Floats


def _longest(values: Floats, steps: Floats) -> float:
    """The length, up to 1, at which the first of these positive values would reach 0."""
    return 1 / max(float((-steps / values).max(initial=0.0)), 1.0)


class Iterate:
    """`slacks` and `multipliers` hold the penalty's constraints, then any rows' surpluses."""

    def __init__(self, loss: LossByMargins, system: NewtonSystem, w: Floats) -> None:
        problem, block = loss.problem, loss.block
        self.loss, self.system, self.parts = loss, system, Parts(problem.penalty)
        self.hinged, self.n_bounds = problem.loss.squares_shortfall, len(self.parts.bounds)
        self.exact_model = self.hinged or problem.loss.quadratic
        barrier = loss.at(w).loss_value / max(self.n_bounds + self.hinged * block.n_rows, 1) or 1.0
        widest = float(abs(block.X).sum(axis=1).max())
        self.x = self.parts.start(w, barrier, HARMLESS_MARGIN / (widest or 1.0))
        self.point = loss.at(self.parts.weights(self.x))
        self.slacks = self.parts.sides * (self.x[self.parts.constrained] - self.parts.bounds)
        if self.hinged:
            self.slacks = np.append(self.slacks, 1 + np.maximum(block.y * self.point.margins[0] - 1, 0))
        self.multipliers, self.duals = barrier / self.slacks, np.zeros(self.point.slopes.shape)
        self.binding = np.zeros(self.n_bounds, bool)
        self.gap = math.inf
        """About the error: the constraints' complementarity, plus the last step's gain."""

    def _merit(self, x: Floats, point: MarginLoss, slacks: Floats, barrier: float) -> float:
        return point.loss_value + self.parts.cost(x) - barrier * float(np.log(slacks).sum())

    def _factorise(self) -> None:
        parts, point, stiffness = self.parts, self.point, self.multipliers / self.slacks
        self.reaches = 1 / (parts.l2 + parts.by_part(stiffness[: self.n_bounds]))
        if self.hinged:
            full, stiffness = 2 * self.loss.row_weights, stiffness[self.n_bounds :]
            own = (full * stiffness / (full + stiffness))[None]
        else:
            own = np.maximum(point.own, MIN_BESIDE_SLOPE * np.abs(point.slopes))
        own = np.maximum(own, MIN_BESIDE_MEAN * own.mean())
        # A weight with no part is held by a curvature far above the others.
        diagonal = np.minimum(1 / parts.by_weight(self.reaches), 1e100)
        self.system.factorise(own, diagonal)
        self.image = self.system.image(self.duals)

    def _direction(self, products: Floats | float, refined: bool = True) -> Direction:
        """The Newton step that takes each slack times its multiplier to `products`."""
        parts, system, count, y = self.parts, self.system, self.n_bounds, self.loss.block.y
        pushes, slopes = products / self.slacks, self.point.slopes
        if self.hinged:
            full = 2 * self.loss.row_weights
            pulls = full * (1 - y * self.point.margins[0] + self.slacks[count:])
            softness = 1 / (full + (self.multipliers / self.slacks)[count:])
            surplus = softness * (pushes[count:] - pulls)
            slopes = (-y * (pulls + full * surplus))[None]
        residual = parts.signs * self.image[parts.owners] + parts.l1 + parts.l2 * self.x
        residual -= parts.by_part(parts.sides * pushes[:count])
        # Each part's fraction of its weight's step: 1 for the only part, even if nothing holds it.
        fractions = np.nan_to_num(self.reaches * system.diagonal[parts.owners], nan=1.0)
        weight_residual = parts.by_weight(parts.signs * fractions * residual)
        weights, duals = system.solve(slopes - self.duals, weight_residual, refined)
        apart = np.where(
            fractions < 1, self.reaches * (parts.signs * weight_residual[parts.owners] - residual), 0
        )
        steps = fractions * parts.signs * weights[parts.owners] + apart
        # The larger of two parts takes whatever the weight's step leaves, which cancellation would blur.
        steps += (
            (fractions > 0.5) * parts.signs * (weights - parts.by_weight(parts.signs * steps))[parts.owners]
        )
        margins, slacks = (
            system.margins(parts.by_weight(parts.signs * steps)),
            parts.sides * steps[parts.constrained],
        )
        if self.hinged:
            slacks = np.append(slacks, surplus + softness * full * y * margins[0])
        return Direction(
            steps, duals, margins, slacks, pushes - self.multipliers * (1 + slacks / self.slacks)
        )

    def _searched(self, direction: Direction, length: float, barrier: float, halvings: int) -> float:
        """A length that lowers the barrier function; 0 if there is none."""

        def merit_at(length: float) -> float:
            point = MarginLoss(self.loss, self.point.products + length * direction.margins)
            slacks = self.slacks + length * direction.slacks
            return self._merit(self.x + length * direction.parts, point, slacks, barrier)

        start = self._merit(self.x, self.point, self.slacks, barrier)
        for _ in range(halvings):
            if (merit := merit_at(length)) <= start + OBJECTIVE_ROUNDING * abs(start):
                break
            length /= 2
        else:
            return 0.0
        # Newton steps only creep down an exponential.
        for _ in range(MAX_DOUBLINGS if length == 1 and not len(self.slacks) else 0):
            if not (further := merit_at(2 * length)) < merit - 1e-3 * abs(merit):
                break
            length, merit = 2 * length, further
        return length

    def _aimed(self) -> tuple[Direction, float, float]:
        """The step, and its lengths for the weights and for the multipliers."""
        slacks, multipliers = self.slacks, self.multipliers
        direction = self._direction(0.0, refined=not len(slacks))
        if not len(slacks):
            length = 1.0 if self.exact_model else self._searched(direction, 1.0, 0.0, MAX_HALVINGS)
            return direction, length, min(length, 1.0)
        self.binding = (direction.slacks / slacks < direction.multipliers / multipliers)[: self.n_bounds]
        primal, dual = _longest(slacks, direction.slacks), _longest(multipliers, direction.multipliers)
        total = slacks @ multipliers
        foreseen = float((slacks + primal * direction.slacks) @ (multipliers + dual * direction.multipliers))
        missed = (
            0.0
            if self.exact_model
            else float(((self.point.slopes - self.duals) ** 2 / self.system.own).sum())
        )
        barrier = min(max(total * (foreseen / total) ** 3, BEHIND_THE_LOSS * missed), total) / len(slacks)
        correction = primal * dual * direction.slacks * direction.multipliers
        for products, halvings in ((barrier - correction, 3), (barrier, MAX_HALVINGS)):
            direction = self._direction(products)
            primal = _longest(slacks, direction.slacks / TO_BOUNDARY)
            dual = _longest(multipliers, direction.multipliers / TO_BOUNDARY)
            if self.exact_model:
                return direction, min(primal, dual), min(primal, dual)
            if primal := self._searched(direction, primal, barrier, halvings):
                break
        return direction, primal, dual

    def advance(self) -> bool:
        """False if no step was found."""
        self._factorise()
        direction, primal, dual = self._aimed()
        gain = float(np.vdot(direction.margins, self.system.curve(direction.margins)))
        if not (primal > 0 and math.isfinite(gain + direction.multipliers.sum())):
            return False
        self.x, self.slacks = self.x + primal * direction.parts, self.slacks + primal * direction.slacks
        self.duals, self.multipliers = (
            self.duals + dual * direction.duals,
            self.multipliers + dual * direction.multipliers,
        )
        self.point = self.loss.at(self.parts.weights(self.x))
        self.gap = float(self.slacks @ self.multipliers) + (0.0 if self.exact_model and primal == 1 else gain)
        return True

    def weights(self) -> Floats:
        """With exact zeros and bounds where the last step foresaw them."""
        return self.loss.problem.penalty.project(self.parts.rounded(self.x, self.binding))
