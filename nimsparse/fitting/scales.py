"""The spread of each column, by which `standardize` weighs its penalty."""

from functools import partial

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import Block
from nimsparse.data.sources import RowSource, total

# A spread below this fraction of the mean is the rounding of a constant.
CONSTANT = 1e-13
ENTRIES_AT_ONCE = 1 << 17


def _sums(block: Block) -> tuple[Floats, float, int]:
    weights = block.row_weights(1.0)
    return block.transposed(weights, block.n_columns), float(weights.sum()), int(np.count_nonzero(weights))


def _deviations(means: Floats, block: Block) -> Floats:
    """Over each column's stored entries: the weighted deviations, their squares, their weight and their count."""

    def of_piece(piece: Block) -> Floats:
        X, weights = piece.X, piece.row_weights(1.0)
        if piece.is_dense:
            deviations, ones = X - means, np.ones(len(means))
            return np.array(
                [
                    weights @ deviations,
                    weights @ deviations**2,
                    weights.sum() * ones,
                    (weights > 0).sum() * ones,
                ]
            )
        weights, deviations = np.repeat(weights, np.diff(X.indptr)), X.data - means[X.indices]
        terms = (weights * deviations, weights * deviations**2, weights, 1.0 * (weights > 0))
        return np.array([np.bincount(X.indices, term, len(means)) for term in terms])

    entries = max(ENTRIES_AT_ONCE, len(means))
    return total(map(of_piece, block.pieces(1 + entries * block.n_rows // max(block.n_entries, 1))))


def column_scales(rows: RowSource) -> Floats:
    """Weighted standard deviations, as glmnet takes them. A constant column gets its size, and an empty one 1."""
    with np.errstate(all="ignore"):
        sums, weight, n_rows = rows.reduce(_sums)
        means = sums / weight
        first, second, stored_weight, n_stored = rows.reduce(partial(_deviations, means))
        zeros = np.where(n_stored < n_rows, np.maximum(weight - stored_weight, 0), 0)
        variances = (second + zeros * means**2) / weight - ((first - zeros * means) / weight) ** 2
        scales = np.sqrt(np.maximum(variances, 0))
    # Values that are not finite are left for the fit to name.
    scales = np.where(scales > CONSTANT * np.abs(means), scales, np.abs(means))
    return np.where((scales > 0) & (scales < np.inf), scales, 1.0)
