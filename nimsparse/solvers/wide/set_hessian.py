"""Products with the Hessian on a working set.

They go by the weights' columns; or by rows where a softmax's classes share columns, since one visit to an entry
then serves them all.
"""

from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.data.kernels import outputs
from nimsparse.data.selection import select
from nimsparse.objective.margins import MarginLoss
from nimsparse.solvers.wide.column_store import ColumnStore
from nimsparse.solvers.wide.shifts import Shifts

# Prices in entries of a single weight's column. By rows a sparse entry costs the first, and the second for each class
# (from word counts with 5 to 10 classes); a dense one about the third for each class.
SPARSE_ENTRY, SPARSE_CLASS, DENSE_CLASS = 0.6, 1 / 12, 0.4
# Laying a weight beside those of the other classes, and back.
WEIGHT = 8


def entry_price(n_classes: int) -> float:
    return SPARSE_ENTRY + SPARSE_CLASS * n_classes


class SetHessian:
    def __init__(self, store: ColumnStore, subset: Integers, point: MarginLoss) -> None:
        self.store, self.subset, self.point = store, subset, point
        self.coordinates = store.coordinates(subset)

    @cached_property
    def _distinct(self) -> tuple[Integers, Integers]:
        return self.store.distinct(self.subset)

    @cached_property
    def price(self) -> float:
        """Of a product, over that of one by columns."""
        store = self.store
        if store.n_outputs == 1:
            return 1.0
        if store.rows is None:
            by_rows = DENSE_CLASS * store.n_outputs * store.block.n_entries
        else:
            by_rows = entry_price(store.n_outputs) * int(store.counts[self._distinct[0]].sum())
        return min((by_rows + WEIGHT * len(self.subset)) / max(self.coordinates.n_entries, 1), 1.0)

    @cached_property
    def _rows(self) -> tuple[Block, int, Integers]:
        """With the count of each class's weights on them, and the set's places among those."""
        store, (columns, places) = self.store, self._distinct
        if store.rows is None:
            return store.block, store.size, self.subset
        # The intercept's column of ones stays implicit.
        explicit = columns[columns < store.block.n_columns]
        block = select(explicit, store.block, int(store.counts[explicit].sum()))
        return block, len(columns), self.subset // store.size * len(columns) + places

    def product(self, vector: Floats) -> Floats:
        point = self.point
        if point.coupling is None or self.price == 1:
            return self.coordinates.dots(point.curve(self.coordinates.combine(vector)))
        block, size, places = self._rows
        vectors = np.zeros((len(point.coupling), size))
        vectors.ravel()[places] = vector
        return outputs.softmax_product(block, point.rows.row_weights, point.coupling, vectors).take(places)

    def shifts(self, diagonal: Floats) -> Shifts:
        """Of a softmax, given the Hessian's diagonal on the set."""
        (columns, places), summed = self._distinct, self.point.diagonal.sum(axis=0, keepdims=True)
        return Shifts(places, diagonal, self.store.plain_columns(columns).moments(summed)[0])
