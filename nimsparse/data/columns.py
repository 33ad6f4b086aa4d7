"""Changes of columns that leave the problem as it is: appending empty ones, dropping light ones, shifting others."""

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse._utils.rounding import EPSILON
from nimsparse.data import _probe, _shift
from nimsparse.data.blocks import Block
from nimsparse.data.sources import spread_order
from nimsparse.data.validation import wrap_csr

# A column whose spread is below this fraction of its level loses 6 digits of the Hessian to the intercept.
FAR_OFF = 1e-3
# Where the probed rows agree, the column is most likely an indicator, so its spread is taken to be that of one.
UNSEEN_SPREAD = 0.1
PROBED_ROWS = 9
# A value that is smaller than this beside the level would lose over three digits to it.
DWARFED = 1e-3
# Smaller data does not repay the search for a thinner or narrower copy.
COPIES_FROM_ENTRIES = 300_000
MODE_ROWS = 200
# The copy must have at most this fraction of the entries. It speeds the diabetes table (0.3) and slows bank (0.7).
THINNED = 0.5
# Rows this full are faster as dense ones, copy included. Only up to so many entries is the memory of no account.
DENSE_FROM, MOST_DENSIFIED = 0.4, 1_000_000


def dense_if_full(block: Block) -> Block:
    full = DENSE_FROM * block.n_rows * block.n_columns < block.n_entries <= MOST_DENSIFIED
    return block.with_matrix(block.X.toarray()) if full and not block.is_dense else block


def widen(n_columns: int, block: Block) -> Block:
    """Append empty columns to a sparse block."""
    return block.with_matrix(wrap_csr(block.X.data, block.X.indices, block.X.indptr, n_columns))


def heavy_columns(block: Block, least_sum: float) -> Integers | None:
    """Those whose weighted absolute values sum to `least_sum`, if they are a minority of large sparse rows' columns."""
    if block.is_dense or block.n_entries < COPIES_FROM_ENTRIES or not np.isfinite(block.X.data.sum()):
        return None
    sums = block.column_sizes(block.row_weights(1.0), block.n_columns, squared=False)
    heavy = np.flatnonzero(sums * (1 + block.n_rows * EPSILON) >= least_sum)
    return heavy if 0 < len(heavy) < block.n_columns / 2 else None


def probed_rows(n_rows: int) -> list[int]:
    return [k * (n_rows - 1) // (PROBED_ROWS - 1) for k in range(PROBED_ROWS)]


def far_off_levels(block: Block) -> Floats | None:
    """The level of each column that is far from zero beside its spread, 0 for the rest; None if none is.

    A few rows decide, since after `would_lose_digits` a wrong guess costs only time.
    """
    X = block.sketch
    rows = probed_rows(X.shape[0])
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


def modal_levels(block: Block) -> Floats | None:
    """The value that most rows have in each column, if subtracting those leaves far fewer entries.

    A table's commonest levels then cost nothing, as if they were its reference levels.
    """
    if block.is_dense or block.n_entries < COPIES_FROM_ENTRIES or block.n_rows < block.n_columns:
        return None
    sample = block.sketch[spread_order(block.sketch.shape[0], MODE_ROWS)]
    counts = np.bincount(sample.indices, minlength=block.n_columns)
    columns = np.flatnonzero(2 * counts > sample.shape[0])
    if counts[columns].sum() < (1 - THINNED) * sample.nnz:
        return None
    values = sample[:, columns].toarray()
    modes = np.sort(values, axis=0)[len(values) // 2]
    saved = np.maximum(counts[columns] - (values != modes).sum(axis=0), 0) * np.isfinite(modes)
    levels = np.zeros(block.n_columns)
    levels[columns[saved > 0]] = modes[saved > 0]
    return levels if saved.sum() >= (1 - THINNED) * sample.nnz else None


def would_lose_digits(levels: Floats, block: Block) -> Mask:
    """The columns whose level dwarfs some of their values, as a fill value of 1e20 does."""
    limits = DWARFED * np.abs(levels)
    if not block.is_dense:
        return _shift.columns_below(block.X, limits, block.row_weights(1.0))
    columns, found = np.flatnonzero(levels), np.zeros(len(levels), bool)
    for piece in block.pieces():
        sizes = np.abs(piece.X[:, columns])[piece.row_weights(1.0) > 0]
        found[columns] |= ((sizes > 0) & (sizes < limits[columns])).any(axis=0)
    return found


def centre(levels: Floats, block: Block) -> Block:
    """Subtract `levels` from a copy of the rows. Those columns are mostly full already, so little densifies."""
    if block.is_dense:
        return block.with_matrix(block.X - levels)
    room = block.n_entries + block.n_rows * int(np.count_nonzero(levels)) + 1
    kind = np.int32 if max(room, block.n_columns) <= np.iinfo(np.int32).max else np.int64
    indptr, indices, values = np.empty(block.n_rows + 1, kind), np.empty(room, kind), np.empty(room)
    count = _shift.subtract(block.X, levels, indptr, indices, values)
    for array in (indices, values):
        array.resize(count, refcheck=False)
    return block.with_matrix(wrap_csr(values, indices, indptr, block.n_columns))
