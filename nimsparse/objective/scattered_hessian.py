"""A softmax's Hessian on a few weights of each class, with no matrix for the other classes of their columns."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.objective import _softmax_gram
else:
    _softmax_gram = load_kernel("nimsparse.objective._softmax_gram")

sparse_rows = _softmax_gram.hessian_rows

# A piece has this many entries for each of the Hessian's, so that its copies take about as much as two Hessians.
PIECE_SHARE, MIN_PIECE_ENTRIES = 1 / 3, 1 << 14


def dense_rows(values: Floats, classes: Integers, first: int, own: Floats, coupling: Floats) -> Floats:
    """The rows from `first` on. `values` has each weight's column. `MarginLoss` describes the curvatures."""
    roots = np.sqrt(own.sum(axis=0)) * coupling
    scaled = values * roots[classes]
    rows = -(scaled[first:] @ scaled.T)
    # Summed, since 1 - p would cancel where a class is near certain.
    others = (coupling * (coupling <= 0.5)).sum(axis=0)
    for k in np.unique(classes[first:]):
        same = np.flatnonzero(classes == k)
        new, curvatures = same[same >= first], own[k] * np.where(coupling[k] > 0.5, others, 1 - coupling[k])
        rows[np.ix_(new - first, same)] = (values[new] * curvatures) @ values[same].T
    return rows


def _of_piece(piece: Block, classes: Integers, columns: Integers, own: Floats, coupling: Floats) -> Floats:
    ones = np.ones((piece.n_rows, 1))
    if piece.is_dense:
        return dense_rows(np.vstack([piece.X.T, ones.T])[columns], classes, 0, own, coupling)
    by_columns = sparse.hstack([piece.X.tocsc(), sparse.csc_array(ones)], format="csc")
    return sparse_rows(by_columns, columns, classes, 0, own, coupling)


def scattered_hessian(
    block: Block, row_weights: Floats, probabilities: Floats, classes: Integers, columns: Integers
) -> Floats:
    """For the weights of these classes and columns. Column `block.n_columns` is the intercept's."""
    order = len(columns)
    row_length = order if block.is_dense else 1 + block.n_entries / block.n_rows
    hessian = np.zeros((order, order))
    for piece in block.pieces(1 + int(max(PIECE_SHARE * order**2, MIN_PIECE_ENTRIES) / row_length)):
        rows = slice(start := piece.first_row - block.first_row, start + piece.n_rows)
        coupling = probabilities[:, rows]
        hessian += _of_piece(piece, classes, columns, coupling * row_weights[rows], coupling)
    return hessian
