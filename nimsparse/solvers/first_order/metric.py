"""Coordinates in which columns of any scale and level look alike. The problem itself stays as it is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.stopping import Check
from nimsparse.data.blocks import Block
from nimsparse.errors import TOO_LARGE, DataError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.first_order._sweep import ColumnSums, RowNorms

# Within this ratio one step serves all columns. It is faster, and never leaves the span of the rows.
ALIKE = 16.0
# Shares of a column's mean square that its squared mean makes up. Above the first, a column is over half full,
# so that centring it keeps rows sparse; above the second, it is nearly parallel to the intercept.
CENTRABLE, NEARLY_CONSTANT = 0.5, 0.96
# A variance below this share of the mean square is rounding.
CONSTANT = 1e-13
# The intercept's least part in a row's squared norm.
INTERCEPT_SHARE = 0.1
# A zero weight is held if its gradient is below this share of l1. The held weights' steps are shortened until
# they make up this share of a row's norm beside the others, but no further than this, so that they can still move.
FIRMLY, HELD_SHARE, SHORTEST_HELD = 0.8, 0.2, 1e-3
NO_COLUMNS, NO_LEVELS = np.zeros(0, np.int64), np.zeros(0)


@dataclass(frozen=True, eq=False)
class Metric:
    """Kernels see the columns `centred` less their `levels`, and an intercept that makes up for it."""

    lengths: Floats
    """Each weight's step, up to a common factor."""
    n_columns: int
    centred: Integers
    levels: Floats

    @cached_property
    def uniform(self) -> bool:
        return not np.ptp(self.lengths[: self.n_columns])

    def inward(self, w: Floats) -> Floats:
        return self._shifted(w, 1.0)

    def outward(self, w: Floats) -> Floats:
        return self._shifted(w, -1.0)

    def _shifted(self, w: Floats, sign: float) -> Floats:
        if len(self.centred):
            w = w.copy()
            w[-1] += sign * (w[self.centred] @ self.levels)
        return w

    def inward_gradient(self, gradient: Floats) -> Floats:
        if len(self.centred):
            gradient = gradient.copy()
            gradient[self.centred] -= gradient[-1] * self.levels
        return gradient

    def row_norms(self, block: Block) -> Floats:
        """Squared, with the intercept."""
        if self.uniform and not len(self.centred):
            norms = self.lengths[0] * block.squared_norms()
        else:
            norms = RowNorms(block, self.centred, self.levels).compute(self.lengths)
        return norms + self.lengths[self.n_columns :].sum()


def plain_metric(problem: Problem) -> Metric:
    return Metric(np.ones(problem.size), problem.rows.n_columns, NO_COLUMNS, NO_LEVELS)


@dataclass(frozen=True, eq=False)
class ColumnScales:
    """What one pass shows of the columns."""

    problem: Problem
    lengths: Floats
    squares: Floats
    """Mean squares, after centring."""
    filled: Floats
    """The share of the rows that use each column."""
    centred: Integers
    levels: Floats

    def metric(self, check: Check) -> Metric:
        """Weights that l1 holds at zero at this point get short steps, which lets the others take long ones."""
        penalty, lengths, n_columns = self.problem.penalty, self.lengths, len(self.lengths)
        if penalty.has_l1:
            # Without l2 nothing bounds the curvature of rare columns from below. Half of the way to steps
            # inverse to the Hessian's diagonal took the fewest epochs on a9a and 20news.
            lengths = lengths / np.sqrt(self.filled + 2 / self.problem.rows.n_rows)
            held = ((check.w == 0) & (np.abs(check.measurement.gradient) < FIRMLY * penalty.l1))[:n_columns]
            norms = lengths * self.squares
            moving, resting = norms.sum(where=~held), norms.sum(where=held)
            if HELD_SHARE * moving < resting:
                lengths = np.where(held, max(HELD_SHARE * moving / resting, SHORTEST_HELD), 1) * lengths
        if self.problem.fit_intercept:
            share = max(INTERCEPT_SHARE, 1 / max(self.filled.sum(), 1))
            lengths = np.append(lengths, share * float(lengths @ self.squares) or 1.0)
        return Metric(lengths, n_columns, self.centred, self.levels)


def _worth_centring(means: Floats, squares: Floats, sizes: Floats) -> Integers:
    candidates = np.flatnonzero(means**2 > CENTRABLE * squares)
    removed = means[candidates] ** 2
    if len(candidates) and np.sum(removed / sizes[candidates]) > np.nansum(squares / sizes) / 2:
        return candidates
    return candidates[removed > NEARLY_CONSTANT * squares[candidates]]


def column_scales(problem: Problem, curvature: float) -> ColumnScales:
    """Steps inverse to the mean square of each column's non-zeros, for a loss of about this curvature.

    How often a column occurs is left out: long steps on rare columns would make their rows unstable.
    """
    rows = problem.rows
    sums = rows.reduce(lambda block: ColumnSums(block, NO_COLUMNS, NO_LEVELS).compute())
    filled, means, squares = sums / problem.total_weight
    if not np.isfinite(squares).all():
        raise DataError(TOO_LARGE)
    # A column that is small beside its l2 penalty gains nothing from a longer step.
    held = problem.penalty.l2[: rows.n_columns] * (rows.n_rows / curvature)
    sizes = squares / np.maximum(filled, np.finfo(float).tiny)
    centred = _worth_centring(means, squares, sizes + held) if problem.fit_intercept else NO_COLUMNS
    variances = squares[centred] - means[centred] ** 2
    sizes[centred] = np.where(variances > CONSTANT * squares[centred], variances, sizes[centred])
    squares[centred] = np.maximum(variances, 0)
    sizes += held

    lengths = np.ones(rows.n_columns)
    telling = sizes > np.sqrt(np.finfo(float).tiny)
    if telling.any():
        least, most = sizes.min(where=telling, initial=np.inf), sizes.max()
        lengths[:] = 1 / (most if most <= ALIKE * least else np.maximum(sizes, least))
    return ColumnScales(problem, lengths, squares, filled, centred, means[centred])
