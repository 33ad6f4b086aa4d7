"""The Newton model on a working set, minimised by coordinate descent with help where that is slow."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.wide.cocoa import MAX_THREADS, step_scale
from nimsparse.solvers.wide.column_store import ColumnStore
from nimsparse.solvers.wide.hessian import MIN_CURVATURE, ColumnMoments
from nimsparse.solvers.wide.newton_model import NewtonModel
from nimsparse.solvers.wide.restraint import restraint
from nimsparse.solvers.wide.set_hessian import SetHessian
from nimsparse.solvers.wide.shifts import Shifts
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.base import MIN_DAMPING
from nimsparse.subproblem.operator import Product

# Sweeps give way to CG on the face once they keep more than this share of their gain, twice in a row.
SLOW_SWEEP = 0.6
MIN_SWEEPS = 4
# Threads step on different classes at once. With 4 each they overshot together, and 10 gained a quarter.
CLASSES_A_THREAD = 6
# Each class gets a dense block if factorising them all costs no more than a few products. On 20news they save two
# thirds of the time; on a thousand rows they cost a tenth.
CUBES_PER_ENTRY = 1000
# It keeps equal columns from taking huge steps.
BLOCK_DAMPING = 1e-4
# Sweeps and products for one model; a fresh model and a fresh set are then worth more.
MAX_VISITS = 200


class DescentModel(NewtonModel):
    """On the weights `subset`, which with a single output end in the intercept, if there is one."""

    def __init__(
        self,
        store: ColumnStore,
        subset: Integers,
        point: MarginLoss,
        penalty: Penalty,
        w: Floats,
        gradient: Floats,
        damping: float,
    ) -> None:
        self._hessian = SetHessian(store, subset, point)
        self.coordinates, self.point = self._hessian.coordinates, point
        diagonal = point.diagonal
        squares, sums = self.coordinates.moments(diagonal)
        centred = point.coupling is None and len(penalty.intercepts) > 0
        scales = ColumnMoments.from_moments(squares, sums if centred else None)
        floor = MIN_CURVATURE * diagonal.sum(axis=1)[subset // store.size] * store.spread(subset)
        scales = replace(scales, diagonal=np.maximum(scales.diagonal, floor))
        if point.coupling is not None:
            counts = np.maximum(store.counts[subset % store.size], 1)
            entries = np.sqrt(store.spread(subset) * store.n_rows / counts)
            extra = restraint(penalty, w, gradient, scales.diagonal, entries)
            penalty = Penalty(
                penalty.l1, penalty.l2 + extra, penalty.lower, penalty.upper, penalty.is_intercept
            )
            gradient = gradient - extra * w
        super().__init__(self._hessian.product, scales, penalty, w, gradient, damping)
        self._squares, self._sums, self._store, self._subset = squares, sums, store, subset
        self.sweeps = 0

    @property
    def work(self) -> float:
        """In sweeps."""
        return self._hessian.price * self.products + self.sweeps

    @cached_property
    def _class_blocks(self) -> list[tuple[slice, Floats]]:
        """The Hessian within each class. It holds what makes sweeps slow: the intercept, and near-equal columns."""
        store, diagonal = self._store, self.point.diagonal
        borders = np.searchsorted(self._subset, store.size * np.arange(len(diagonal) + 1))
        parts = [(output, slice(*ends)) for output, ends in enumerate(pairwise(borders)) if ends[0] < ends[1]]
        cubes = (np.diff(borders) ** 3.0).sum()
        if self.point.coupling is None or cubes > CUBES_PER_ENTRY * self.coordinates.n_entries:
            return []
        return [
            (part, store.hessian_rows(self._subset[part] % store.size, 0, diagonal[output, None], None)[0])
            for output, part in parts
        ]

    @cached_property
    def _shifts(self) -> Shifts | None:
        return None if self.point.coupling is None else self._hessian.shifts(self._squares)

    def _face_solver(self, l2: Floats, face: Mask) -> Product:
        shift, factors = l2 + (self.damping + BLOCK_DAMPING) * self.scales.diagonal + MIN_DAMPING, []
        for part, block in self._class_blocks:
            if len(within := face[part].nonzero()[0]):
                factors.append((part.start + within, factor := np.empty(2 * within.shape)))
                if not _cholesky.factorise(block[np.ix_(within, within)], shift[part][within], factor):
                    factors.clear()
                    break
        if not factors:
            return super()._face_solver(l2, face)

        def precondition(residual: Floats) -> Floats:
            scaled = np.zeros(len(residual))
            for places, factor in factors:
                _cholesky.solve(factor, part := residual[places])
                scaled[places] = part
            return scaled

        return precondition

    def _order(self, rng: np.random.Generator) -> Integers:
        """Random, but one class after another, whose row vectors then stay in the cache."""
        order = rng.permutation(len(self.w) - (self.scales.means is not None))
        if self.point.coupling is None:
            return order
        # Small integers are sorted by radix.
        turns = rng.permutation(self._store.n_outputs).astype(np.min_scalar_type(self._store.n_outputs))
        return order[np.argsort(turns[self._subset[order] // self._store.size], kind="stable")]

    def descend(
        self, rng: np.random.Generator, accuracy: float, goal: float | None
    ) -> tuple[Floats, float, bool]:
        """Sweep in random orders while that is quick: the point reached, the goal, and whether it was met.

        Without a `goal` for a sweep's gain, the first sweep and `accuracy` set one.
        """
        scales, penalty, point = self.scales, self.penalty, self.point
        w, gradient = self.w.copy(), scales.centred(self.gradient)
        curvature = scales.diagonal + MIN_DAMPING
        means = np.zeros(len(w)) if scales.means is None else scales.means
        parts = gradient, curvature, self.damping * curvature, self.w, means, self._sums
        terms = np.column_stack([*parts, penalty.l1, penalty.l2, penalty.lower, penalty.upper])
        n_threads = min(self.coordinates.threads_for_rows(), MAX_THREADS)
        n_outputs, n_rows = self._store.n_outputs, self._store.n_rows
        own = point.own if point.coupling is None else point.rows.row_weights[None]
        if point.coupling is None:
            states, scale = np.zeros((n_threads, n_rows + 1)), step_scale(n_threads)
        else:
            n_threads = max(min(n_threads, n_outputs // CLASSES_A_THREAD), 1)
            states, scale = np.zeros((n_outputs + n_threads, n_rows + 1)), 1.0
        gains: list[float] = []
        while not (len(gains) >= MIN_SWEEPS and gains[-1] > SLOW_SWEEP**2 * gains[-3]):
            gains.append(
                self.coordinates.sweep(self._order(rng), w, terms, own, point.coupling, states, scale)
            )
            goal = accuracy**2 * gains[0] if goal is None else goal
            if not goal < gains[-1] < math.inf:
                break
        self.sweeps += len(gains)
        if scales.means is not None:
            # The centred columns are orthogonal to the intercept's, so one step settles it.
            w[-1] -= gradient[-1] / ((1 + self.damping) * curvature[-1]) + scales.means @ (w - self.w)
        assert goal is not None
        return w, goal, not goal < gains[-1] < math.inf

    def settle(self, rng: np.random.Generator, accuracy: float, max_work: float) -> bool:
        """Returns whether the accuracy was reached. If so, `gradient` is left behind."""
        goal = None
        while True:
            w, goal, met = self.descend(rng, accuracy, goal)
            if met:
                self.w = w
                return True
            self.w, self.gradient = w, self.gradient + self.product(w - self.w)
            if self.work >= max_work or self.sweeps + self.products >= MAX_VISITS:
                return False
            self.max_products = math.ceil(min(max_work / self._hessian.price, MAX_VISITS))
            self.face_step(goal / 2)
