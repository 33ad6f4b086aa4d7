"""One point of a primal-dual interior-point method, and Mehrotra's predictor-corrector step from it.

The joints of a ramp loss become constraints too; see `ramp_rows`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.margins import LossByMargins, MarginLoss
from nimsparse.objective.row_terms import column_sizes
from nimsparse.solvers.interior.parts import Parts
from nimsparse.solvers.interior.ramp_rows import RampRows
from nimsparse.solvers.interior.systems import NewtonSystem
from nimsparse.subproblem.base import NotDefinite

# A step goes this fraction of the way to the nearest constraint.
TO_BOUNDARY = 0.99
# The barrier keeps up with what the loss's quadratic model has missed, or the iterates would jam, but it still falls
# by this factor. It and the next two were measured on 150 weakly penalised logistic, softmax and Poisson problems.
SLOWEST_FALL = 0.7
# A row's curvature counts as at least this fraction of its slope, if it can vanish there, and of the mean curvature.
MIN_BESIDE_SLOPE, MIN_BESIDE_MEAN = 0.1, 1e-20
# The first shrinks with the root of the relative gap from here down, or rows far on the wrong side would slow the end.
FADE_FROM = 1e-2
# A corrector is tried on a step shorter than the first, aims this much further, and is kept if it adds the third.
LONG_ENOUGH, LONGER_BY, LEAST_LENGTHENING = 0.9, 0.3, 0.02
# It leaves alone the products within this factor of the barrier.
CENTRAL_BAND = 10.0
# Constrained weights start where they move no margin by more than this.
HARMLESS_MARGIN = 10.0
MAX_HALVINGS, MAX_DOUBLINGS = 30, 3


@dataclass
class Direction:
    parts: Floats
    duals: Floats
    margins: Floats
    slacks: Floats
    multipliers: Floats
    row_slopes: Floats | None = None


def _longest(values: Floats, steps: Floats) -> float:
    """The length, up to 1, at which the first of these positive values would reach 0."""
    return 1 / max(float((-steps / values).max(initial=0.0)), 1.0)


def _above_zero(curvatures: Floats) -> Floats:
    return np.maximum(curvatures, MIN_BESIDE_MEAN * curvatures.mean())


def floored_curvatures(loss: Loss, point: MarginLoss, fading: float = 1.0) -> Floats:
    # A quadratic's slope has the targets' units, and its curvature needs no help.
    least_beside_slope = fading * min(loss.curvature_floor, MIN_BESIDE_SLOPE)
    return _above_zero(np.maximum(point.own, least_beside_slope * np.abs(point.slopes)))


def searched(
    merit_at: Callable[[float], float], start: float, length: float, halvings: int, may_double: bool
) -> float:
    """A length that does not raise the merit above `start`; 0 if there is none."""
    for _ in range(halvings):
        if (merit := merit_at(length)) <= start + OBJECTIVE_ROUNDING * abs(start):
            break
        length /= 2
    else:
        return 0.0
    # Newton steps only creep down an exponential.
    for _ in range(MAX_DOUBLINGS if length == 1 and may_double else 0):
        if not (further := merit_at(2 * length)) < merit - 1e-3 * abs(merit):
            break
        length, merit = 2 * length, further
    return length


class Iterate:
    """`slacks` and `multipliers` hold the penalty's constraints, then any of the rows."""

    def __init__(self, loss: LossByMargins, system: NewtonSystem, w: Floats, n_correctors: int) -> None:
        problem, block, self.n_correctors = loss.problem, loss.block, n_correctors
        self.loss, self.system, self.parts = loss, system, Parts(problem.penalty)
        ramp, self.n_bounds = problem.loss.ramp, len(self.parts.bounds)
        self.rows = None if ramp is None else RampRows(ramp, block.y, loss.row_weights)
        self.exact_model = ramp is not None or problem.loss.quadratic
        self.is_linear = ramp is not None and not (ramp.softness or problem.penalty.has_l2)
        n_constraints = self.n_bounds + (self.rows.count if self.rows else 0)
        barrier = (loss.at(w).loss_value / n_constraints or 1.0) if n_constraints else 1.0
        widest = float(abs(block.X).sum(axis=1).max()) if self.n_bounds else 1.0
        self.x = self.parts.start(w, barrier, HARMLESS_MARGIN / (widest or 1.0))
        self.point = loss.at(self.parts.weights(self.x))
        self.slacks = self.parts.sides * (self.x[self.parts.constrained] - self.parts.bounds)
        self.multipliers, self.duals = barrier / self.slacks, np.zeros(self.point.slopes.shape)
        if self.rows:
            slacks, multipliers = self.rows.start(self.point.margins[0])
            self.slacks, self.multipliers = (
                np.append(self.slacks, slacks),
                np.append(self.multipliers, multipliers),
            )
            self.duals = self.rows.duals(self.rows.slopes)
        self.binding = np.zeros(self.n_bounds, bool)
        self.gap = math.inf
        """About the error: the constraints' complementarity, plus the last step's gain."""

    def _merit(self, x: Floats, point: MarginLoss, slacks: Floats, barrier: float) -> float:
        return point.loss_value + self.parts.cost(x) - barrier * float(np.log(slacks).sum())

    def _factorise(self) -> None:
        parts, point, count = self.parts, self.point, self.n_bounds
        self.reaches = 1 / (parts.l2 + parts.by_part(self.multipliers[:count] / self.slacks[:count]))
        if self.rows:
            own = self.rows.curvatures(point.margins[0], self.slacks[count:], self.multipliers[count:])
            own = _above_zero(own)
        else:
            fades_from = FADE_FROM * (point.loss_value + parts.cost(self.x))
            fading = math.sqrt(self.gap / fades_from) if 0 <= self.gap < fades_from else 1.0
            own = floored_curvatures(self.loss.problem.loss, point, fading)
        # A weight with no part is held by a curvature far above the others.
        diagonal = np.minimum(1 / parts.by_weight(self.reaches), 1e100)
        self.system.factorise(own, diagonal)
        self.image = self.system.image(self.duals) if self.duals.any() else np.zeros(len(diagonal))

    def _direction(self, products: Floats | float, refined: bool = True) -> Direction:
        """The Newton step that takes each slack times its multiplier to `products`."""
        parts, system, count = self.parts, self.system, self.n_bounds
        products = np.broadcast_to(products, self.slacks.shape)
        pushes, aims = products[:count] / self.slacks[:count], products[count:] / self.multipliers[count:]
        slopes = self.rows.aimed_duals(aims) if self.rows else self.point.slopes
        residual = parts.signs * self.image[parts.owners] + parts.l1 + parts.l2 * self.x
        residual -= parts.by_part(parts.sides * pushes)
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
        multipliers = pushes - self.multipliers[:count] * (1 + slacks / self.slacks[:count])
        if not self.rows:
            return Direction(steps, duals, margins, slacks, multipliers)
        slopes, row_slacks, row_multipliers = self.rows.steps(margins[0], aims, self.slacks[count:])
        return Direction(
            steps,
            duals,
            margins,
            np.append(slacks, row_slacks),
            np.append(multipliers, row_multipliers),
            slopes,
        )

    def _searched(self, direction: Direction, length: float, barrier: float, halvings: int) -> float:
        """A length that lowers the barrier function; 0 if there is none."""

        def merit_at(length: float) -> float:
            point = self.loss.given(self.point.products + length * direction.margins)
            slacks = self.slacks + length * direction.slacks
            return self._merit(self.x + length * direction.parts, point, slacks, barrier)

        start = self._merit(self.x, self.point, self.slacks, barrier)
        return searched(merit_at, start, length, halvings, may_double=not len(self.slacks))

    def _to_boundary(self, products: Floats | float) -> tuple[Direction, float, float]:
        direction = self._direction(products)
        primal = _longest(self.slacks, direction.slacks / TO_BOUNDARY)
        dual = _longest(self.multipliers, direction.multipliers / TO_BOUNDARY)
        if self.exact_model and not self.is_linear:
            primal = dual = min(primal, dual)
        return direction, primal, dual

    def _centred(self, products: Floats, barrier: float) -> tuple[Direction, float, float]:
        """Lengthen the step by aiming again at the products that would stop a longer one (Gondzio's correctors)."""
        direction, primal, dual = self._to_boundary(products)
        for _ in range(self.n_correctors):
            if min(primal, dual) >= LONG_ENOUGH:
                break
            reached = self.slacks + min(primal + LONGER_BY, 1) * direction.slacks
            reached *= self.multipliers + min(dual + LONGER_BY, 1) * direction.multipliers
            centred = np.clip(reached, barrier / CENTRAL_BAND, barrier * CENTRAL_BAND)
            products = products + np.maximum(centred - reached, -barrier * CENTRAL_BAND)
            trial = self._to_boundary(products)
            if not trial[1] + trial[2] >= primal + dual + LEAST_LENGTHENING:
                break
            direction, primal, dual = trial
        return direction, primal, dual

    def _aimed(self) -> tuple[Direction, float, float]:
        """The step, and its lengths for the weights and for the multipliers."""
        slacks, multipliers = self.slacks, self.multipliers
        direction = self._direction(0.0, refined=not len(slacks))
        if not len(slacks):
            length = 1.0 if self.exact_model else self._searched(direction, 1.0, 0.0, MAX_HALVINGS)
            return direction, length, min(length, 1.0)
        own = slice(self.n_bounds)
        self.binding = direction.slacks[own] / slacks[own] < direction.multipliers[own] / multipliers[own]
        primal, dual = _longest(slacks, direction.slacks), _longest(multipliers, direction.multipliers)
        total = slacks @ multipliers
        foreseen = float((slacks + primal * direction.slacks) @ (multipliers + dual * direction.multipliers))
        missed = (
            0.0
            if self.exact_model
            else float(((self.point.slopes - self.duals) ** 2 / self.system.own).sum())
        )
        barrier = max(total * min(foreseen / total, 1.0) ** 3, min(missed, SLOWEST_FALL * total)) / len(
            slacks
        )
        # Otherwise the line search judges the whole correction.
        correction = (primal * dual if self.exact_model else 1.0) * direction.slacks * direction.multipliers
        direction, primal, dual = self._centred(barrier - correction, barrier)
        if self.exact_model or (primal := self._searched(direction, primal, barrier, 3)):
            return direction, primal, dual
        # Only the uncorrected step is sure to lower the barrier function.
        direction, primal, dual = self._to_boundary(barrier)
        return direction, self._searched(direction, primal, barrier, MAX_HALVINGS), dual

    def advance(self) -> bool:
        """False if no step was found."""
        try:
            self._factorise()
        except NotDefinite:
            return False
        direction, primal, dual = self._aimed()
        gain = float(np.vdot(direction.margins, self.system.curve(direction.margins)))
        if not (primal > 0 and math.isfinite(gain + direction.multipliers.sum())):
            return False
        self.x, self.slacks = self.x + primal * direction.parts, self.slacks + primal * direction.slacks
        self.duals, self.multipliers = (
            self.system.balanced(self.duals + dual * direction.duals),
            self.multipliers + dual * direction.multipliers,
        )
        if self.rows and direction.row_slopes is not None:
            self.rows.advance(dual * direction.row_slopes, self.multipliers[self.n_bounds :])
        self.point = self.loss.at(self.parts.weights(self.x))
        self.gap = float(self.slacks @ self.multipliers) + (0.0 if self.exact_model and primal == 1 else gain)
        return True

    def weights(self, most_harm: float = math.inf) -> Floats:
        """With exact zeros and bounds where the last step foresaw them, unless one alone would cost `most_harm`."""
        parts, binding = self.parts, self.binding
        if most_harm < math.inf and not self.rows:
            curvatures = column_sizes(self.loss.block, self.point.diagonal, self.system.size, squared=True)
            harms = curvatures[parts.owners[parts.constrained]] * self.slacks**2 / 2
            binding = binding & (harms <= most_harm)
        return self.loss.problem.penalty.project(parts.rounded(self.x, binding))
