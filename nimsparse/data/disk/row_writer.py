"""Turn the reader's blocks into stored rows, learning the index base and the columns in use on the way."""

from array import array
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data.columns import NARROW, WELL_USED
from nimsparse.data.disk.stored_array import ArrayWriter, Window
from nimsparse.data.disk.stored_rows import ENTRY_ARRAYS, ROW_ARRAYS, Shape, StoredRows
from nimsparse.data.labels import MAX_CLASSES
from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.data import _scans
else:
    _scans = load_kernel("nimsparse.data._scans")

# The smallest piece that can be served, in entries; a row counts as a few, for the numbers kept about it.
SEGMENT_ENTRIES = 1 << 16
ENTRIES_PER_ROW = 4
# Indices below this are ticked off in a table of a byte each; higher ones are sorted.
TABLE_WIDTH = 1 << 22
# Labels are grouped if the segments' means explain this share of their variance.
GROUPED_SHARE = 0.05


def distinct(values: AnyArray) -> AnyArray:
    """`np.unique` without its hash table, which is slower on integers and takes several times the memory."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


class Survey:
    """What the blocks so far have shown. Its memory follows the columns in use, not the highest index."""

    def __init__(self) -> None:
        self.n_rows = self.n_entries = 0
        self.base = 1
        self.classes = np.zeros(0)
        """The distinct labels; none once they cannot be classes."""
        self._above_highest = 0
        self._seen = np.zeros(TABLE_WIDTH, np.uint8)
        self._n_seen = 0
        self._sorted: list[AnyArray] = [np.zeros(0, np.int64)]

    def add(self, X: Any, y: Floats) -> None:
        if len(self.classes) or not self.n_rows:
            found = distinct(np.append(self.classes, y))
            whole = len(found) <= MAX_CLASSES and (found == np.rint(found)).all()
            self.classes = found if whole else np.zeros(0)
        self.n_rows, self.n_entries = self.n_rows + len(y), self.n_entries + X.nnz
        self.base, stop = X.index_base, X.shape[1] + X.index_base
        self._above_highest = max(self._above_highest, stop if X.shape[1] else 0)
        if stop > TABLE_WIDTH:
            self._sorted.append(distinct(X.indices).astype(np.int64) + self.base)
            # Merging only when the newcomers outnumber the rest keeps the total work near-linear.
            if sum(map(len, self._sorted[1:])) > len(self._sorted[0]):
                self._sorted = [distinct(np.concatenate(self._sorted))]
        elif not self._seen[self.base : stop].all():
            self._n_seen += _scans.mark_columns(X.indices, self._seen[self.base :], TABLE_WIDTH)

    @property
    def width(self) -> int:
        return max(self._above_highest - self.base, 0)

    @property
    def least_columns(self) -> int:
        """A lower bound on the columns in use, at no cost."""
        return max(self._n_seen, len(self._sorted[0]))

    def columns(self) -> Integers | None:
        """Those in use, counted from 0; None if dropping the rest would gain little, as in `drop_unused`."""
        if not self.n_entries:
            return np.zeros(1, np.int64)
        ticked = np.flatnonzero(self._seen[: self._above_highest])
        self._sorted = [distinct(np.concatenate([*self._sorted, ticked]))]
        if self.width <= NARROW or len(self._sorted[0]) >= int(WELL_USED * self.width):
            return None
        return self._sorted[0] - self.base

    def shape(self, columns: Integers | None, grouped: bool = False) -> Shape:
        n_columns = self.width if columns is None else len(columns)
        return Shape(self.n_rows, self.n_entries, n_columns, self.width, self.base, grouped)


class RowWriter:
    """Indices are written as they come, and rewritten at the end only if the columns must be renumbered."""

    def __init__(self, survey: Survey, new_array: Callable[[str], ArrayWriter]) -> None:
        """`survey` is to be shown the same blocks. `new_array` replaces any file of the same name."""
        self.survey, self._new_array = survey, new_array
        self._writers = {name: new_array(name) for name in (*ROW_ARRAYS, *ENTRY_ARRAYS)}
        self._rows, self._entries, self._index_bytes = array("q", [0]), array("q", [0]), array("q", [0])
        self._bases, self._label_means = array("b"), array("d")
        self._label_scatter = 0.0
        self._all_ones = True

    def add(self, X: Any, y: Floats) -> None:
        """Takes one of `numbered_blocks`."""
        work = X.indptr + ENTRIES_PER_ROW * np.arange(len(y) + 1)
        goals = np.linspace(0, work[-1], 1 - (-work[-1] // SEGMENT_ENTRIES))
        for start, stop in pairwise(distinct(np.searchsorted(work, goals)).tolist()):
            entries = slice(X.indptr[start], X.indptr[stop])
            self._add_indices(X.indptr[start : stop + 1], X.indices[entries], X.shape[1])
            self._add_values(X.data[entries])
            self._add_labels(y[start:stop])
            self._bases.append(X.index_base)
            self._rows.append(self._rows[-1] + stop - start)
            self._entries.append(self._entries[-1] + int(entries.stop - entries.start))

    def _add_indices(self, indptr: AnyArray, indices: AnyArray, width: int) -> None:
        ends = indptr[1:].astype(np.int64) + (self._entries[-1] - int(indptr[0]))
        self._writers["ends"].append(ends.astype(np.uint32))
        full = len(indices) == len(ends) * width
        self._writers["indices"].append(indices[:0] if full else indices)
        self._index_bytes.append(self._writers["indices"].size)

    def _add_values(self, values: Floats) -> None:
        if self._all_ones and not _scans.all_ones(values):
            self._all_ones = False
            for start, stop in pairwise(self._entries):
                self._writers["values"].append(np.ones(stop - start))
        if not self._all_ones:
            self._writers["values"].append(values)

    def _add_labels(self, y: Floats) -> None:
        self._writers["labels"].append(y)
        with np.errstate(all="ignore"):
            self._label_means.append(y.mean())
            self._label_scatter += len(y) * y.var()

    def _labels_are_grouped(self, row_bounds: Integers) -> bool:
        means, counts = np.array(self._label_means), np.diff(row_bounds)
        with np.errstate(all="ignore"):
            between = counts @ (means - np.average(means, weights=counts)) ** 2
            return bool(between > GROUPED_SHARE * (between + self._label_scatter))

    def finish(self) -> StoredRows:
        row_bounds, entry_bounds = np.array(self._rows), np.array(self._entries)
        columns = self.survey.columns()
        shape = self.survey.shape(columns, self._labels_are_grouped(row_bounds))
        rows = StoredRows(shape, row_bounds, entry_bounds, columns, self.survey.classes)
        names = ["labels"] if self._all_ones else ["labels", "values"]
        if shape.n_entries < shape.n_rows * shape.n_columns:
            names += ["ends", "indices"]
            all_written = np.array_equal(self._index_bytes, 4 * entry_bounds)
            if columns is not None or not all_written or self._bases[0] != shape.index_base:
                self._renumber(rows)
        for name, writer in self._writers.items():
            if name in names:
                bounds = row_bounds if name in ROW_ARRAYS else entry_bounds
                rows.arrays[name] = writer.finish((ROW_ARRAYS | ENTRY_ARRAYS)[name], bounds)
            else:
                writer.file.truncate(0)
        return rows

    def _renumber(self, rows: StoredRows) -> None:
        draft = self._writers["indices"].finish(np.uint8, np.array(self._index_bytes))
        final = self._writers["indices"] = self._new_array("indices")
        place_of = _numbering(rows.columns, rows.shape.n_features)
        for k, (n_rows, n_entries) in enumerate(
            zip(np.diff(rows.row_bounds), np.diff(rows.entry_bounds), strict=True)
        ):
            written = Window(draft, k, k + 1).items()
            if len(written):
                indices = written.view(f"i{len(written) // n_entries}").astype(np.int64)
            else:
                indices = np.tile(np.arange(n_entries // n_rows), n_rows)
            final.append(place_of(indices + (self._bases[k] - rows.shape.index_base)).astype(np.int32))
        draft.file.close()


def _numbering(columns: Integers | None, width: int) -> Callable[[AnyArray], AnyArray]:
    """From columns' numbers to their places among `columns`."""
    if columns is None:
        return np.asarray
    if width <= max(TABLE_WIDTH // 4, 8 * len(columns)):
        table = np.zeros(max(width, 1), np.int32)
        table[columns] = np.arange(len(columns))
        return table.take

    def search(numbers: AnyArray) -> AnyArray:
        # In order, one search finds the last one's path still in the cache.
        order = np.argsort(numbers)
        places = np.empty(len(numbers), np.int32)
        places[order] = np.searchsorted(columns, numbers[order])
        return places

    return search
