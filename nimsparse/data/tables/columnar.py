"""An encoded table that stays in columns. Passes read those, and sparse rows are written only if a solver asks."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data._rows import RowView
from nimsparse.data.blocks import Block
from nimsparse.data.sources import SKETCHED_ROWS, spread_order
from nimsparse.data.tables.sparse_rows import NO_FEATURE, sparse_rows
from nimsparse.native._calls import map_in_threads
from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.data.tables import _columnar
else:
    _columnar = load_kernel("nimsparse.data.tables._columnar")

MAX_NUMBERS, MAX_LEVELS = _columnar.MAX_NUMBERS, np.iinfo(np.uint16).max


@dataclass(frozen=True)
class Columns:
    numbers: list[tuple[Floats, int]]
    """The values and their feature."""
    factors: list[tuple[AnyArray, int, int]]
    """The codes, the first feature and the number of features, which is also the code for none. Never empty."""
    shape: tuple[int, int]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.numbers, self.factors, self.shape)

    def __getitem__(self, rows: slice | AnyArray) -> Self:
        numbers = [(values[rows], feature) for values, feature in self.numbers]
        factors = [(codes[rows], start, n_levels) for codes, start, n_levels in self.factors]
        return type(self)(numbers, factors, (len(factors[0][0]), self.shape[1]))

    @cached_property
    def n_entries(self) -> int:
        absent = [(values, 0) for values, _ in self.numbers] + [
            (codes, count) for codes, _, count in self.factors
        ]
        return sum(
            map_in_threads(lambda pair: int(np.count_nonzero(pair[0] != pair[1])), absent, self.shape[0])
        )

    @cached_property
    def view(self) -> RowView:
        return _columnar.ColumnarView(self.numbers, self.factors, *self.shape)

    @cached_property
    def matrix(self) -> Any:
        columns: dict[int, tuple[Any, ...]] = {j: (values, j, NO_FEATURE, 0.0) for values, j in self.numbers}
        for codes, start, n_levels in self.factors:
            features = np.append(np.arange(start, start + n_levels), NO_FEATURE).astype(np.int32)
            columns[start] = codes.astype(np.int32), features
        return sparse_rows([(self.shape[0], [columns[j] for j in sorted(columns)])], self.shape[1])

    @cached_property
    def sketch(self) -> Any:
        return self[np.sort(spread_order(self.shape[0], SKETCHED_ROWS))].matrix


class ColumnarBlock(Block):
    def __init__(
        self,
        columns: Columns,
        y: Floats,
        sample_weight: Floats | None,
        offset: Floats | None,
        first_row: int = 0,
    ) -> None:
        self.columns, self.y, self.first_row = columns, y, first_row
        self.sample_weight, self.offset = sample_weight, offset

    @property
    def X(self) -> Any:
        return self.columns.matrix

    @property
    def n_rows(self) -> int:
        return self.columns.shape[0]

    @property
    def n_columns(self) -> int:
        return self.columns.shape[1]

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def n_entries(self) -> int:
        return self.columns.n_entries

    @property
    def view(self) -> RowView:
        return self.columns.view

    @property
    def sketch(self) -> Any:
        return self.columns.sketch

    def with_matrix(self, X: Any) -> Block:
        return Block(X, self.y, self.sample_weight, self.offset, self.first_row)

    def _with(self, y: Floats, sample_weight: Floats | None, offset: Floats | None) -> Block:
        return ColumnarBlock(self.columns, y, sample_weight, offset, self.first_row)

    def rows(self, start: int, stop: int) -> Block:
        return ColumnarBlock(
            self.columns[start:stop], *self._vectors(slice(start, stop)), self.first_row + start
        )

    def take(self, rows: AnyArray) -> Block:
        return ColumnarBlock(self.columns[rows], *self._vectors(rows))
