"""Rows as a worker first reads them, and the columns that all partitions then agree on."""

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data.columns import drop_unused
from nimsparse.data.validation import wrap_csr
from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.data import _scans
else:
    _scans = load_kernel("nimsparse.data._scans")

# A worker that is lost takes this much work with it at most, and reading needs this much room to spare.
PARTITION_BYTES = 1 << 30
# A table with a slot for every column beats sorting up to this many columns an entry.
TABLE_WIDTH = 4


def partition_bytes(total_bytes: int, n_workers: int) -> int:
    """The size that gives every worker the same number of equal partitions, and as few as may be."""
    count = n_workers * max(1, -(-total_bytes // (n_workers * PARTITION_BYTES)))
    return max(1, -(-total_bytes // count))


def arrays_of(X: Any) -> tuple[AnyArray, ...]:
    return (X,) if isinstance(X, np.ndarray) else (X.data, X.indices, X.indptr)


def checksum(*arrays: AnyArray | None) -> int:
    """Tells rows that were computed again from the first ones."""
    value = 0
    for array in arrays:
        if array is not None:
            value = zlib.crc32(array.ravel(order="K").data, value)
    return value


@dataclass(frozen=True)
class Outline:
    n_rows: int
    n_entries: int
    width: int
    index_base: int
    """As far as this piece shows."""
    checksum: int
    array_base: int | None = None
    """The `index_base` that an array's chunks carried, if any."""


@dataclass(frozen=True, eq=False)
class Piece:
    """A checked matrix in its own numbering of the columns, with its labels if it came from text."""

    X: Any
    y: Floats | None
    outline: Outline

    @classmethod
    def of(
        cls, X: Any, y: Floats | None = None, index_base: int = 1, array_base: int | None = None
    ) -> "Piece":
        arrays = arrays_of(X)
        return cls(
            X,
            y,
            Outline(X.shape[0], arrays[0].size, X.shape[1], index_base, checksum(*arrays, y), array_base),
        )

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in arrays_of(self.X))


@dataclass(frozen=True)
class Survey:
    """What a run of pieces holds."""

    outlines: tuple[Outline, ...]
    used: Integers
    """The sorted indices in use, as a file would write them. A dense piece uses all its columns."""

    @classmethod
    def of(cls, piece: Piece) -> "Survey":
        X, width = piece.X, piece.outline.width
        if isinstance(X, np.ndarray):
            used = np.arange(width)
        elif width > TABLE_WIDTH * len(X.indices) or not width:
            used = np.unique(X.indices)
        else:
            seen = np.zeros(width, np.uint8)
            _scans.mark_columns(X.indices, seen, width)
            used = np.flatnonzero(seen)
        return cls((piece.outline,), used.astype(np.int64) + piece.outline.index_base)

    def __add__(self, later: "Survey") -> "Survey":
        return Survey(self.outlines + later.outlines, np.union1d(self.used, later.used))


@dataclass(frozen=True)
class Numbering:
    """The columns as one machine that read all the rows would have them."""

    index_base: int
    n_features: int
    columns: Integers | None

    @classmethod
    def agreed(cls, survey: Survey) -> "Numbering":
        base = min(outline.index_base for outline in survey.outlines)
        width = max(outline.width + outline.index_base - base for outline in survey.outlines)
        used = survey.used - base
        one_row = wrap_csr(np.ones(len(used)), used, np.array([0, len(used)]), width)
        return cls(base, width, drop_unused(one_row)[1])

    @property
    def n_columns(self) -> int:
        return self.n_features if self.columns is None else len(self.columns)

    def apply(self, piece: Piece) -> Any:
        """The piece's matrix on the agreed columns. Its values are shared, and nothing is changed."""
        X, shift = piece.X, piece.outline.index_base - self.index_base
        if isinstance(X, np.ndarray):
            return X if self.columns is None else sparse.csr_array((X.shape[0], self.n_columns))
        kind = np.int32 if max(len(X.indices), self.n_columns) <= np.iinfo(np.int32).max else np.int64
        if self.columns is None:
            indices = np.add(X.indices, shift, dtype=kind) if shift else X.indices
        elif X.shape[1] > TABLE_WIDTH * len(X.indices):
            indices = np.searchsorted(self.columns - shift, X.indices)
        else:
            indices = np.searchsorted(self.columns - shift, np.arange(X.shape[1])).astype(kind)[X.indices]
        indices, indptr = indices.astype(kind, copy=False), X.indptr.astype(kind, copy=False)
        return wrap_csr(X.data, indices, indptr, self.n_columns)
