"""A softmax's Hessian on a few weights of each class, with no matrix for the other classes of their columns.

Between two classes it is minus the Gram matrix of the weights' columns, each scaled by its class's probabilities.
"""

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.data.validation import wrap_csr

# A piece's scaled columns have this share of the Hessian's numbers, so that all their copies take less than it does.
PIECE_SHARE, MIN_PIECE_ENTRIES = 1 / 8, 1 << 14


def _scaled_columns(piece: Block, probabilities: Floats, classes: Integers, columns: Integers) -> Block:
    """Column `piece.n_columns` is the intercept's."""
    ones = np.ones((piece.n_rows, 1))
    if piece.is_dense:
        return piece.with_matrix(np.hstack([piece.X, ones]).take(columns, axis=1) * probabilities[classes].T)
    scaled = sparse.hstack([piece.X.tocsc(), sparse.csc_array(ones)], format="csc")[:, columns]
    scaled.data *= probabilities[np.repeat(classes, np.diff(scaled.indptr)), scaled.indices]
    scaled = scaled.tocsr()
    return piece.with_matrix(wrap_csr(scaled.data, scaled.indices, scaled.indptr, len(columns)))


def scattered_hessian(
    block: Block, row_weights: Floats, probabilities: Floats, classes: Integers, columns: Integers
) -> Floats:
    """For the weights of these classes and columns, sorted by class and then by column."""
    order, width = len(columns), block.n_columns
    if block.is_dense:
        n_entries = block.n_rows * order
    else:
        n_entries = int(np.append(np.bincount(block.X.indices, minlength=width), block.n_rows)[columns].sum())
    piece_rows = 1 + int(max(PIECE_SHARE * order**2, MIN_PIECE_ENTRIES) * block.n_rows / max(n_entries, 1))
    gram = Gram(order, order, 1)
    for piece in block.pieces(piece_rows):
        rows = slice(start := piece.first_row - block.first_row, start + piece.n_rows)
        _scaled_columns(piece, probabilities[:, rows], classes, columns).add_gram(-row_weights[rows], gram)
    hessian = gram.total()
    for k in np.unique(classes):
        own = slice(*np.searchsorted(classes, [k, k + 1]))
        # Summed, since 1 - p would cancel where the class is near certain.
        others = probabilities[:k].sum(axis=0) + probabilities[k + 1 :].sum(axis=0)
        narrow = block.with_columns(columns[own][columns[own] < width])
        hessian[own, own] = narrow.gram(row_weights * probabilities[k] * others, own.stop - own.start)
    return hessian
