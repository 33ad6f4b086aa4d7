"""Whether a block's X'X can be summed in integers, and on which grid."""

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data import _grid
from nimsparse.data.blocks import Block

# With fewer columns or rows, finding and counting the steps costs what the integers save.
FEWEST_COLUMNS, FEWEST_ROWS = 100, 1024
# Sparse rows that fill less than this share of the columns are quicker to sum entry by entry.
LEAST_FILL = 1 / 4
# The grid comes from one row in this many, and from at least that many. Rows that miss it are summed in float64.
SAMPLED_ONE_IN, FEWEST_SAMPLED = 32, 128

GRID_ERROR = 4 * _grid.ROUNDING
"""What the entries' leeway can add to a sum of products, over the product of its two columns' norms."""


def grid_of(block: Block) -> Floats | None:
    """For `Gram`; None if there is none, or it would not pay. Rows that have a weight must all have the same."""
    if not _grid.IS_QUICKER or block.n_columns < FEWEST_COLUMNS or not block.view.sums_on_grid:
        return None
    if block.n_entries < LEAST_FILL * block.n_rows * block.n_columns:
        return None
    weights = block.sample_weight
    rows = np.arange(block.n_rows) if weights is None else np.flatnonzero(weights)
    if len(rows) < FEWEST_ROWS or (weights is not None and np.ptp(weights[rows])):
        return None
    sample = rows[:: min(SAMPLED_ONE_IN, len(rows) // FEWEST_SAMPLED)].astype(np.int64)
    if block.is_dense:
        return _grid.grid_through(block.X, sample, len(rows))
    return _grid.grid_through(block.X[sample].toarray(), np.arange(len(sample), dtype=np.int64), len(rows))
