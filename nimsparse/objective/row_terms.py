"""The loss of a block of rows at one point, and the sums over those rows that solvers and proofs need."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Floats, Integers, Mask
from nimsparse.data.blocks import Block, ExtendedBlock
from nimsparse.data.kernels import outputs
from nimsparse.data.sources import total
from nimsparse.objective.losses.base import Loss

# A Newton step that changes a row's slope by more than this share is outrunning the row's quadratic model.
ESCAPING = 0.5
# Margins along many directions at once are formed this many numbers at a time.
CHUNK_MARGINS = 1 << 18


def _together(block: Block, n_outputs: int) -> bool:
    return n_outputs > 1 and block.n_entries > 0 and not isinstance(block, ExtendedBlock)


def products(block: Block, vectors: Floats) -> Floats:
    if _together(block, len(vectors)):
        return outputs.products(block, vectors)
    return (
        block.product(vectors[0])[None] if len(vectors) == 1 else np.array(list(map(block.product, vectors)))
    )


def transposed(block: Block, factors: Floats, size: int) -> Floats:
    if _together(block, len(factors)):
        return outputs.transposed(block, factors, size, 0).ravel()
    parts = [block.transposed(row, size) for row in factors]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def column_sizes(block: Block, factors: Floats, size: int, squared: bool) -> Floats:
    if _together(block, len(factors)):
        return outputs.transposed(block, factors, size, 1 + squared).ravel()
    return np.concatenate([block.column_sizes(row, size, squared=squared) for row in factors])


def _margins_along(block: Block, vectors: Floats) -> Iterator[tuple[slice, Block, Floats]]:
    """Chunks of rows, with their (outputs, rows, directions) margins for (outputs, weights, directions)."""
    width = block.n_columns
    for piece in block.pieces(1 + CHUNK_MARGINS // (len(vectors) * vectors.shape[2])):
        rows = slice(start := piece.first_row - block.first_row, start + piece.n_rows)
        yield rows, piece, np.array([piece.X @ part[:width] + part[width:].sum(axis=0) for part in vectors])


class RowTerms(ABC):
    """Arrays are (outputs, rows), and `size` is the number of weights for each output."""

    block: Block
    size: int
    row_weights: Floats
    margins: Floats
    loss_value: Floats
    slopes: Floats

    @abstractmethod
    def curve(self, moves: Floats, rows: slice = slice(None)) -> Floats:
        """Each row's Hessian times its moves, which may have a further leading axis."""

    @abstractmethod
    def curvatures(self) -> Floats:
        """The diagonals of those Hessians."""

    @abstractmethod
    def gram(self, block: Block, size: int) -> Floats:
        """The Hessian in the weights of a block that holds some columns of these rows."""

    @abstractmethod
    def feasible(self, duals: Floats) -> tuple[Floats, float]:
        """Dual values moved into the conjugate's domain, and the rows' share of the gap there."""

    @abstractmethod
    def can_escape(self) -> Mask:
        """The margins whose loss only falls as they run off to one side."""

    @abstractmethod
    def without(self, dropped: Mask) -> Self:
        """The limit as the `dropped` margins run off."""

    @abstractmethod
    def smaller_than(self, loss: float) -> Mask:
        """The margins that add less than this to their row's loss."""

    def felt(self, moves: Floats, rows: slice) -> Floats:
        """(outputs, rows, directions) moves, less any part that the loss ignores."""
        return moves

    def measure(self) -> tuple[float, Floats, Floats]:
        gradient = transposed(self.block, self.slopes * self.row_weights, self.size)
        return float(self.row_weights @ self.loss_value), gradient, np.abs(self.slopes) @ self.row_weights

    def moves(self, step: Floats) -> Floats:
        vectors = step.reshape(-1, self.size)
        if vectors[:, : self.block.n_columns].any():
            return products(self.block, vectors)
        return np.broadcast_to(vectors[:, self.block.n_columns :].sum(axis=1)[:, None], self.slopes.shape)

    def _narrowed(self, subset: Integers) -> tuple[Block, int, Integers]:
        """The block on the columns of these weights, its weights for each output, and their new places."""
        block, within = self.block, np.unique(subset % self.size)
        columns = within[within < block.n_columns]
        if len(columns) < block.n_columns:
            block = block.with_columns(columns)
        places = subset // self.size * len(within) + np.searchsorted(within, subset % self.size)
        return block, len(within), places

    def hessian(self, subset: Integers | None = None) -> Floats:
        if subset is None:
            return self.gram(self.block, self.size)
        return self._hessian_at(*self._narrowed(subset))

    def _hessian_at(self, block: Block, size: int, places: Integers) -> Floats:
        hessian = self.gram(block, size)
        return hessian if len(places) == len(hessian) else hessian[np.ix_(places, places)]

    def hessian_along(self, subset: Integers, directions: Floats) -> tuple[Floats, Floats]:
        """H V and V'H V for the columns V of `directions`, from the margins X V and not from H."""
        block, size, places = self._narrowed(subset)
        n_outputs, count, width = len(self.slopes), directions.shape[1], block.n_columns
        vectors = np.zeros((n_outputs, size, count))
        vectors.reshape(-1, count)[places] = directions
        image, gram = np.zeros_like(vectors), np.zeros((count, count))
        for rows, piece, moves in _margins_along(block, vectors):
            moves = self.felt(moves, rows)
            curved = (self.curve(moves.transpose(2, 0, 1), rows) * self.row_weights[rows]).transpose(1, 2, 0)
            for output in range(n_outputs):
                image[output, :width] += piece.X.T @ curved[output]
                image[output, width:] += curved[output].sum(axis=0)
                gram += moves[output].T @ curved[output]
        return image.reshape(-1, count)[places], gram

    def _column_sizes(self, factors: Floats, squared: bool) -> Floats:
        return column_sizes(self.block, factors, self.size, squared)

    def hessian_diagonal(self) -> Floats:
        return self._column_sizes(self.curvatures() * self.row_weights, squared=True)

    def column_moments(self) -> tuple[Floats, Floats]:
        """The weighted sums of each weight's absolute values, and of their squares."""
        row_weights = np.tile(self.row_weights, (len(self.slopes), 1))
        return self._column_sizes(row_weights, squared=False), self._column_sizes(row_weights, squared=True)

    def hessian_product(self, vector: Floats) -> Floats:
        return transposed(self.block, self.curve(self.moves(vector)) * self.row_weights, self.size)

    def slope_products(self, basis: Floats, by_rows: bool) -> Floats:
        """The sum over the rows of g g', for each row's gradient g in the coordinates of `basis`.

        `by_rows` changes the coordinates before the sum, which is dearer but does not square the condition number.
        """
        classes, block = range(len(self.slopes)), self.block
        if by_rows:
            return total(
                (gradients := np.einsum("kn,knc->nc", self.slopes[:, rows], moves)).T
                @ (self.row_weights[rows, None] * gradients)
                for rows, _, moves in _margins_along(block, basis.reshape(len(classes), self.size, -1))
            )
        grams = {
            (k, m): block.gram(self.row_weights * self.slopes[k] * self.slopes[m], self.size)
            for k in classes
            for m in classes[: k + 1]
        }
        return basis.T @ np.block([[grams[max(k, m), min(k, m)] for m in classes] for k in classes]) @ basis

    def group_gradients(self, codes: AnyArray, groups: range) -> tuple[Floats, Floats]:
        """The gradient and the weight of each of these groups; `codes` has the group of every row of the source."""
        block = self.block
        places = codes[block.first_row : block.first_row + block.n_rows].astype(np.int64) - groups.start
        rows = np.flatnonzero((places >= 0) & (places < len(groups)))
        parts = []
        for factors in self.slopes[:, rows] * self.row_weights[rows]:
            members = sparse.csr_array((factors, (places[rows], rows)), (len(groups), block.n_rows))
            sums = members @ block.X
            parts.append(
                np.c_[sums if block.is_dense else sums.toarray(), members.sum(axis=1)][:, : self.size]
            )
        return np.hstack(parts), np.bincount(places[rows], self.row_weights[rows], len(groups))

    def log_likelihood(self, dispersion: float) -> float:
        return -float(self.row_weights @ self.loss_value)

    def stepped_dual(
        self, step: Floats, scale: float, sized: bool, faded: float
    ) -> tuple[float, Floats, Floats]:
        duals = scale * (self.slopes + self.curve(self.moves(step)))
        if faded:
            duals[self.smaller_than(faded)] = 0
        return self.dual(duals, sized)

    def dual(self, duals: Floats, sized: bool) -> tuple[float, Floats, Floats]:
        """The parts of a `Dual` for these values, made feasible."""
        duals, loss_gap = self.feasible(duals)
        duals *= self.row_weights
        # A value that the step cancels still carries the rounding of its slope.
        terms = np.maximum(np.abs(duals), self.row_weights * np.abs(self.slopes))
        sizes = self._column_sizes(terms, squared=False) if sized else np.zeros(len(duals) * self.size)
        sizes.reshape(len(duals), -1)[:, self.block.n_columns :] = terms.sum(axis=1)[:, None]
        return loss_gap, transposed(self.block, duals, self.size), sizes

    def escaping(self, step: Floats) -> Mask:
        change = np.abs(self.curve(moves := self.moves(step)))
        able = self.can_escape() | self.loses_curvature(moves)
        return (change > ESCAPING * np.abs(self.slopes)) & able & (self.row_weights > 0)

    def loses_curvature(self, moves: Floats) -> Mask | bool:
        """The margins that have a best value, but would move far enough to shed their curvature."""
        return False

    def count_escaping(self, step: Floats) -> int:
        return int(np.count_nonzero(self.escaping(step)))

    def sign_sums(self) -> tuple[Floats, Floats]:
        """X's and |X|'1, where s is the sign of each slope that can vanish, and 0 for the others."""
        present = np.broadcast_to(1.0 * (self.row_weights > 0), self.slopes.shape)
        signs = np.sign(self.slopes) * present * self.can_escape().any(axis=0)
        return transposed(self.block, signs, self.size), self._column_sizes(present.copy(), squared=False)


class ScalarTerms(RowTerms):
    """One margin for each row."""

    def __init__(self, loss: Loss, total_weight: float, block: Block, w: Floats) -> None:
        self.loss, self.block, self.size, self.row_weights = (
            loss,
            block,
            len(w),
            block.row_weights(total_weight),
        )
        margins = block.margins(w)
        self.loss_value, slopes, self._curvatures = loss.kernel.evaluate(block.y, margins)
        self.margins, self.slopes = margins[None], slopes[None]

    def curve(self, moves: Floats, rows: slice = slice(None)) -> Floats:
        return self._curvatures[rows] * moves

    def curvatures(self) -> Floats:
        return self._curvatures[None]

    def gram(self, block: Block, size: int) -> Floats:
        return block.gram(self._curvatures * self.row_weights, size)

    def hessian_product(self, vector: Floats) -> Floats:
        return self.block.gram_product(self._curvatures * self.row_weights, vector)

    def feasible(self, duals: Floats) -> tuple[Floats, float]:
        gaps = self.loss.kernel.gaps(self.block.y, self.margins[0], self.loss_value, duals[0])
        return duals, float(self.row_weights @ gaps)

    def pearson(self) -> float:
        """The sum of squared residuals, each over its variance at a dispersion of 1."""
        margins = self.margins[0]
        information = self.loss.kernel.evaluate(self.loss.inverse_link(margins), margins)[2]
        return float(self.row_weights @ (self.slopes[0] ** 2 / information))

    def log_likelihood(self, dispersion: float) -> float:
        present = self.row_weights > 0
        saturated = self.loss.saturated_log_likelihood(self.block.y[present], dispersion)
        return float(self.row_weights[present] @ (saturated - self.loss_value[present] / dispersion))

    def can_escape(self) -> Mask:
        return self.loss.is_monotone(self.block.y)[None]

    def loses_curvature(self, moves: Floats) -> Mask | bool:
        # A tiny target puts that value so far down an exponential that the row acts as if its target were 0.
        return not (self.loss.of_residual or self.loss.quadratic) and np.abs(moves) > ESCAPING

    def without(self, dropped: Mask) -> Self:
        rest = copy(self)
        rest.row_weights = self.row_weights * ~dropped[0]
        return rest

    def smaller_than(self, loss: float) -> Mask:
        return (self.loss_value < loss)[None]
