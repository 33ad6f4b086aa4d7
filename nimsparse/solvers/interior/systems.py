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


def _factor(matrix: Floats, diagonal: Floats) -> Floats:
    factor, damping = np.empty(matrix.shape), FIRST_DAMPING
    for _ in range(DAMPING_ATTEMPTS if np.isfinite(matrix.trace()) else 0):
        if _cholesky.factorise(matrix, diagonal + damping * matrix.diagonal() + MIN_DAMPING, factor):
            return factor
        damping *= DAMPING_GROWTH
    raise NotDefinite


def _solved(factor: Floats, sides: Floats) -> Floats:
    return lapack.dpotrs(factor.T, sides, lower=True)[0]


class NewtonSystem(ABC):
    def __init__(self, block: Block, n_outputs: int, size: int) -> None:
        """`size` is the number of weights for each output."""
        self.block, self.n_outputs, self.size = block, n_outputs, size

    def factorise(self, own: Floats, diagonal: Floats) -> None:
        self.own, self.diagonal = own, diagonal

    def margins(self, weights: Floats) -> Floats:
        return products(self.block, weights.reshape(self.n_outputs, -1))

    def image(self, duals: Floats) -> Floats:
        return transposed(self.block, duals, self.size)

    def curve(self, moves: Floats) -> Floats:
        if self.n_outputs == 1:
            return self.own * moves
        return self.own * (moves - (self.own * moves).sum(axis=0) / self.own.sum(axis=0))

    @abstractmethod
    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]: ...

    def solve(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        """The steps in the weights and in the dual values, after one round of iterative refinement."""
        weights, duals = self._solve_once(row_residual, weight_residual)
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
        if not block.is_dense:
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
        n_rows, self.free = self.block.n_rows, np.flatnonzero(diagonal == 0)
        self.reach = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        self.roots, self.factors, coupling = (
            np.sqrt(own),
            [],
            np.zeros((n_rows, n_rows) if len(own) > 1 else 0),
        )
        for roots, reach in zip(self.roots, self.reach.reshape(len(own), -1), strict=True):
            matrix = self._kernel(reach) * roots
            matrix *= roots[:, None]
            self.factors.append(_factor(matrix, np.ones(n_rows)))
            if len(own) > 1:
                inverse = lapack.dpotri(self.factors[-1].T, lower=True)[0].T
                coupling += np.triu(inverse) * roots * roots[:, None]
        self.coupling = _factor(coupling, np.zeros(n_rows)) if len(own) > 1 else None
        if len(self.free):
            outputs, columns = np.divmod(self.free, self.size)
            values = self.columns.X[columns]
            self.free_columns = np.zeros((len(own), n_rows, len(self.free)))
            self.free_columns[outputs, :, np.arange(len(outputs))] = (
                values if self.block.is_dense else values.toarray()
            )
            self.free_duals = self._duals_for(self.free_columns * self.roots[:, :, None])
            schur = np.tensordot(self.free_columns, self.free_duals, ([0, 1], [0, 1]))
            self.free_factor = _factor(schur, 1e4 * FIRST_DAMPING * np.abs(schur.diagonal()))

    def _duals_for(self, scaled: Floats) -> Floats:
        """(C^-1 + X P^-1 X')^-1 t for (outputs, rows, vectors) margins t, given as sqrt(own) t."""

        def uncoupled(sides: Floats) -> Floats:
            parts = zip(self.factors, sides, strict=True)
            return self.roots[:, :, None] * np.array([_solved(factor, side) for factor, side in parts])

        duals = uncoupled(scaled)
        if self.coupling is not None:
            duals -= uncoupled(self.roots[:, :, None] * _solved(self.coupling, duals.sum(axis=0)))
        return duals

    def _solve_once(self, row_residual: Floats, weight_residual: Floats) -> tuple[Floats, Floats]:
        scaled = row_residual / self.roots - self.roots * self.margins(self.reach * weight_residual)
        duals, free_steps = self._duals_for(scaled[:, :, None])[:, :, 0], np.zeros(0)
        if len(self.free):
            imbalance = weight_residual[self.free] + np.tensordot(duals, self.free_columns)
            free_steps = _solved(self.free_factor, -imbalance)
            duals = duals + self.free_duals @ free_steps
        weights = -self.reach * (weight_residual + self.image(duals))
        weights[self.free] = free_steps
        return weights, duals
