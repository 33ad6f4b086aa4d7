"""Changes of columns that leave the problem as it is: appending empty ones, and centring far-off ones."""

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Floats
from nimsparse.data import _probe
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


def probed_rows(n_rows: int) -> list[int]:
    return [k * (n_rows - 1) // (PROBED_ROWS - 1) for k in range(PROBED_ROWS)]


def far_off_levels(block: Block) -> Floats | None:
    """The level of each column that is far from zero beside its spread, 0 for the rest; None if none is.

    A few rows decide: any shift is exact, so a wrong guess costs only time.
    """
    X, rows = block.X, probed_rows(block.n_rows)
    if block.is_dense:
        columns, values = None, np.ascontiguousarray(X[rows], np.float64)
    else:
        columns, values = _probe.shared_entries(X, rows)
    far_off = _probe.far_off(values, FAR_OFF, UNSEEN_SPREAD)
    if not far_off:
        return None
    levels = np.zeros(block.n_columns)
    levels[far_off if columns is None else columns[far_off]] = np.median(values[:, far_off], axis=0)
    return levels


def centre(levels: Floats, block: Block) -> Block:
    """Subtract `levels` from a copy of the rows. Those columns are full already, so nothing densifies."""
    if block.is_dense:
        return block.with_matrix(block.X - levels)
    shifts = sparse.csr_array(np.ones((block.n_rows, 1))) @ sparse.csr_array(levels[None, :])
    X = block.X - shifts
    X.sort_indices()
    return block.with_matrix(X)
