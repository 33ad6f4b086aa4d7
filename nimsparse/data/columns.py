"""Changes of columns that leave the problem as it is: appending empty ones, and centring far-off ones."""

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.data.validation import wrap_csr

# A column whose spread is below this fraction of its level loses 6 digits of the Hessian to the intercept.
FAR_OFF = 1e-3
# Where the probed rows agree, the column is most likely an indicator, so its spread is taken to be that of one.
UNSEEN_SPREAD = 0.1
PROBED_ROWS = 9


def widen(n_columns: int, block: Block) -> Block:
    """Append empty columns to a sparse block."""
    return block.with_matrix(wrap_csr(block.X.data, block.X.indices, block.X.indptr, n_columns))


def probed_rows(block: Block) -> Integers:
    return np.arange(PROBED_ROWS) * (block.n_rows - 1) // (PROBED_ROWS - 1)


def far_off_levels(block: Block) -> Floats | None:
    """The level of each column that is far from zero beside its spread, 0 for the rest; None if none is.

    A few rows decide: any shift is exact, so a wrong guess costs only time.
    """
    X, rows = block.X, probed_rows(block)
    if block.is_dense:
        columns, values = np.arange(block.n_columns), X[rows]
    else:
        entries = np.concatenate([np.arange(X.indptr[row], X.indptr[row + 1]) for row in rows])
        entries = entries[np.argsort(X.indices[entries], kind="stable")]
        indices = X.indices[entries]
        firsts = np.flatnonzero(indices[: 1 - PROBED_ROWS] == indices[PROBED_ROWS - 1 :])
        columns, values = indices[firsts], X.data[entries[firsts + np.arange(PROBED_ROWS)[:, None]]]
    spread = values.max(axis=0) - values.min(axis=0)
    far_off = np.where(spread == 0, UNSEEN_SPREAD, spread) < FAR_OFF * np.abs(values[0])
    if not far_off.any():
        return None
    levels = np.zeros(block.n_columns)
    levels[columns[far_off]] = np.median(values[:, far_off], axis=0)
    return levels


def centre(levels: Floats, block: Block) -> Block:
    """Subtract `levels` from a copy of the rows. Those columns are full already, so nothing densifies."""
    if block.is_dense:
        return block.with_matrix(block.X - levels)
    shifts = sparse.csr_array(np.ones((block.n_rows, 1))) @ sparse.csr_array(levels[None, :])
    X = block.X - shifts
    X.sort_indices()
    return block.with_matrix(X)
