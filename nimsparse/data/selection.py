"""Some columns of sparse rows, read where they lie. A copy is made only if a solver asks for the matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data import _narrowing
from nimsparse.data.blocks import Block
from nimsparse.data.sources import SKETCHED_ROWS, spread_order

# Passes over a copy are quicker. It is made at once if it has at most this fraction of the entries, or this many.
COPIED_FRACTION, COPIED_ENTRIES = 0.25, 250_000


@dataclass(frozen=True)
class Selection:
    whole: Block
    columns: Integers
    """Rising."""
    n_entries: int

    @cached_property
    def places(self) -> AnyArray:
        """For each of the whole's columns, its place among `columns`, or -1."""
        return _narrowing.places_of(self.columns, self.whole.n_columns)

    @cached_property
    def matrix(self) -> Any:
        return self.whole.with_columns(self.columns).X

    @cached_property
    def sketch(self) -> Any:
        rows = np.sort(spread_order(self.whole.n_rows, SKETCHED_ROWS))
        return self.whole.take(rows).with_columns(self.columns).X


class SelectedBlock(Block):
    def __init__(self, selection: Selection, rows: Block) -> None:
        """`rows` gives the labels, weights and offsets."""
        self._selection, self.y, self.first_row = selection, rows.y, rows.first_row
        self.sample_weight, self.offset = rows.sample_weight, rows.offset

    @property
    def selection(self) -> Selection | None:
        return None if "matrix" in vars(self._selection) else self._selection

    @property
    def X(self) -> Any:
        return self._selection.matrix

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def n_columns(self) -> int:
        return len(self._selection.columns)

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def n_entries(self) -> int:
        return self._selection.n_entries

    @property
    def sketch(self) -> Any:
        return self._selection.sketch

    def with_matrix(self, X: Any) -> Block:
        return Block(X, self.y, self.sample_weight, self.offset, self.first_row)

    def _with(self, y: Floats, sample_weight: Floats | None, offset: Floats | None) -> Block:
        return SelectedBlock(self._selection, self._selection.whole._with(y, sample_weight, offset))

    def product(self, w: Floats) -> Floats:
        if (selection := self.selection) is None:
            return super().product(w)
        spread = np.concatenate([np.zeros(selection.whole.n_columns), w[self.n_columns :]])
        spread[selection.columns] = w[: self.n_columns]
        return selection.whole.product(spread)

    def transposed(self, factors: Floats, size: int) -> Floats:
        if (selection := self.selection) is None:
            return super().transposed(factors, size)
        width = selection.whole.n_columns
        image = selection.whole.transposed(factors, width + size - self.n_columns)
        return np.concatenate([image[selection.columns], image[width:]])


def select(columns: Integers, block: Block, n_entries: int | None = None) -> Block:
    """Finite sparse rows on these rising columns. `n_entries` spares a pass that counts their entries."""
    whole = block
    if block.selection is not None:
        whole, columns = block.selection.whole, block.selection.columns[columns]
    if n_entries is None:
        n_entries = int(_narrowing.row_ends(whole.X, _narrowing.places_of(columns, whole.n_columns))[-1])
    selected = SelectedBlock(Selection(whole, columns, n_entries), block)
    small = n_entries <= max(COPIED_FRACTION * whole.n_entries, COPIED_ENTRIES)
    return selected.with_matrix(selected.X) if small else selected
