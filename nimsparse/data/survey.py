"""Find the columns in use and renumber the rows onto them, alike in memory, on disk and on a cluster."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Integers
from nimsparse.data.features import Features
from nimsparse.data.kernels import scans
from nimsparse.data.validation import wrap_csr

# Renumbering copies the indices, which is not worth it for a narrow matrix or a well-used one.
NARROW = 64
WELL_USED = 0.75
# A table with a slot for every index replaces sorting while it has at most this many slots for each entry.
SLOTS_PER_ENTRY = 4


def distinct(values: AnyArray) -> AnyArray:
    """`np.unique` without its hash table, which is slower on integers and takes several times the memory."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def _union(lists: list[Integers]) -> Integers:
    """Each list is sorted and distinct already, so a single one needs no work."""
    filled = [indices for indices in lists if len(indices)]
    return filled[0] if len(filled) == 1 else distinct(np.concatenate(lists))


class Survey:
    """The size of some rows and the indices that they use, as a file would write them.

    Its memory follows the columns in use, not the highest index. `+` merges two surveys.
    """

    def __init__(self, table_width: int = 0) -> None:
        """Indices below `table_width` are marked in a table of bytes, however few the entries."""
        self.n_rows = self.n_entries = 0
        self.base = 1
        self._stop = 0  # the highest index, plus one
        self._table_width = table_width
        self._marks, self._n_marked = np.zeros(0, np.uint8), 0
        self._sorted: list[AnyArray] = [np.zeros(0, np.int64)]

    def add(self, X: Any, base: int, enough: int | None = None) -> None:
        """Take in a matrix whose first column is index `base`. The scan may end at `enough` new columns."""
        width, stop = X.shape[1], X.shape[1] + base
        self.n_rows, self.n_entries = self.n_rows + X.shape[0], self.n_entries + X.size
        self.base, self._stop = min(self.base, base), max(self._stop, stop if width else 0)
        if not sparse.issparse(X):
            self._add_sorted(np.arange(base, stop))
        elif width > max(self._table_width, SLOTS_PER_ENTRY * X.size):
            self._add_sorted(distinct(X.indices).astype(np.int64) + base)
        else:
            self._marks.resize(max(stop, len(self._marks)), refcheck=False)
            if not self._marks[base:stop].all():
                self._n_marked += scans.mark_columns(X.indices, self._marks[base:], enough or width)

    def _add_sorted(self, indices: Integers) -> None:
        self._sorted.append(indices)
        # Merging only when the new lists outweigh the first keeps the total work near-linear.
        if sum(map(len, self._sorted[1:])) > len(self._sorted[0]):
            self._sorted = [_union(self._sorted)]

    def _used(self) -> Integers:
        return _union([*self._sorted, np.flatnonzero(self._marks != 0)])

    def __add__(self, other: "Survey") -> "Survey":
        """The sum holds no table, so it is small to send."""
        both = Survey()
        both.n_rows, both.n_entries = self.n_rows + other.n_rows, self.n_entries + other.n_entries
        both.base, both._stop = min(self.base, other.base), max(self._stop, other._stop)
        both._sorted = [_union([self._used(), other._used()])]
        return both

    @property
    def width(self) -> int:
        return max(self._stop - self.base, 0)

    @property
    def min_columns(self) -> int:
        """A lower bound on the number of columns in use, at no cost."""
        return max(self._n_marked, len(self._sorted[0]))

    def features(self) -> Features:
        """One column is always kept, so that solvers never meet an empty weight vector."""
        columns, enough = None, int(WELL_USED * self.width)
        if not self.n_entries:
            columns = np.zeros(1, np.int64)
        elif self.width > NARROW and self.min_columns < enough and len(used := self._used()) < enough:
            columns = used - self.base
        return Features(self.width, columns, self.base)


def _index_type(*counts: int) -> type[np.signedinteger[Any]]:
    return np.int32 if max(counts) <= np.iinfo(np.int32).max else np.int64


def place_finder(columns: Integers | None, table_width: int) -> Callable[[AnyArray], AnyArray]:
    """A function from features to their places among `columns`. Those below `table_width` get a table."""
    if columns is None:
        return np.asarray
    kind = _index_type(len(columns))
    # A table no larger than a few copies of `columns` is always affordable.
    if columns[-1] < max(table_width, 8 * len(columns)):
        table = np.zeros(columns[-1] + 1, kind)
        table[columns] = np.arange(len(columns))
        return lambda indices: table.take(indices)

    def search(indices: AnyArray) -> AnyArray:
        # Searching in sorted order keeps the visited part of `columns` in the processor's cache.
        order = np.argsort(indices)
        places = np.empty(len(indices), kind)
        places[order] = np.searchsorted(columns, indices[order])
        return places

    return search


def renumber(X: Any, features: Features, shift: int = 0) -> Any:
    """A checked matrix on the columns of `features`, sharing its values. Its column j is feature j + shift."""
    if not sparse.issparse(X):
        return X if X.size else sparse.csr_array((X.shape[0], features.n_columns))
    indices = np.add(X.indices, shift, dtype=_index_type(features.width)) if shift else X.indices
    indices = place_finder(features.columns, SLOTS_PER_ENTRY * X.size)(indices)
    kind = _index_type(X.size, features.n_columns)
    indices, indptr = indices.astype(kind, copy=False), X.indptr.astype(kind, copy=False)
    return wrap_csr(X.data, indices, indptr, features.n_columns)


def drop_unused(X: Any) -> tuple[Any, Integers | None]:
    """A checked matrix on the columns in use, and their numbers; (X, None) if that would gain little."""
    if X.size and (X.shape[1] <= NARROW or not sparse.issparse(X)):
        return X, None
    if 0 < SLOTS_PER_ENTRY * X.size < X.shape[1]:
        # With all the rows at hand, one sort gives both the columns and each entry's place, in half the time.
        columns, places = np.unique(X.indices, return_inverse=True)
        compact = wrap_csr(X.data, places, X.indptr, len(columns))
        return renumber(compact, Features(len(columns))), columns.astype(np.int64)
    survey = Survey()
    survey.add(X, 0, enough=int(WELL_USED * X.shape[1]))
    features = survey.features()
    return X if features.columns is None else renumber(X, features), features.columns


def dropping_bytes(X: Any) -> int:
    """A bound on the memory that `drop_unused` takes for a sparse matrix."""
    # Sorting holds five 8-byte copies of the indices, and a mask.
    # A table holds a mark and three numbers for each column, and the new indices.
    return int(41 * X.size if X.shape[1] > SLOTS_PER_ENTRY * X.size else 25 * X.shape[1] + 8 * X.size)
