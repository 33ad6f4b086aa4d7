"""The gradient in every weight, which a working set needs only to screen the weights and to prove its answer.

For a weight that rests at zero under a symmetric penalty, the gap only grows with the size of its gradient. So an
upper bound on that size serves both ends, and on wide dense rows a coarse copy gives one.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.uniform import UniformPenalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.objective.row_terms import transposed
from nimsparse.solvers.wide.column_store import ColumnStore

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _coarse
else:
    _coarse = load_kernel("nimsparse.solvers.wide._coarse")

# Bounds pay while at most this fraction of the columns is stored, and they overstate at most this fraction of l1.
MOST_STORED, MOST_SLACK = 0.25, 0.1
# On a smaller matrix Python takes back what the copy saves.
COARSE_FROM_ENTRIES = 500_000


class FullGradient:
    def __init__(self, store: ColumnStore) -> None:
        self.store, self.exact = store, True
        """Whether the last gradient was exact in the columns that were not stored then."""

    @cached_property
    def _coarse(self) -> "_coarse.CoarseColumns":
        return _coarse.CoarseColumns(self.store.block.X)

    def _slack(self, problem: Problem, length: float) -> float:
        store, penalty = self.store, problem.penalty
        wide = (
            store.rows is None and COARSE_FROM_ENTRIES <= store.block.n_entries >= store.filled / MOST_STORED
        )
        if not (
            wide and store.n_outputs == 1 and isinstance(penalty, UniformPenalty) and 0 < length < math.inf
        ):
            return math.inf
        return length * self._coarse.largest_error / penalty.thresholds[0]

    def image(self, problem: Problem, factors: Floats, stage: float = 1.0) -> Floats:
        """X' factors. The columns of the weights that are not zero must be stored. `stage` scales the penalty."""
        store = self.store
        length = math.sqrt(np.vdot(factors, factors)) if store.rows is None else 0.0
        self.exact = not self._slack(problem, length) <= MOST_SLACK * stage
        if self.exact:
            problem.count_passes()
            return transposed(store.block, factors, store.size)
        image, stored = np.empty(store.size), np.flatnonzero(store.starts[: store.size] >= 0)
        self._coarse.bounds(factors[0], length, image)
        image[stored] = store.coordinates(stored).dots(factors)
        problem.count_passes(1 / 4 + len(stored) / store.size)
        return image

    def at(self, point: MarginLoss, stage: float) -> Measurement:
        gradient = self.image(point.rows.problem, point.slopes, stage)
        return Measurement(point.loss_value, gradient, point.abs_slopes, point.intercept_hessian)
