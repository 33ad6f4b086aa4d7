"""Newton's equations for a loss plus a diagonal, solved exactly among the weights or among the rows.

With curvatures C and the diagonal P, they ask for steps in the weights and in the rows' dual values such that

    duals = row_residual + C X weights,        P weights + X' duals = -weight_residual.

Row vectors are (outputs, rows). For a softmax, a row's C is diag(own) - own own' / sum(own).
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import Block
from nimsparse.objective.multinomial import add_hessian
from nimsparse.objective.row_terms import products, transposed
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.base import DAMPING_ATTEMPTS, DAMPING_GROWTH, MIN_DAMPING, NotDefinite

# Relative to the diagonal. It is far below the usual damping, since refinement could not undo more.
FIRST_DAMPING = 1e-16
# A softmax ignores a shift of all its intercepts, and their matrix is a difference of larger ones.
FREE_DAMPING = 1e-11


def _factor(matrix: Floats, diagonal: Floats) -> Floats:
    factor, damping = np.empty(matrix.shape), FIRST_DAMPING
    for _ in range(DAMPING_ATTEMPTS if np.isfinite(matrix.trace()) else 0):
        if _cholesky.factorise(matrix, diagonal + damping * matrix.diagonal() + MIN_DAMPING, factor):
            return factor
        damping *= DAMPING_GROWTH
    raise NotDefinite


def _solved(factor: Floats, sides: Floats) -> Floats:
    if sides.ndim == 2:
        return lapack.dpotrs(factor.T, sides, lower=True)[0]
    _cholesky.solve(factor, solution := sides.copy())
    return solution


class NewtonSystem(ABC):
    def __init__(self, block: Block, n_outputs: int, size: int) -> None:
        """`size` is the number of weights for each output."""
        self.block, self.n_outputs, self.size = block, n_outputs, size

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
        if not refined:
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
        self.factor = _factor(hessian, diagonal)

    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        weights = _solved(self.factor, -weight_residual - self.image(row_residual))
        return weights, row_residual + self.curve(self.margins(weights))


class AmongRows(NewtonSystem):
    """One matrix of rows by rows for each output. Softmax classes are coupled through one more.

    That is the Woodbury identity, as in Rasmussen and Williams's Laplace approximation (2006, section 3.5).
    """

    def __init__(self, block: Block, n_outputs: int, size: int) -> None:
        super().__init__(block, n_outputs, size)
        ones = np.ones((size - block.n_columns, block.n_rows))
        by_columns = (
            np.vstack([block.X.T, ones]) if block.is_dense else sparse.vstack([block.X.T, ones], "csr")
        )
        if not isinstance(by_columns, np.ndarray):
            by_columns.sort_indices()
        self.columns = Block(by_columns, np.zeros(size))
        self._last_kernel = np.zeros(0), np.zeros(0)

    def _kernel(self, reach: Floats) -> Floats:
        """X diag(reach) X'. Under l2 alone it is the same for every output and step."""
        if not np.array_equal(reach, self._last_kernel[0]):
            self._last_kernel = reach, self.columns.gram(reach, self.block.n_rows)
        return self._last_kernel[1]

    def factorise(self, own: Floats, diagonal: Floats) -> None:
        super().factorise(own, diagonal)
        n_rows, coupled, self.free = self.block.n_rows, len(own) > 1, np.flatnonzero(diagonal == 0)
        self.reach = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        self.roots, self.factors, coupling = np.sqrt(own), [], np.zeros((n_rows, n_rows) if coupled else 0)
        for roots, reach in zip(self.roots, self.reach.reshape(len(own), -1), strict=True):
            scaling = np.outer(roots, roots)
            self.factors.append(_factor(self._kernel(reach) * scaling, np.ones(n_rows)))
            if coupled:
                # Only the upper triangle is ever read.
                scaling *= lapack.dpotri(self.factors[-1].T, lower=True)[0].T
                coupling += scaling
        self.coupling = _factor(coupling, np.zeros(n_rows)) if coupled else None
        if len(self.free):
            self._factorise_free()

    def _factorise_free(self) -> None:
        """Weights with no curvature of their own, such as intercepts, go by a Schur complement."""
        self.free_outputs, columns = np.divmod(self.free, self.size)
        values = self.columns.X[columns]
        self.free_columns = values if self.block.is_dense else values.toarray()
        duals = np.empty(self.free_columns.shape)
        for output in np.unique(self.free_outputs):
            own, roots = self.free_outputs == output, self.roots[output]
            duals[own] = roots * _solved(self.factors[output], (roots * self.free_columns[own]).T).T
        schur = (self.free_outputs[:, None] == self.free_outputs) * (self.free_columns @ duals.T)
        rounding = FREE_DAMPING * schur.diagonal()
        if self.coupling is not None:
            schur -= duals @ _solved(self.coupling, duals.T)
        self.free_factor = _factor(schur, rounding)

    def _uncoupled(self, scaled: Floats) -> Floats:
        return self.roots * [_solved(factor, side) for factor, side in zip(self.factors, scaled, strict=True)]

    def _duals_for(self, scaled: Floats) -> Floats:
        """(C^-1 + X P^-1 X')^-1 t for margins t, given as sqrt(own) t."""
        duals = self._uncoupled(scaled)
        if self.coupling is not None:
            duals -= self._uncoupled(self.roots * _solved(self.coupling, duals.sum(axis=0)))
        return duals

    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        scaled = row_residual / self.roots - self.roots * self.margins(self.reach * weight_residual)
        duals, free_steps = self._duals_for(scaled), np.zeros(0)
        if len(self.free):
            imbalance = weight_residual[self.free] + (duals[self.free_outputs] * self.free_columns).sum(
                axis=1
            )
            free_steps, moves = _solved(self.free_factor, -imbalance), np.zeros(duals.shape)
            np.add.at(moves, self.free_outputs, free_steps[:, None] * self.free_columns)
            duals += self._duals_for(self.roots * moves)
        weights = -self.reach * (weight_residual + self.image(duals))
        weights[self.free] = free_steps
        return weights, duals
