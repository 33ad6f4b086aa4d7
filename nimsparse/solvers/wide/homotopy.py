"""An l1 path by prediction and correction, on a Gram matrix that is carried from each penalty to the next.

The matrix keeps the curvatures of the point where it was made, so its factor is only updated as weights come and go.
Most penalties take two or three steps on the members' columns, and one pass over all of them for the proof.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.lower_bound import LowerBound
from nimsparse.data.columns import dense_if_full
from nimsparse.native.simd import load_kernel
from nimsparse.objective.gap import ROUNDING
from nimsparse.objective.problem import Problem
from nimsparse.solvers.wide.column_store import ColumnStore, _screening
from nimsparse.solvers.wide.full_gradient import FullGradient
from nimsparse.solvers.wide.gram_model import GramModel
from nimsparse.solvers.wide.subset_newton import DENSE_ENTRY, gram_price
from nimsparse.subproblem.base import MIN_DAMPING

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _chord
else:
    _chord = load_kernel("nimsparse.solvers.wide._chord")

# With penalties further apart than this factor, the general working set is as fast (genes, text, tables).
LONGEST_STRIDE = 1.6
# When a weight is foreseen to leave zero, all those whose gradient is this fraction of their l1 join the matrix.
JOINS = 0.94
# Prices in the sparse entries of `gram_price`: a row's loss, and Python's share of a step and of a new matrix.
ROW_PRICE, STEP_OVERHEAD, GRAM_OVERHEAD = 6, 15_000, 100_000
# Under l2 each penalty needs a new factor. Sweeps are quicker once that costs this many steps (word counts).
DEAREST_FACTOR = 16
# The rows' term may take this fraction of the gap asked for. The penalty's term is only rounding.
ROWS_SHARE = 0.9
# A penalty that takes more is too far from the last, or too near the rounding, for these steps.
MAX_CORRECTIONS = 30


@dataclass(slots=True)
class Tally:
    """The work at one penalty."""

    corrections: int = 0
    matrices: int = 0


class Homotopy:
    """For one output, a smooth loss, rows in memory, and a separable penalty with l1 that holds every column."""

    def __init__(self, problem: Problem, w: Floats, tol: float) -> None:
        """`w` is the start, and then each solution in turn. The caller sets the problem's penalty."""
        self.problem, self.w, self.tol, block = problem, w, tol, dense_if_full(problem.rows.sample())
        row_weights = block.row_weights(problem.total_weight)
        self.store = ColumnStore(block, row_weights, problem.size, 1)
        self.gradient = FullGradient(self.store)
        self.screen = _screening.Screen(problem.size, block.n_rows, not block.is_dense)
        moved = w[: block.n_columns].any()
        products = block.product(w) if moved else np.full(block.n_rows, w[block.n_columns :].sum())
        self.rows = _chord.RowState(block, problem.loss.kernel, row_weights, products)
        self.steps = _chord.ChordSteps(self.rows, w, OBJECTIVE_ROUNDING, MIN_DAMPING)
        self.image = self.earlier_image = self.gradient.image(problem, self.rows.factors)
        # A row without a slope is skipped by the gradient, and could hide a NaN from it.
        if not (math.isfinite(self.image.sum()) and self.rows.factors.all()):
            problem.require_finite_rows()
        self.strength = self.fall = math.nan
        self.gram: GramModel | None = None
        self.matrix_price = self.step_price = self.spent = 0.0
        """The last is on corrections that a new matrix might have spared."""
        self.tally, self.entries = Tally(), 0

    def solve(self, strength: float) -> float | None:
        """The proven gap under the problem's penalty, whose l1 has this strength; None if another method is needed."""
        problem, self.tally = self.problem, Tally()
        fall = self.strength - strength
        ahead = min(fall / self.fall, 1.0) if self.fall > 0 else 0.0
        self.screen.start(problem.penalty, False)
        self.screen.update(self.w, _screening.extrapolated(self.image, self.earlier_image, ahead))
        self.earlier_image, self.strength, self.fall = self.image, strength, fall
        if self.gram is None and self.screen.excess > LONGEST_STRIDE:
            return None
        if not self._admit(renew=self.spent >= self.matrix_price):
            return None
        if not self.steps.predict(self.image if self.gradient.exact else None, problem.loss.quadratic):
            return None
        gap = self._correct()
        problem.count_passes((1 + 2 * self.tally.corrections) * self.entries / problem.rows.n_entries)
        return gap

    def _correct(self) -> float | None:
        problem, steps, bound = self.problem, self.steps, LowerBound(self.problem)
        aim, last = ROWS_SHARE * self.tol, math.inf
        balanced = ROUNDING / 10 if problem.fit_intercept else math.inf
        while self.tally.corrections < MAX_CORRECTIONS:
            loss_gap, sizes = self.rows.dual_gap(balanced)
            if loss_gap <= aim * steps.objective:
                if (gap := self._proven_gap(bound, loss_gap, sizes)) <= self.tol * steps.objective:
                    return gap
                self.screen.update(self.w, self.image)
                if self._holds(self.screen.wanted()):
                    aim = abs(loss_gap) / steps.objective / 10
                elif not self._admit(renew=False):
                    return None
                loss_gap = math.inf
            elif self.tally.corrections and not problem.loss.quadratic:
                price = self.step_price + DENSE_ENTRY * steps.operations
                self.spent += price
                if self._is_stale(loss_gap, last, aim * steps.objective, price):
                    if not self._admit(renew=True):
                        return None
                    loss_gap = math.inf
            last, self.tally.corrections = loss_gap, self.tally.corrections + 1
            if not steps.correct():
                return None
        return None

    def _proven_gap(self, bound: LowerBound, loss_gap: float, sizes: float) -> float:
        """One pass over all the columns, for the image of the last step's dual values."""
        problem, steps = self.problem, self.steps
        self.image = self.gradient.image(problem, self.rows.factors)
        dual = problem.dual(loss_gap, self.image, np.array([sizes]))
        bound.offer(self.w, steps.loss_value, dual, self.tol * steps.objective)
        return bound.gap_at(steps.objective)

    def _is_stale(self, gap: float, last_gap: float, goal: float, step_price: float) -> bool:
        """Whether a new matrix costs less than the corrections still to come, at the rate of the last."""
        if self.steps.length < 1 or not gap < last_gap:
            return True
        return gap * (gap / last_gap) ** min(self.matrix_price / step_price + 2, MAX_CORRECTIONS / 2) > goal

    def _holds(self, weights: Integers) -> bool:
        return self.gram is not None and bool(self.gram.places[weights].all())

    def _admit(self, renew: bool) -> bool:
        """Give the matrix the weights that the screen foresees. False if they are too many."""
        problem, store, size = self.problem, self.store, len(self.w)
        if renew or not self._holds(self.screen.wanted()):
            chosen = self.screen.chosen(size, JOINS)
            if renew and self.gram:
                chosen = np.union1d(chosen, self.w.nonzero()[0])
            if not len(chosen):
                chosen = np.abs(self.image).argmax(keepdims=True)
            if not store.holds(chosen).all():
                store.add(chosen if store.rows is None else np.union1d(chosen, self.screen.likely()))
            price = gram_price(problem, store, len(chosen), int(store.counts[chosen].sum()), self.gram)
            if price == math.inf or (problem.penalty.has_l2 and price > DEAREST_FACTOR * self.step_price > 0):
                return False
            if renew or self.gram is None:
                self.gram, self.spent = GramModel(store, self.rows.fix_curvatures(), None, 0.0), 0.0
                self.tally.matrices += 1
            self._take(self.gram, chosen, price)
        assert self.gram is not None
        penalty = problem.penalty.restricted(self.gram.members)
        self.steps.penalise(penalty.l1, penalty.l2, penalty.lower, penalty.upper)
        return True

    def _take(self, gram: GramModel, chosen: Integers, price: float) -> None:
        store = self.store
        gram.admit(chosen)
        coordinates = store.coordinates(gram.members)
        self.steps.take(gram.members, coordinates, gram.matrix, gram.method, gram.damping)
        self.entries, entry = coordinates.n_entries, DENSE_ENTRY if store.rows is None else 1
        step = 2 * entry * self.entries + ROW_PRICE * store.n_rows + DENSE_ENTRY * coordinates.size**2
        self.matrix_price, self.step_price = price + GRAM_OVERHEAD, step + STEP_OVERHEAD
