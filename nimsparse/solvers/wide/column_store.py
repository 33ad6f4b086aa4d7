"""The columns that a working set has needed so far, copied out of the rows."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Floats, Integers, Mask, untouched_room
from nimsparse.data._scans import all_ones
from nimsparse.data.blocks import Block
from nimsparse.native.simd import load_kernel
from nimsparse.objective import scattered_hessian
from nimsparse.solvers.wide import dense_gram
from nimsparse.solvers.wide._dense_columns import copy_columns
from nimsparse.solvers.wide._sparse_gram import SparseGram
from nimsparse.solvers.wide._transposition import Transposition
from nimsparse.solvers.wide.hessian import MIN_SPREAD

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _columns, _screening
else:
    _columns = load_kernel("nimsparse.solvers.wide._columns")
    _screening = load_kernel("nimsparse.solvers.wide._screening")

# A stored column's row numbers and values, and its entries in the Gram matrix's rows.
BYTES_PER_ENTRY = 12 + 6


class ColumnStore:
    """Room for every column is reserved at once, but only the part that is written takes memory.

    Column `n_columns` is the intercept's column of ones. Dense columns have no row numbers.
    """

    def __init__(self, block: Block, row_weights: Floats, size: int, n_outputs: int) -> None:
        self.block, self.row_weights, self.size, self.n_outputs = block, row_weights, size, n_outputs
        self.n_rows, room = block.n_rows, block.n_entries + block.n_rows
        self._selection = block.selection
        self._source = X = block.X if self._selection is None else self._selection.whole.X
        self.transposition = None if block.is_dense else Transposition(X)
        self.rows = None if block.is_dense else untouched_room((room,), np.int32, huge_pages=True)
        self.values = None
        if block.is_dense or not all_ones(X.data):
            self.values = untouched_room((room,), huge_pages=True)
        # For each column: where it starts, or -1; its length; and its mean square about its level, or NaN.
        self.starts, self.counts = np.full(block.n_columns + 1, -1), np.empty(block.n_columns + 1, np.int64)
        self.spreads = np.empty(block.n_columns + 1)
        self.starts[-1], self.counts[-1], self.spreads[-1], self.filled = 0, self.n_rows, 1.0, self.n_rows
        self._places, self._members = np.zeros(0, np.int32), np.zeros(0, np.int64)
        if self.rows is not None:
            self.rows[: self.n_rows] = np.arange(self.n_rows)
        if self.values is not None:
            self.values[: self.n_rows] = 1

    def _columns_of(self, subset: Integers) -> Integers:
        return subset if self.n_outputs == 1 else subset % self.size

    def cleared_places(self) -> AnyArray:
        """A zero for each weight. The last such array is reused."""
        if len(self._places):
            self._places.fill(0)
        else:
            self._places = np.zeros(self.size * self.n_outputs, np.int32)
        return self._places

    def holds(self, subset: Integers) -> Mask:
        return self.starts[self._columns_of(subset)] >= 0

    def add(self, subset: Integers) -> None:
        """Copy the columns of these distinct weights, unless they are here already."""
        columns = self._columns_of(subset[~self.holds(subset)])
        if not len(columns):
            return
        columns = columns if self.n_outputs == 1 else np.unique(columns)
        if self.transposition is None:
            starts = np.arange(self.filled, self.filled + len(columns) * self.n_rows, self.n_rows)
            self.counts[columns] = self.n_rows
            copy_columns(
                self.block.X, columns, self._dense_columns()[self.filled // self.n_rows :][: len(columns)]
            )
        else:
            there = columns if self._selection is None else self._selection.columns[columns]
            counts = self.transposition.thread_counts[:, there].sum(axis=0, dtype=np.int64)
            starts, self.counts[columns] = self.filled + counts.cumsum() - counts, counts
            self.transposition.copy(there, starts, self.rows, self.values)
        self.starts[columns], self.spreads[columns] = starts, np.nan
        self.filled = int(starts[-1] + self.counts[columns[-1]])

    def _dense_columns(self) -> Floats:
        assert self.values is not None
        return self.values.reshape(-1, self.n_rows)

    def coordinates(self, subset: Integers) -> "_columns.Coordinates":
        """These weights, whose columns must be here."""
        columns, outputs = self._columns_of(subset), subset // self.size
        places = self.starts[columns], self.counts[columns], outputs
        return _columns.Coordinates(self.rows, self.values, *places, self.n_rows, self.n_outputs)

    def plain_columns(self, columns: Integers) -> "_columns.Coordinates":
        """As if there were a single output."""
        places = self.starts[columns], self.counts[columns], np.zeros(len(columns), np.int64)
        return _columns.Coordinates(self.rows, self.values, *places, self.n_rows, 1)

    def spread(self, subset: Integers) -> Floats:
        columns = self._columns_of(subset)
        unknown = columns[np.isnan(self.spreads[columns])]
        if len(unknown):
            squares, sums = self.plain_columns(unknown).moments(self.row_weights[None])
            centred = self.size > self.block.n_columns and self.n_outputs == 1
            self.spreads[unknown] = np.maximum(squares - centred * sums**2, MIN_SPREAD * squares)
        return self.spreads[columns]

    def distinct(self, subset: Integers) -> tuple[Integers, Integers]:
        """The columns of these weights, and each weight's place among them."""
        return np.unique(self._columns_of(subset), return_inverse=True)

    def as_csc(self, columns: Integers) -> sparse.csc_array:
        assert self.rows is not None
        starts, counts = self.starts[columns], self.counts[columns]
        ends = np.append(0, counts.cumsum())
        entries = np.arange(ends[-1]) + np.repeat(starts - ends[:-1], counts)
        values = np.ones(len(entries)) if self.values is None else self.values[entries]
        ends = ends.astype(np.int32 if ends[-1] <= np.iinfo(np.int32).max else np.int64)
        return sparse.csc_array((values, self.rows[entries], ends), (self.n_rows, len(columns)))

    def _dense_hessian_rows(
        self, members: Integers, first: int, own: Floats, coupling: Floats | None
    ) -> Floats:
        places = self.starts[self._columns_of(members)] // self.n_rows
        stored = self._dense_columns()[: self.filled // self.n_rows]
        if coupling is None:
            return dense_gram.scalar_rows(stored, places, first, own[0])
        return scattered_hessian.dense_rows(stored[places], members // self.size, first, own, coupling)

    def hessian_rows(
        self, members: Integers, first: int, own: Floats, coupling: Floats | None
    ) -> tuple[Floats, int]:
        """Of the Hessian on these weights, the rows from `first` on; and the pairs of sparse entries in them.

        `MarginLoss` describes the curvatures.
        """
        if self.rows is None:
            return self._dense_hessian_rows(members, first, own, coupling), 0
        if coupling is not None:
            distinct, places = self.distinct(members)
            weights = places, members // self.size, first
            return scattered_hessian.sparse_rows(self.as_csc(distinct), *weights, own, coupling), 0
        columns = self.rows, self.values
        if not np.array_equal(self._members, members[:first]):
            self._sparse_gram.clear()
            self._sparse_gram.append(
                *columns, self.starts[members[:first]], self.counts[members[:first]], 0, None
            )
        self._members, new = members, members[first:]
        return self._sparse_gram.append(*columns, self.starts[new], self.counts[new], first, own[0])

    @cached_property
    def unevenness(self) -> float:
        """Of sparse rows: their pairs of entries, over those of as many rows of the mean length."""
        lengths = np.diff(self._source.indptr) + 1.0
        return float(lengths @ lengths * len(lengths) / lengths.sum() ** 2)

    @cached_property
    def _sparse_gram(self) -> SparseGram:
        return SparseGram(self._source.indptr)
