"""The Newton model on a working set, minimised by coordinate descent with help where that is slow."""

import math
from dataclasses import replace

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.wide.cocoa import MAX_THREADS, step_scale
from nimsparse.solvers.wide.column_store import ColumnStore
from nimsparse.solvers.wide.hessian import MIN_CURVATURE, ColumnMoments
from nimsparse.solvers.wide.newton_model import NewtonModel
from nimsparse.subproblem.base import MIN_DAMPING

# Sweeps give way to CG on the face once they keep more than this share of their gain, twice in a row.
SLOW_SWEEP = 0.6
MIN_SWEEPS = 4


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
        self.coordinates, self.point = store.coordinates(subset), point
        squares, sums = self.coordinates.moments(point.diagonal)
        centred = point.coupling is None and len(penalty.intercepts) > 0
        scales = ColumnMoments.from_moments(squares, sums if centred else None)
        floor = MIN_CURVATURE * point.diagonal.sum(axis=1)[subset // store.size] * store.spread(subset)
        scales = replace(scales, diagonal=np.maximum(scales.diagonal, floor))
        super().__init__(self._hessian_product, scales, penalty, w, gradient, damping)
        self._sums = sums
        self.sweeps = 0

    @property
    def work(self) -> int:
        return self.products + self.sweeps

    def _hessian_product(self, vector: Floats) -> Floats:
        return self.coordinates.dots(self.point.curve(self.coordinates.combine(vector)))

    def descend(
        self, rng: np.random.Generator, accuracy: float, goal: float | None
    ) -> tuple[Floats, float, bool]:
        """Sweep in random orders while that is quick: the point reached, the goal, and whether it was met.

        Without a `goal` for a sweep's gain, the first sweep and `accuracy` set one.
        """
        scales, penalty, point = self.scales, self.penalty, self.point
        w, gradient = self.w.copy(), scales.centred(self.gradient)
        curvature, order = scales.diagonal + MIN_DAMPING, np.arange(len(w) - (scales.means is not None))
        means = np.zeros(len(w)) if scales.means is None else scales.means
        parts = gradient, curvature, self.damping * curvature, self.w, means, self._sums
        terms = np.column_stack([*parts, penalty.l1, penalty.l2, penalty.lower, penalty.upper])
        n_threads = min(self.coordinates.threads_for_rows(), MAX_THREADS)
        states = np.zeros((n_threads, point.own.size + (point.coupling is not None) * point.own.shape[1] + 1))
        gains: list[float] = []
        while not (len(gains) >= MIN_SWEEPS and gains[-1] > SLOW_SWEEP**2 * gains[-3]):
            rng.shuffle(order)
            gains.append(
                self.coordinates.sweep(
                    order, w, terms, point.own, point.coupling, states, step_scale(n_threads)
                )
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

    def settle(self, rng: np.random.Generator, accuracy: float, max_work: int) -> bool:
        """Returns whether the accuracy was reached. If so, `gradient` is left behind."""
        goal, self.max_products = None, max_work
        while True:
            w, goal, met = self.descend(rng, accuracy, goal)
            if met:
                self.w = w
                return True
            self.w, self.gradient = w, self.gradient + self.product(w - self.w)
            if self.work >= max_work:
                return False
            self.face_step(goal / 2)
