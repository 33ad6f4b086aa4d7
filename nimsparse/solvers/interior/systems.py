"""Newton's equations for a loss plus a diagonal, solved exactly among the weights or among the rows.

With curvatures C and the diagonal P, they ask for steps in the weights and in the rows' dual values such that

    duals = row_residual + C X weights,        P weights + X' duals = -weight_residual.

Row vectors are (outputs, rows). For a softmax, a row's C is diag(own) - own own' / sum(own).
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.data.blocks import Block
from nimsparse.objective.multinomial import add_hessian
from nimsparse.objective.row_terms import column_sizes, products, transposed
from nimsparse.solvers.interior import _submatrix
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.base import DAMPING_ATTEMPTS, DAMPING_GROWTH, MIN_DAMPING, NotDefinite

# Relative to the diagonal. It is far below the usual damping, since refinement could not undo more.
FIRST_DAMPING = 1e-16
# A softmax ignores a shift of all its intercepts, and their matrix is a difference of larger ones.
FREE_DAMPING = 1e-11
# The rows that leave a class's matrix change the equations by at most this fraction, all together. On 300 softmax
# problems, a tenth of it and ten times it take the same steps as leaving none out.
NEGLIGIBLE = 1e-2
# Without l2, a weight's diagonal counts as at least this fraction of its column's curvature. With less, a few columns
# drown the others in the rounding of X P^-1 X'. From 1e-12 on, Poisson fits with a weak l1 stall.
LEAST_DIAGONAL = 1e-15
# Up to this condition number a solve keeps half its digits, and refining it would only double its passes.
WELL_CONDITIONED = 1e8


def damped_factor(matrix: Floats, diagonal: Floats) -> Floats:
    factor, damping = np.empty(matrix.shape), FIRST_DAMPING
    for _ in range(DAMPING_ATTEMPTS if np.isfinite(matrix.trace()) else 0):
        if _cholesky.factorise(matrix, diagonal + damping * matrix.diagonal() + MIN_DAMPING, factor):
            return factor
        damping *= DAMPING_GROWTH
    raise NotDefinite


def solved(factor: Floats, sides: Floats) -> Floats:
    if sides.ndim == 2:
        return lapack.dpotrs(factor.T, sides, lower=True)[0]
    _cholesky.solve(factor, solution := sides.copy())
    return solution


def as_columns(block: Block) -> Block:
    """A block whose rows are these columns."""
    return Block(block.X.T if block.is_dense else block.X.T.tocsr(), np.zeros(block.n_columns))


class NewtonSystem(ABC):
    accurate = False
    """Whether the last factors are known to need no iterative refinement."""

    def __init__(self, block: Block, n_outputs: int, size: int, has_l2: bool = True) -> None:
        """`size` is the number of weights for each output. Without l2, only the barrier makes P, which can vanish."""
        self.block, self.n_outputs, self.size, self.has_l2 = block, n_outputs, size, has_l2

    def factorise(self, own: Floats, diagonal: Floats) -> None:
        self.own, self.diagonal = own, diagonal
        if self.n_outputs > 1:
            self._likeliest = own.argmax(axis=0), np.arange(own.shape[1])

    def balanced(self, duals: Floats) -> Floats:
        """A row's softmax duals sum to 0. In place, the likeliest class takes the rounding, which is mostly its own."""
        if self.n_outputs > 1:
            duals[self._likeliest] -= duals.sum(axis=0)
        return duals

    def margins(self, weights: Floats) -> Floats:
        return products(self.block, weights.reshape(self.n_outputs, -1))

    def image(self, duals: Floats) -> Floats:
        return transposed(self.block, duals, self.size)

    def curve(self, moves: Floats) -> Floats:
        if self.n_outputs == 1:
            return self.own * moves
        # Measured from the likeliest class, the moves have no common part to cancel.
        moves = moves - moves[self._likeliest]
        return self.own * (moves - (self.own * moves).sum(axis=0) / self.own.sum(axis=0))

    @abstractmethod
    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]: ...

    def solve(self, row_residual: Floats, weight_residual: Floats, refined: bool) -> tuple[Floats, Floats]:
        """The steps in the weights and in the dual values; if `refined`, after a round of iterative refinement."""
        weights, duals = self._solve_once(row_residual, weight_residual)
        if not refined or self.accurate:
            return weights, duals
        more_weights, more_duals = self._solve_once(
            row_residual + self.curve(self.margins(weights)) - duals,
            weight_residual + self.diagonal * weights + self.image(duals),
        )
        return weights + more_weights, duals + more_duals


class AmongWeights(NewtonSystem):
    def factorise(self, own: Floats, diagonal: Floats) -> None:
        super().factorise(own, diagonal)
        if self.n_outputs == 1:
            hessian = self.block.gram(own[0], self.size)
        else:
            hessian, totals = np.zeros((len(diagonal), len(diagonal))), own.sum(axis=0)
            add_hessian(self.block, totals, own / totals, None, hessian)
        self.factor = damped_factor(hessian, diagonal)

    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        weights = solved(self.factor, -weight_residual - self.image(row_residual))
        return weights, row_residual + self.curve(self.margins(weights))


class AmongRows(NewtonSystem):
    """One matrix of rows by rows for each output. Softmax classes are coupled through one more.

    That is the Woodbury identity, as in Rasmussen and Williams's Laplace approximation (2006, section 3.5).
    """

    def __init__(self, block: Block, n_outputs: int, size: int, has_l2: bool = True) -> None:
        super().__init__(block, n_outputs, size, has_l2)
        self.columns = as_columns(block)
        self._last_kernel = np.zeros(0), np.zeros(0)

    def _scaled_kernel(self, reach: Floats, rows: Integers, roots: Floats) -> Floats:
        """X diag(reach) X' for these rows, times `roots` on both sides."""
        if not np.array_equal(reach, self._last_kernel[0]):
            # Under l2 alone the whole kernel serves every output and step.
            if len(rows) < self.block.n_rows and not self._alike:
                kernel = Block(self.columns.X[:, rows], self.columns.y).gram(reach, len(rows))
                return _submatrix.gather(kernel, np.arange(len(rows)), roots)
            self._last_kernel = reach, self.columns.gram(reach, self.block.n_rows)
        return _submatrix.gather(self._last_kernel[1], rows, roots)

    def _negligible(self, reaches: Floats, curvatures: Floats) -> Mask:
        """The classes so unlikely for a row that their curvature vanishes beside the penalty's and the intercept's.

        Under a weak penalty most are. Iterative refinement makes up for leaving them out.
        """
        if self.n_outputs == 1 or (self.free % self.size < self.block.n_columns).any():
            return np.zeros(self.own.shape, bool)
        sizes = self.columns.column_sizes(reaches.max(axis=0), self.block.n_rows, squared=True)
        intercepts = np.maximum(curvatures.mean(axis=1, keepdims=True), MIN_DAMPING)
        effects = self.own * (sizes + sizes.mean() + 1 / intercepts)
        effects[self._likeliest] = np.inf
        ranked = np.sort(effects)
        least_kept = np.where(ranked.cumsum(axis=1) > NEGLIGIBLE, ranked, np.inf).min(axis=1, keepdims=True)
        return effects < least_kept

    def factorise(self, own: Floats, diagonal: Floats) -> None:
        super().factorise(own, diagonal)
        n_rows, coupled, self.free = self.block.n_rows, len(own) > 1, np.flatnonzero(diagonal == 0)
        curvatures = own * (1 - own / own.sum(axis=0)) if coupled else own
        least = (
            0
            if self.has_l2
            else LEAST_DIAGONAL * column_sizes(self.block, curvatures, self.size, squared=True)
        )
        self.reach = np.divide(
            1, np.maximum(diagonal, least), out=np.zeros(len(diagonal)), where=diagonal > 0
        )
        # An intercept is free, so it has no part in the kernel.
        reaches = self.reach.reshape(len(own), -1)[:, : self.block.n_columns]
        self.left_out, self._alike = self._negligible(reaches, curvatures), (reaches == reaches[0]).all()
        self.kept = [np.flatnonzero(~left_out) for left_out in self.left_out]
        self.roots, self.factors, coupling = np.sqrt(own), [], np.zeros((n_rows, n_rows) if coupled else 0)
        for roots, reach, rows in zip(self.roots, reaches, self.kept, strict=True):
            kernel = self._scaled_kernel(reach, rows, roots[rows])
            self.accurate = bool(
                not coupled and len(self.free) <= 1 and self.has_l2 and kernel.trace() <= WELL_CONDITIONED
            )
            self.factors.append(damped_factor(kernel, np.ones(len(rows))))
            if coupled:
                inverse = lapack.dpotri(self.factors[-1].T, lower=True)[0].T
                _submatrix.scatter(coupling, rows, roots[rows], inverse)
        self.coupling = damped_factor(coupling, np.zeros(n_rows)) if coupled else None
        if len(self.free):
            self._factorise_free()

    def _factorise_free(self) -> None:
        """Weights with no curvature of their own, such as intercepts, go by a Schur complement."""
        self.free_outputs, columns = np.divmod(self.free, self.size)
        stored, self.free_columns = columns < self.block.n_columns, np.ones((len(columns), self.block.n_rows))
        if stored.any():
            values = self.columns.X[columns[stored]]
            self.free_columns[stored] = values if self.block.is_dense else values.toarray()
        self.free_duals = duals = np.zeros(self.free_columns.shape)
        """What `_uncoupled` gives for a unit step in each."""
        for output in np.unique(self.free_outputs):
            rows = self.kept[output]
            own, roots = np.ix_(np.flatnonzero(self.free_outputs == output), rows), self.roots[output, rows]
            duals[own] = roots * solved(self.factors[output], (roots * self.free_columns[own]).T).T
        schur = (self.free_outputs[:, None] == self.free_outputs) * (self.free_columns @ duals.T)
        rounding = FREE_DAMPING * schur.diagonal()
        if self.coupling is not None:
            schur -= duals @ solved(self.coupling, duals.T)
        self.free_factor = damped_factor(schur, rounding)

    def _uncoupled(self, scaled: Floats) -> Floats:
        """(diag(own)^-1 + X P^-1 X')^-1 t for each output's margins t, given as sqrt(own) t."""
        solutions = np.zeros(scaled.shape)
        for solution, factor, side, rows in zip(solutions, self.factors, scaled, self.kept, strict=True):
            solution[rows] = solved(factor, side[rows])
        return self.roots * solutions

    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        if not self.left_out.any():
            return self._solve_kept(row_residual, weight_residual)
        # Without curvature, a dual value's step is its residual.
        known = self.balanced(row_residual * self.left_out)
        weights, duals = self._solve_kept(row_residual - known, weight_residual + self.image(known))
        return weights, duals + known

    def _solve_kept(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        scaled = row_residual / self.roots - self.roots * self.margins(self.reach * weight_residual)
        duals, free_steps = self._uncoupled(scaled), np.zeros(0)
        if len(self.free):
            images = np.einsum("ij,ij->i", duals[self.free_outputs], self.free_columns)
            if self.coupling is not None:
                images -= self.free_duals @ solved(self.coupling, duals.sum(axis=0))
            free_steps = solved(self.free_factor, -weight_residual[self.free] - images)
            duals += (free_steps * (self.free_outputs == np.arange(len(duals))[:, None])) @ self.free_duals
        if self.coupling is not None:
            duals -= self._uncoupled(self.roots * solved(self.coupling, duals.sum(axis=0)))
        weights = -self.reach * (weight_residual + self.image(duals))
        weights[self.free] = free_steps
        return weights, duals
