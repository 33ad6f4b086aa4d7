"""The Newton model on a working set, minimised exactly: a cached Gram matrix, and a factor that is only updated."""

import math

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.wide.column_store import ColumnStore
from nimsparse.solvers.wide.hessian import MIN_CURVATURE
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import DAMPING_ATTEMPTS, DAMPING_GROWTH, MIN_DAMPING

MAX_WEIGHTS = 2500
# The matrix has room for this many times its weights, and a few; then those that rest are dropped.
GROWTH, SPARE = 1.4, 64
# With more weights than rows the matrix is singular, and this keeps half the digits of its factor.
SINGULAR_DAMPING = 1e-10


def gram_bytes(n_weights: int) -> int:
    """The matrix, its factor, and the rows that are being added."""
    return 8 * 3 * math.ceil(GROWTH * n_weights + SPARE) ** 2


class GramModel:
    """Its curvatures stay those of the point where it was made, so later steps and penalties can use it."""

    def __init__(self, store: ColumnStore, point: MarginLoss, damping: float) -> None:
        self.store, self.own, self.coupling = store, point.own, point.coupling
        self.damping = max(damping, SINGULAR_DAMPING)
        self.mean_curvatures = point.diagonal.sum(axis=1)
        self.members = np.zeros(0, np.int64)
        self.matrix, self.scales, self.l2 = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        self.pairs = 0
        """Of sparse entries, summed so far."""
        self.places = store.cleared_places()
        """For each weight, its place among `members` plus one; 0 if it has none."""

    def drift(self, point: MarginLoss) -> float:
        """The relative change in the rows' curvatures since."""
        return float(np.abs(point.own - self.own).sum() / max(point.own.sum(), MIN_DAMPING))

    def _make_room(self, moving: Integers) -> None:
        kept = self.places[moving]
        kept, capacity = np.sort(kept[kept > 0]) - 1, int(GROWTH * len(moving)) + SPARE
        old, self.matrix = self.matrix, np.empty((capacity, capacity))
        self.matrix[: len(kept), : len(kept)] = old.take(kept, axis=0).take(kept, axis=1)
        self.places[self.members] = 0
        self.members, self.scales, self.l2 = self.members[kept], self.scales[kept], self.l2[kept]
        self.places[self.members] = np.arange(1, len(kept) + 1)
        self.method = _active_set.ActiveSet(capacity)

    def _admit(self, moving: Integers) -> None:
        new = moving[self.places[moving] == 0]
        if not len(new):
            return
        if len(self.members) + len(new) > len(self.matrix):
            self._make_room(moving)
        first, store = len(self.members), self.store
        self.members = np.concatenate([self.members, new])
        size = len(self.members)
        self.places[new] = np.arange(first + 1, size + 1)
        rows, pairs = store.hessian_rows(self.members, first, self.own, self.coupling)
        self.pairs += pairs
        self.matrix[first:size, :size], self.matrix[:first, first:size] = rows, rows[:, :first].T
        scales = rows.diagonal(first)
        if self.damping > SINGULAR_DAMPING:
            scales = np.maximum(scales, MIN_CURVATURE * self.mean_curvatures[new // store.size] * store.spread(new))
        self.scales = np.concatenate([self.scales, scales])
        self.l2 = np.concatenate([self.l2, np.full(len(new), np.nan)])

    def minimise(self, subset: Integers, moving: Mask, penalty: Penalty, w: Floats, gradient: Floats) -> Floats:
        """Over the `moving` weights of `subset`, and any others of it that the matrix holds."""
        self._admit(subset[moving])
        places = self.places[subset]
        held = places.nonzero()[0]
        places, l2 = places[held] - 1, penalty.l2[held]
        same_matrix = not (np.abs(self.l2[places] - l2) > 0).any()
        self.l2[places] = l2
        # Members outside the set are at zero, and bounds of zero keep them there.
        terms = np.zeros((6, len(self.members)))
        parts = penalty.l2, gradient + penalty.l2 * w, w, penalty.l1, penalty.lower, penalty.upper
        terms[:, places] = np.array(parts)[:, held]
        w_newton = w.copy()
        for _ in range(DAMPING_ATTEMPTS):
            trial = terms.copy()
            trial[0] += self.damping * self.scales + MIN_DAMPING
            if self.method.minimise(self.matrix, *trial, 0.0, same_matrix):
                w_newton[held] = trial[2, places]
                break
            self.damping *= DAMPING_GROWTH
        return w_newton
