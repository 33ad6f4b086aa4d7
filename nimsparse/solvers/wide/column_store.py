"""The columns that a working set has needed so far, copied out of the rows."""

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.data._scans import all_ones
from nimsparse.data.blocks import Block
from nimsparse.solvers.wide._columns import Coordinates, Transposition
from nimsparse.solvers.wide.hessian import ColumnMoments

ABSENT = -1
BYTES_PER_ENTRY = 12
# Dense columns are copied in groups of about this many entries, to bound the temporaries.
DENSE_GROUP = 1 << 20


class ColumnStore:
    """Room for every column is reserved at once, but only the part that is written takes memory.

    Column `n_columns` is the intercept's column of ones.
    """

    def __init__(self, block: Block, row_weights: Floats, size: int, n_outputs: int) -> None:
        self.block, self.row_weights, self.size, self.n_outputs = block, row_weights, size, n_outputs
        n_rows, room = block.n_rows, block.n_entries + block.n_rows
        self.transposition = None if block.is_dense else Transposition(block.X)
        self.rows = np.empty(room, np.int32)
        self.values = np.empty(room) if block.is_dense or not all_ones(block.X.data) else None
        # Beside each column's place: where it starts, its length, and its mean square about its level.
        self.slots = np.full(block.n_columns + 1, ABSENT, np.int32)
        self.starts, self.counts, self.spreads = np.zeros(1, np.int64), np.array([n_rows]), np.ones(1)
        self.slots[-1], self.rows[:n_rows] = 0, np.arange(n_rows)
        if self.values is not None:
            self.values[:n_rows] = 1

    def holds(self, subset: Integers) -> Mask:
        return np.asarray(self.slots[subset % self.size] != ABSENT)

    def add(self, subset: Integers) -> None:
        """Copy the columns of these weights, unless they are here already."""
        columns = np.unique(subset % self.size)
        columns = columns[self.slots[columns] == ABSENT]
        if not len(columns):
            return
        if self.transposition is None:
            counts = np.full(len(columns), self.block.n_rows)
        else:
            counts = self.transposition.thread_counts[:, columns].sum(axis=0, dtype=np.int64)
        starts = self.starts[-1] + self.counts[-1] + counts.cumsum() - counts
        if self.transposition is None:
            self._copy_dense(columns, int(starts[0]))
        else:
            self.transposition.copy(columns, starts, self.rows, self.values)
        added = Coordinates(
            self.rows, self.values, starts, counts, np.zeros_like(starts), self.block.n_rows, 1
        )
        squares, sums = added.moments(self.row_weights[None])
        centred = self.size > self.block.n_columns and self.n_outputs == 1
        scales = ColumnMoments.from_moments(
            np.append(squares, 1.0), np.append(sums, 1.0) if centred else None
        )
        self.slots[columns] = len(self.starts) + np.arange(len(columns))
        self.starts, self.counts = np.append(self.starts, starts), np.append(self.counts, counts)
        self.spreads = np.append(self.spreads, scales.diagonal[:-1])

    def _copy_dense(self, columns: Integers, start: int) -> None:
        assert self.values is not None
        n_rows = self.block.n_rows
        for group in np.array_split(columns, 1 + len(columns) * n_rows // DENSE_GROUP):
            place = slice(start, start := start + len(group) * n_rows)
            self.rows[place].reshape(-1, n_rows)[:] = np.arange(n_rows)
            self.values[place].reshape(-1, n_rows)[:] = self.block.X[:, group].T

    def coordinates(self, subset: Integers) -> Coordinates:
        """These weights, whose columns must be here."""
        outputs, columns = np.divmod(subset, self.size)
        slots = self.slots[columns]
        return Coordinates(
            self.rows,
            self.values,
            self.starts[slots],
            self.counts[slots],
            outputs,
            self.block.n_rows,
            self.n_outputs,
        )

    def spread(self, subset: Integers) -> Floats:
        return self.spreads[self.slots[subset % self.size]]
