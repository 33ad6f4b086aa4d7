"""The loss's Hessian at one point, known only by its products, and a cheap stand-in that preconditions it."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.data.blocks import Block
from nimsparse.data.kernels import outputs
from nimsparse.data.sources import total
from nimsparse.errors import TOO_LARGE, DataError
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.problem import Measurement, Problem, weighted_curvatures
from nimsparse.objective.row_terms import column_sizes
from nimsparse.subproblem.line_search import search_by_margins, search_by_passes

# Centring a constant column leaves only rounding, of about this share of its diagonal.
MIN_SPREAD = 1e-12
# In the diagonal every row has at least this share of the mean curvature. A column whose rows are all flat
# would otherwise get no damping, and an endless step.
MIN_CURVATURE = 1e-2


@dataclass(frozen=True)
class ColumnMoments:
    """The Hessian's diagonal once every column is centred. Centring parts the columns from the intercept."""

    diagonal: Floats
    means: Floats | None
    """The level of each column, and 0 in the intercept's place; None without an intercept."""

    @classmethod
    def from_moments(cls, squares: Floats, sums: Floats | None) -> "ColumnMoments":
        """From the diagonal of X' diag(factors) X and, with an intercept, its last row."""
        if not np.isfinite(squares).all():
            raise DataError(TOO_LARGE)
        if sums is None or not sums[-1] > 0:
            return cls(squares, None)
        means = sums / sums[-1]
        means[-1] = 0
        return cls(np.maximum(squares - means * sums, MIN_SPREAD * squares), means)

    def centred(self, gradient: Floats) -> Floats:
        """The gradient in the weights of the centred columns."""
        if self.means is None:
            return gradient
        by_output = gradient.reshape(-1, len(self.means))
        return (by_output - by_output[:, -1:] * self.means).ravel()

    def uncentre(self, step: Floats) -> Floats:
        """Turn a step in the weights of the centred columns into one in the real weights, in place."""
        if self.means is not None:
            by_output = step.reshape(-1, len(self.means))
            by_output[:, -1] -= by_output @ self.means
        return step

    def product(self, step: Floats) -> Floats:
        """With the matrix that is this diagonal on the centred columns."""
        if self.means is None:
            return self.diagonal * step
        centred = step.reshape(-1, len(self.means)).copy()
        centred[:, -1] += centred @ self.means
        return self.uncentred_gradient(self.diagonal * centred.ravel())

    def uncentred_gradient(self, gradient: Floats) -> Floats:
        """The inverse of `centred`."""
        if self.means is None:
            return gradient
        by_output = gradient.reshape(-1, len(self.means))
        return (by_output + by_output[:, -1:] * self.means).ravel()


def _floored(factors: Floats, block: Block) -> Floats:
    """Rows' shares of the curvature, as the diagonal counts them."""
    weight = block.n_rows if block.sample_weight is None else float(block.sample_weight.sum()) or 1.0
    return np.maximum(factors, MIN_CURVATURE * factors.sum() * block.row_weights(weight))


def _moments(factors: Floats, size: int, block: Block) -> Floats:
    factors = _floored(factors, block)
    moments = [block.column_sizes(factors, size, squared=True)]
    if size > block.n_columns:
        moments.append(block.transposed(factors, size))
    return np.array(moments)


def _curved_moments(loss: Loss, w: Floats, total_weight: float, block: Block) -> Floats:
    return total(
        _moments(weighted_curvatures(loss, w, total_weight, piece), len(w), piece) for piece in block.pieces()
    )


def _plain_moments(size: int, total_weight: float, block: Block) -> Floats:
    return total(_moments(piece.row_weights(total_weight), size, piece) for piece in block.pieces())


def _scales(moments: Floats) -> ColumnMoments:
    return ColumnMoments.from_moments(moments[0], moments[1] if len(moments) > 1 else None)


class Hessian:
    """At a point that line searches move. It reaches the rows only through `reduce`, so it serves every source."""

    def __init__(self, problem: Problem, w: Floats) -> None:
        self.problem, self.w = problem, w

    def product(self, vector: Floats) -> Floats:
        return self.problem.hessian_product(self.w, vector)

    def diagonal(self) -> Floats:
        return self.problem.hessian_diagonal(self.w)

    def scales(self) -> ColumnMoments:
        problem = self.problem
        if problem.n_outputs == 1:
            problem.count_passes()
            return _scales(self._moments())
        # Several outputs all use the columns' plain means, and the share of each square that those leave.
        squares, plain = self._plain
        diagonal = ColumnMoments.from_moments(self.diagonal(), None).diagonal
        curvatures = diagonal.reshape(problem.n_outputs, -1) / np.where(squares > 0, squares, 1.0)
        levels = curvatures.mean(axis=1, keepdims=True)
        least = MIN_CURVATURE * np.maximum(levels, MIN_CURVATURE * levels.mean())
        return ColumnMoments((np.maximum(curvatures, least) * plain.diagonal).ravel(), plain.means)

    def _moments(self) -> Floats:
        problem = self.problem
        return problem.rows.reduce(partial(_curved_moments, problem.loss, self.w, problem.total_weight))

    @cached_property
    def _plain(self) -> tuple[Floats, ColumnMoments]:
        """The columns' mean squares and scales with no curvature in them."""
        problem = self.problem
        task = partial(_plain_moments, problem.size // problem.n_outputs, problem.total_weight)
        moments = problem.rows.reduce(task)
        return moments[0], _scales(moments)

    def advance(self, check: Check, w_newton: Floats) -> tuple[Measurement, float]:
        """Move from the checked point towards `w_newton`; return the loss there and the step's length."""
        self.w, measurement, length = search_by_passes(self.problem, check.w, check.measurement, w_newton)
        return measurement, length


class CachedHessian(Hessian):
    """Keeps each row's margins and curvature, which spares a third of a product and every trial's pass."""

    def __init__(self, problem: Problem, w: Floats) -> None:
        super().__init__(problem, w)
        self.loss = LossByMargins(problem)
        self.point = self.loss.at(w)

    def product(self, vector: Floats) -> Floats:
        block, point = self.loss.block, self.point
        self.problem.count_passes()
        if point.coupling is None:
            return block.gram_product(point.own[0], vector)
        vectors = vector.reshape(len(point.coupling), -1)
        return outputs.softmax_product(block, self.loss.row_weights, point.coupling, vectors).ravel()

    def diagonal(self) -> Floats:
        self.problem.count_passes()
        return column_sizes(self.loss.block, self.point.diagonal, len(self.w) // self.problem.n_outputs, True)

    def fullness(self) -> Floats:
        """About the fraction of the rows that use each column, whatever its scale."""
        block, size = self.loss.block, self.loss.block.n_columns
        self.problem.count_passes(2)
        sizes, squares = (
            block.column_sizes(self.loss.row_weights, size, squared=flag) for flag in (False, True)
        )
        return np.divide(sizes**2, squares, out=np.zeros(size), where=squares > 0)

    def _moments(self) -> Floats:
        return _moments(self.point.own[0], self.problem.size, self.loss.block)

    def advance(self, check: Check, w_newton: Floats) -> tuple[Measurement, float]:
        penalty, gradient = self.problem.penalty, check.measurement.gradient
        self.w, self.point, length = search_by_margins(
            self.point, penalty, check.w, gradient, w_newton, self.loss.products
        )
        return self.point.measurement(), length


def hessian_at(problem: Problem, w: Floats) -> Hessian:
    return (CachedHessian if problem.rows.in_memory else Hessian)(problem, w)
