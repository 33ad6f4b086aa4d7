"""Minimise a quadratic model plus the penalty, given only products with the Hessian."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.objective.penalties.ball import TOUCHING, Ball
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.wide.hessian import ColumnMoments
from nimsparse.solvers.wide.preconditioner import DenseBlocks
from nimsparse.solvers.wide.shifts import Shifts, SoftShifts
from nimsparse.subproblem.base import MIN_DAMPING
from nimsparse.subproblem.operator import Product, conjugate_gradients, fista

# One model gets no more products than these, smooth and otherwise; by then a fresh model is worth more.
MAX_PRODUCTS, MAX_FACE_PRODUCTS = 1000, 200
# Off its face, CG stops once an iteration gains less than this share of its best one (More and Toraldo, 1991).
# Their 0.1 takes up to twice the products on text of several classes.
FADED_GAIN = 0.4
SEARCH_CUT, MAX_TRIALS = 0.3, 4
# Proximal steps give way to CG after this many, or once this many in a row have kept to one face.
MAX_PROXIMAL_STEPS, SETTLED_STEPS = 30, 2


def _without_means(by_output: Floats) -> Floats:
    return by_output - by_output.mean(axis=0) if len(by_output) > 1 else by_output


def _by_blocks(blocks: DenseBlocks, scales: ColumnMoments, inverse: Floats, residual: Floats) -> Floats:
    """The blocks for their columns, and the centred diagonal for the rest."""
    centred = _without_means(scales.centred(residual).reshape(inverse.shape))
    scaled = inverse * centred
    blocks.solve(centred, scaled)
    return scales.uncentre(_without_means(scaled).ravel())


class NewtonModel:
    """gradient.s + s'(H + damping)s / 2 + penalty(centre + s), and the best point `w` found for it so far.

    The damping is a share of the centred diagonal. `gradient` follows `w`, and leaves out the penalty.
    In the preconditioner the diagonal counts only by its `share` wherever there is l2.
    """

    def __init__(
        self,
        product: Product,
        scales: ColumnMoments,
        penalty: Penalty,
        centre: Floats,
        gradient: Floats,
        damping: float,
        share: float = 1.0,
        n_outputs: int = 1,
    ) -> None:
        self._product, self.scales, self.penalty, self.n_outputs = product, scales, penalty, n_outputs
        self.w, self.gradient, self.damping, self.share = centre, gradient, damping, share
        self.products, self.max_products = 0, MAX_PRODUCTS if penalty.smooth else MAX_FACE_PRODUCTS
        self.multiplier, self.length = 0.0, 1.0
        """A ball's multiplier, and the length of a proximal step in units of the inverse diagonal."""

    def product(self, vector: Floats) -> Floats:
        self.products += 1
        image = self._product(vector)
        if self.damping:
            image += self.damping * self.scales.product(vector)
        return image

    def _inverse_diagonal(self, l2: Floats, share: float) -> Floats:
        weight = np.where(l2 > 0, share + self.damping, 1 + self.damping)
        return 1 / (weight * self.scales.diagonal + (l2 + MIN_DAMPING))

    def _preconditioner(self, solve: Product, normal: Floats | None = None) -> Product:
        """`solve` acts on the centred columns. With `normal`, the results are orthogonal to that vector."""

        def precondition(residual: Floats) -> Floats:
            return self.scales.uncentre(solve(self.scales.centred(residual)))

        if normal is None:
            return precondition
        outward = precondition(normal)
        outward /= outward @ normal

        def along_surface(residual: Floats) -> Floats:
            return precondition(residual - (outward @ residual) * normal)

        return along_surface

    def _face_solver(self, l2: Floats, face: Mask) -> Product:
        return partial(np.multiply, self._inverse_diagonal(l2, self.share) * face)

    @cached_property
    def _shifts(self) -> Shifts | None:
        return Shifts.of_all(self.scales.diagonal, self.n_outputs) if self.n_outputs > 1 else None

    def _free_shifts(self) -> tuple[SoftShifts, Floats | None]:
        """See `SoftShifts.blocked`."""
        assert self._shifts is not None
        penalty, w = self.penalty, self.w
        soft = self._shifts.soft(
            penalty.on_face(w), penalty.l2 + self.damping * self.scales.diagonal, self.share
        )
        return soft.blocked(
            self.scales.centred(-self.gradient - penalty.gradient(w)), w, *penalty.face_box(w)
        )

    def _settle_shifts(self) -> SoftShifts | None:
        """Clipping would undo a shift that passes a kink or a bound, so those go up to it, and CG gets the others."""
        if not self.penalty.separable or self._shifts is None:
            return None
        soft, w = self._free_shifts()
        if w is None:
            return soft
        intercepts = self.penalty.intercepts
        w[intercepts] = self.w[intercepts] + self.scales.uncentre(w - self.w)[intercepts]
        return self._free_shifts()[0] if self._accept(self.penalty, w, self.product(w - self.w)) else soft

    def _face_preconditioner(
        self, l2: Floats, face: Mask, normal: Floats | None, soft: SoftShifts | None
    ) -> Product:
        solve = self._face_solver(l2, face)
        if soft is None or not len(soft.places):
            return self._preconditioner(solve, normal)

        def with_shifts(residual: Floats) -> Floats:
            scaled = solve(residual)
            scaled[soft.places] += soft.moves(residual)
            return scaled

        return self._preconditioner(with_shifts, normal)

    def _conjugate_gradients(
        self,
        residual: Floats,
        l2: Floats,
        precondition: Product,
        enough: Callable[[float], float],
        clipping: Callable[[Floats], float] | None = None,
    ) -> Floats:
        """The step that removes `residual`, which is updated. `enough` maps its first squared norm to the last.

        `clipping` prices a step's return to the face, in the units of the gains.
        """
        step, goal, best_gain, total = np.zeros(len(residual)), None, 0.0, 0.0

        def product(vector: Floats) -> Floats:
            image = self.product(vector)
            image += l2 * vector
            return image

        for error, gain in conjugate_gradients(product, precondition, residual, step):
            goal, best_gain = enough(error) if goal is None else goal, max(best_gain, gain)
            total += gain
            # A few weights that barely cross are no reason to throw the Krylov space away.
            left_face = clipping and gain < FADED_GAIN * best_gain and clipping(step) > total
            if left_face or not error > goal or self.products >= self.max_products:
                break
        return step

    def _local_penalty(self) -> tuple[Penalty, Floats | None]:
        """A separable penalty that acts like the real one near `w`, and the normal of a ball that `w` rests on."""
        penalty = self.penalty
        if not isinstance(penalty, Ball):
            return penalty, None
        if penalty.overshoot(self.w) < -TOUCHING:
            return penalty.relaxed(0.0), None
        # The multiplier is fitted in the diagonal's metric; otherwise the largest column would decide it alone.
        normal = np.where(penalty.is_intercept, 0.0, np.sign(self.w) if penalty.norm == 1 else self.w)
        outward = normal * self._inverse_diagonal(penalty.l2 + self.multiplier * (penalty.norm == 2), 1.0)
        slope = self.scales.centred(self.gradient) + penalty.gradient(self.w)
        multiplier = float(-(outward @ slope) / (outward @ normal))
        self.multiplier = multiplier if 0 < multiplier < math.inf else 0.0
        return penalty.relaxed(self.multiplier), normal if self.multiplier else None

    def _project(self, w: Floats, local: Penalty) -> Floats:
        """Onto the set, by the move that the diagonal finds shortest."""
        if self.penalty.separable:
            return w
        zeros = np.zeros(len(w))
        nearest = replace(self.penalty, l1=zeros, l2=zeros).prox(w, self._inverse_diagonal(local.l2, 1.0))
        intercepts = self.penalty.intercepts
        nearest[intercepts] += self.scales.uncentre(nearest - w)[intercepts]
        return nearest

    def _error(self) -> float:
        """The shortest subgradient's squared length in the preconditioner's norm."""
        penalty, gradient = self._local_penalty()[0], self.scales.centred(self.gradient)
        residual = gradient - penalty.balanced(self.w, gradient, np.arange(len(self.w)))
        return float(residual @ (self._inverse_diagonal(penalty.l2, self.share) * residual))

    def _accept(self, penalty: Penalty, w: Floats, image: Floats) -> bool:
        if not penalty.decrease(self.w, w, self.gradient + image / 2) > 0:
            return False
        self.w, self.gradient = w, self.gradient + image
        return True

    def face_step(self, goal: float) -> bool:
        """CG on the weights that are off their kinks and bounds, then a search along the projected step."""
        start, soft = self.w, self._settle_shifts()
        penalty, normal = self._local_penalty()
        moving, (lower, upper) = penalty.on_face(self.w), penalty.face_box(self.w)
        below, above = lower - self.w, upper - self.w

        stiffness = self.scales.diagonal + penalty.l2

        def clipping(step: Floats) -> float:
            excess = step - np.minimum(np.maximum(step, below), above)
            return float(excess @ (stiffness * excess))

        def attempt(length: float, known: bool) -> bool:
            w = np.clip(self.w + length * step, lower, upper)
            if self.penalty.separable and known:
                return self._accept(penalty, w, length * (first - residual - penalty.l2 * step))
            w = self._project(w, penalty)
            # Between two points on a ball's surface the local penalty gives the same fall, with less rounding.
            stays = (
                normal is not None
                and isinstance(self.penalty, Ball)
                and self.penalty.overshoot(w) >= -TOUCHING
            )
            return self._accept(penalty if stays else self.penalty, w, self.product(w - self.w))

        first = -(self.gradient + penalty.gradient(self.w))
        precondition = self._face_preconditioner(penalty.l2, moving, normal, soft)
        residual = first.copy()
        step = self._conjugate_gradients(residual, penalty.l2, precondition, lambda _: goal, clipping)
        if not step.any():
            return self.w is not start
        crossing = (step < below) | (step > above)
        unhindered = float((np.where(step < 0, below, above)[crossing] / step[crossing]).min(initial=1.0))
        # Projection onto a ball bends even a step that meets no kink.
        shortest = unhindered if self.penalty.separable else 0.0
        lengths = [length for length in SEARCH_CUT ** np.arange(MAX_TRIALS) if length > shortest]
        return (
            any(attempt(length, False) for length in lengths)
            or attempt(unhindered, True)
            or self.w is not start
        )

    def _proximal_steps(self) -> bool:
        """FISTA on the centred columns, until the face settles. False if nothing moved."""
        penalty, scales, start = self.penalty, self.scales, self.w
        inverse, intercepts = self._inverse_diagonal(penalty.l2, 1.0), penalty.intercepts

        def proximal_step(point: Floats, gradient: Floats, length: float) -> tuple[Floats, Floats]:
            steps = length * inverse
            w = penalty.prox(point - steps * scales.centred(gradient), steps)
            move = w - point
            mapping = scales.uncentred_gradient(move / steps)
            w[intercepts] = point[intercepts] + scales.uncentre(move)[intercepts]
            return w, mapping

        settled, steps = 0, fista(proximal_step, self.product, self.w, self.gradient, self.length, 1.0)
        for w, gradient, self.length, _ in islice(steps, MAX_PROXIMAL_STEPS):
            if np.array_equal(w, self.w):
                break
            settled = settled + 1 if np.array_equal(self._resting(w), self._resting(self.w)) else 0
            self.w, self.gradient = w, gradient
            if settled >= SETTLED_STEPS:
                break
        return self.w is not start

    def _resting(self, w: Floats) -> Mask:
        return np.asarray((w == 0) | (w == self.penalty.lower) | (w == self.penalty.upper))

    def minimise_smooth(self, accuracy: float, blocks: DenseBlocks | None = None) -> Floats:
        """Shrink the residual by this factor, under l2 alone."""
        l2, w, n_outputs = self.penalty.l2, self.w, self.n_outputs
        inverse = self._inverse_diagonal(l2, self.share)
        precondition = self._preconditioner(partial(np.multiply, inverse))
        if n_outputs > 1:
            # A softmax ignores what all classes share, so l2 alone sets that part: to zero. CG keeps out of
            # those directions, whose curvature is far below the diagonal.
            w = _without_means(w.reshape(n_outputs, -1)).ravel()
            precondition = partial(self._without_shifts, inverse.reshape(n_outputs, -1))
        if blocks is not None:
            means = None if self.scales.means is None else self.scales.means.copy()
            if means is not None:
                means[blocks.places] = 0
            precondition = partial(
                _by_blocks, blocks, replace(self.scales, means=means), inverse.reshape(n_outputs, -1)
            )
        residual = -(self.gradient + l2 * w)
        return w + self._conjugate_gradients(residual, l2, precondition, lambda error: accuracy**2 * error)

    def _without_shifts(self, inverse: Floats, residual: Floats) -> Floats:
        scaled = inverse * self.scales.centred(residual).reshape(inverse.shape)
        scaled -= inverse * (scaled.sum(axis=0) / inverse.sum(axis=0))
        return self.scales.uncentre(scaled.ravel())

    def minimise(self, accuracy: float) -> Floats:
        """The same with kinks or a set: proximal steps choose a face, and CG descends on it."""
        goal = accuracy**2 * self._error()
        while self.products < self.max_products:
            moved = self._proximal_steps()
            moved |= self.face_step(goal / 2)
            if not (moved and self._error() > goal):
                break
        return self.w
