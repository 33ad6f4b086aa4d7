"""The Newton model on a working set, minimised exactly: a cached Gram matrix, and a factor that is only updated."""

import math

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, untouched_room
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.wide._members import minimise_over_members
from nimsparse.solvers.wide.column_store import ColumnStore
from nimsparse.solvers.wide.hessian import MIN_CURVATURE
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import DAMPING_ATTEMPTS, DAMPING_GROWTH, MIN_DAMPING

# On word counts under a weak l1, sweeps cannot finish what an exact solve can. At this size it takes about 1 GB.
MAX_WEIGHTS = 5000
# The matrix has room for this many times its weights, and a few; then those that rest are dropped.
GROWTH, SPARE = 1.4, 64
# With more weights than rows the matrix is singular, and this keeps half the digits of its factor.
SINGULAR_DAMPING = 1e-10
# A model that takes more updates of the factor is degenerate, and a fresh one is worth more.
UPDATES_A_SOLVE = 150
# Rows of the matrix are moved, or summed from sparse columns, this many at a time, to keep the temporaries small.
BAND = 192


def gram_bytes(n_weights: int) -> int:
    """The matrix, its factor, and the rows that are being added."""
    return 8 * 3 * math.ceil(GROWTH * n_weights + SPARE) ** 2


class GramModel:
    """Its curvatures stay those of the point where it was made, so later steps and penalties can use it."""

    def __init__(self, store: ColumnStore, own: Floats, coupling: Floats | None, damping: float) -> None:
        """`MarginLoss` describes the curvatures."""
        self.store, self.own, self.coupling = store, own, coupling
        self.damping = max(damping, SINGULAR_DAMPING)
        self.diagonal = own if coupling is None else own * (1 - coupling)
        self.mean_curvatures = self.diagonal.sum(axis=1)
        self.members = np.zeros(0, np.int64)
        self.matrix, self.terms = np.zeros((0, 0)), np.zeros((3, 0))
        """The second is the `members` of `minimise_over_members`."""
        self.operations = 0.0
        """Of the last solve."""
        self.pairs = 0
        """Of sparse entries, summed so far."""
        self.places = store.cleared_places()
        """For each weight, its place among `members` plus one; 0 if it has none."""

    def drift(self, point: MarginLoss) -> float:
        """The relative change in the rows' curvatures since."""
        diagonal = point.diagonal
        return float(np.abs(diagonal - self.diagonal).sum() / max(diagonal.sum(), MIN_DAMPING))

    def _make_room(self, moving: Integers) -> None:
        kept = self.places[moving]
        kept, capacity = np.sort(kept[kept > 0]) - 1, int(GROWTH * len(moving)) + SPARE
        self.method = _active_set.ActiveSet(capacity, UPDATES_A_SOLVE * capacity**2)
        old, self.matrix, count = self.matrix, untouched_room((capacity, capacity)), len(kept)
        for start in range(0, count, BAND):
            band = kept[start : start + BAND]
            self.matrix[start : start + len(band), :count] = old.take(band, axis=0).take(kept, axis=1)
        self.places[self.members], self.members = 0, self.members[kept]
        self.places[self.members] = np.arange(1, count + 1)
        terms, self.terms = self.terms[:, kept], np.repeat([[0.0], [np.nan], [1.0]], capacity, axis=1)
        self.terms[:, :count] = terms

    def admit(self, moving: Integers) -> None:
        """Make these weights members. Others are dropped if there is no room for them."""
        new = moving[self.places[moving] == 0]
        if not len(new):
            return
        if len(self.members) + len(new) > len(self.matrix):
            self._make_room(moving)
        band = BAND if self.store.rows is not None and self.coupling is None else len(new)
        for start in range(0, len(new), band):
            self._append(new[start : start + band])

    def _append(self, new: Integers) -> None:
        first, store = len(self.members), self.store
        self.members = np.concatenate([self.members, new])
        size = len(self.members)
        self.places[new] = np.arange(first + 1, size + 1)
        rows, pairs = store.hessian_rows(self.members, first, self.own, self.coupling)
        self.matrix[first:size, :size], self.matrix[:first, first:size] = rows, rows[:, :first].T
        self.pairs, self.terms[0, first:size] = self.pairs + pairs, rows.diagonal(first)
        if self.damping > SINGULAR_DAMPING:
            floors = MIN_CURVATURE * self.mean_curvatures[new // store.size] * store.spread(new)
            self.terms[0, first:size] = np.maximum(rows.diagonal(first), floors)

    def minimise(
        self,
        subset: Integers,
        moving: Integers,
        penalty: Penalty,
        w: Floats,
        gradient: Floats,
        squares: Floats | None,
    ) -> Floats:
        """Over the weights `moving`, and any others of `subset` that the matrix holds.

        `squares` is the diagonal of the Hessian on `subset` as it is now, if that is known. It corrects the old
        curvatures where they drift most: in rare columns, whose few rows all move one way.
        """
        self.admit(moving)
        before = self.method.operations
        members = self.method, self.matrix, self.places, self.terms, len(self.members)
        for _ in range(DAMPING_ATTEMPTS):
            damping = self.damping, MIN_DAMPING
            w_newton = minimise_over_members(*members, *damping, subset, penalty.kernel, w, gradient, squares)
            if w_newton is not None:
                break
            self.damping *= DAMPING_GROWTH
        self.operations = self.method.operations - before
        return w if w_newton is None else w_newton
