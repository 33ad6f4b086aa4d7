"""Turn the reader's blocks into stored rows."""

from array import array
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data.disk.stored_array import ArrayWriter, Window
from nimsparse.data.disk.stored_rows import ENTRY_ARRAYS, ROW_ARRAYS, StoredRows
from nimsparse.data.features import Features
from nimsparse.data.kernels import scans
from nimsparse.data.survey import distinct, place_finder

# The smallest piece that can be served, in entries; a row counts as a few, for the numbers kept about it.
SEGMENT_ENTRIES = 1 << 16
ENTRIES_PER_ROW = 4
# The bytes of a table with a slot for each index, while columns are surveyed or renumbered.
TABLE_WIDTH = 1 << 22
# Labels are grouped if the segments' means explain this fraction of their variance.
GROUPED_FRACTION = 0.05


class RowWriter:
    """Indices are written as they come, and rewritten at the end only if the columns must be renumbered."""

    def __init__(self, new_array: Callable[[str], ArrayWriter]) -> None:
        """`new_array` replaces any file of the same name."""
        self._new_array = new_array
        self._writers = {name: new_array(name) for name in (*ROW_ARRAYS, *ENTRY_ARRAYS)}
        self._rows, self._entries, self._index_bytes = array("q", [0]), array("q", [0]), array("q", [0])
        self._bases, self._label_means = array("b"), array("d")
        self._label_scatter = 0.0
        self._all_ones = True

    def add(self, X: Any, y: Floats) -> list[slice]:
        """Takes one of `Reader.blocks`. Returns its rows in each segment."""
        work = X.indptr + ENTRIES_PER_ROW * np.arange(len(y) + 1)
        goals = np.linspace(0, work[-1], 1 - (-work[-1] // SEGMENT_ENTRIES))
        segments = list(pairwise(distinct(np.searchsorted(work, goals)).tolist()))
        for start, stop in segments:
            entries = slice(X.indptr[start], X.indptr[stop])
            self._add_indices(X.indptr[start : stop + 1], X.indices[entries], X.shape[1])
            self._add_values(X.data[entries])
            self._add_labels(y[start:stop])
            self._bases.append(X.index_base)
            self._rows.append(self._rows[-1] + stop - start)
            self._entries.append(self._entries[-1] + int(entries.stop - entries.start))
        return [slice(*segment) for segment in segments]

    def _add_indices(self, indptr: AnyArray, indices: AnyArray, width: int) -> None:
        ends = indptr[1:].astype(np.int64) + (self._entries[-1] - int(indptr[0]))
        self._writers["ends"].append(ends.astype(np.uint32))
        full = len(indices) == len(ends) * width
        self._writers["indices"].append(indices[:0] if full else indices)
        self._index_bytes.append(self._writers["indices"].size)

    def _add_values(self, values: Floats) -> None:
        if self._all_ones and not scans.all_ones(values):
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
            return bool(between > GROUPED_FRACTION * (between + self._label_scatter))

    def finish(self, features: Features, classes: Floats) -> StoredRows:
        """`features` come from a survey of the same blocks."""
        row_bounds, entry_bounds = np.array(self._rows), np.array(self._entries)
        rows = StoredRows(features, row_bounds, entry_bounds, classes, self._labels_are_grouped(row_bounds))
        names = ["labels"] if self._all_ones else ["labels", "values"]
        if rows.n_entries < rows.n_rows * rows.n_columns:
            names += ["ends", "indices"]
            all_written = np.array_equal(self._index_bytes, 4 * entry_bounds)
            if features.columns is not None or not all_written or self._bases[0] != features.index_base:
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
        place_of = place_finder(rows.features.columns, TABLE_WIDTH // 4)
        sizes = zip(np.diff(rows.row_bounds), np.diff(rows.entry_bounds), strict=True)
        for k, (n_rows, n_entries) in enumerate(sizes):
            written = Window(draft, k, k + 1).items()
            if len(written):
                indices = written.view(f"i{len(written) // n_entries}").astype(np.int64)
            else:
                indices = np.tile(np.arange(n_entries // n_rows), n_rows)
            final.append(place_of(indices + (self._bases[k] - rows.features.first_index)).astype(np.int32))
        draft.file.close()
