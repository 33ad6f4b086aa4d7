"""A diagonal preconditioner with implicit centring. It changes the steps, not the problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.stopping import Check
from nimsparse.data.blocks import Block
from nimsparse.errors import TOO_LARGE, DataError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.first_order._sweep import ColumnSums, RowNorms

# Columns whose mean squares are within this ratio share one step size, which allows the cheaper `ScaledWeights`
# kernel. One step size for all columns, whatever their scale, costs 48% more passes.
UNIFORM_RATIO = 16.0
# Thresholds on a column's squared mean over its mean square. Above the first it is over half full, so centring
# keeps rows sparse; not centring costs 12% more passes. Above the second it is nearly parallel to the intercept,
# and SIG-M can fail to converge unless it is centred.
CENTRABLE, NEARLY_CONSTANT = 0.5, 0.96
# A variance below this fraction of the mean square is rounding error.
CONSTANT = 1e-13
# The intercept counts as one more non-zero of a row, but as at least this fraction of its squared norm.
# Without this floor, l1 fits take 17% more passes.
INTERCEPT_FRACTION = 0.1
# A zero weight is inactive if its gradient is below INACTIVE_GRADIENT * l1. Inactive weights' steps are shortened,
# to no less than MIN_INACTIVE_STEP of their length, until they add only INACTIVE_NORM to a row's squared norm.
# Without this, l1 fits take 41% more passes.
INACTIVE_GRADIENT, INACTIVE_NORM, MIN_INACTIVE_STEP = 0.8, 0.2, 1e-3
NO_COLUMNS, NO_LEVELS = np.zeros(0, np.int64), np.zeros(0)


@dataclass(frozen=True, eq=False)
class Metric:
    """Kernels see the columns `centred` less their `levels`, and an intercept that makes up for it."""

    # Each weight's step, up to a common factor.
    lengths: Floats
    n_columns: int
    centred: Integers
    levels: Floats

    @cached_property
    def uniform(self) -> bool:
        return not np.ptp(self.lengths[: self.n_columns])

    def inward(self, w: Floats) -> Floats:
        """The weights for the centred columns; `outward` is the inverse."""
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
        """The rows' squared norms in this metric, with the intercept."""
        if self.uniform and not len(self.centred):
            norms = self.lengths[0] * block.squared_norms()
        else:
            norms = RowNorms(block, self.centred, self.levels).compute(self.lengths)
        return norms + self.lengths[self.n_columns :].sum()


def plain_metric(problem: Problem) -> Metric:
    return Metric(np.ones(problem.size), problem.rows.n_columns, NO_COLUMNS, NO_LEVELS)


@dataclass(frozen=True, eq=False)
class ColumnScales:
    """The columns' moments, and the relative step sizes that follow from them."""

    problem: Problem
    lengths: Floats
    # Mean squares, after centring.
    squares: Floats
    # The fraction of the rows that use each column.
    filled: Floats
    centred: Integers
    levels: Floats

    def metric(self, check: Check) -> Metric:
        """The preconditioner at this point. Short steps for inactive weights allow longer ones for the rest."""
        penalty, lengths, n_columns = self.problem.penalty, self.lengths, len(self.lengths)
        if penalty.has_l1:
            # Without l2, rare columns have little curvature. Go halfway, geometrically, to a Jacobi
            # preconditioner; l1 fits take 18% more passes otherwise.
            lengths = lengths / np.sqrt(self.filled + 2 / self.problem.rows.n_rows)
            small = np.abs(check.measurement.gradient) < INACTIVE_GRADIENT * penalty.l1
            inactive, norms = ((check.w == 0) & small)[:n_columns], lengths * self.squares
            allowed, actual = INACTIVE_NORM * norms.sum(where=~inactive), norms.sum(where=inactive)
            if allowed < actual:
                lengths = np.where(inactive, max(allowed / actual, MIN_INACTIVE_STEP), 1) * lengths
        if self.problem.fit_intercept:
            fraction = max(INTERCEPT_FRACTION, 1 / max(self.filled.sum(), 1))
            lengths = np.append(lengths, fraction * float(lengths @ self.squares) or 1.0)
        return Metric(lengths, n_columns, self.centred, self.levels)


def _worth_centring(means: Floats, squares: Floats, sizes: Floats) -> Integers:
    """All centrable columns if that halves the rows' squared norms, else only the nearly constant ones."""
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
    # A column that is small beside its l2 penalty gains nothing from a longer step. Counting l2 saves no passes,
    # but keeps ijcnn1, sms_spam and 20news on one step size, and so on the cheaper kernel.
    ridge = problem.penalty.l2[: rows.n_columns] * (rows.n_rows / curvature)
    sizes = squares / np.maximum(filled, np.finfo(float).tiny)
    centred = _worth_centring(means, squares, sizes + ridge) if problem.fit_intercept else NO_COLUMNS
    variances = squares[centred] - means[centred] ** 2
    sizes[centred] = np.where(variances > CONSTANT * squares[centred], variances, sizes[centred])
    squares[centred] = np.maximum(variances, 0)
    sizes += ridge

    lengths = np.ones(rows.n_columns)
    nonzero = sizes > np.sqrt(np.finfo(float).tiny)
    if nonzero.any():
        least, most = sizes.min(where=nonzero, initial=np.inf), sizes.max()
        lengths[:] = 1 / (most if most <= UNIFORM_RATIO * least else np.maximum(sizes, least))
    return ColumnScales(problem, lengths, squares, filled, centred, means[centred])
