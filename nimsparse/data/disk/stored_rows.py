"""Rows on disk as one CSR matrix, and the manifest that describes them. docs/scale.md has the format."""

import copy
import json
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse._utils.atomic import atomic_write
from nimsparse.data import _pages
from nimsparse.data.blocks import Block
from nimsparse.data.disk.stored_array import DamagedCacheError, StoredArray, Window
from nimsparse.data.features import Features
from nimsparse.data.kernels import scans, tiles

FORMAT_NAME = "nimsparse-rows"
FORMAT_VERSION = 1
MANIFEST = "manifest"
# Row ends are kept modulo 2^32: a block is shorter than that, so differences within it are exact.
ROW_ARRAYS = {"labels": np.float64, "ends": np.uint32}
ENTRY_ARRAYS = {"indices": np.int32, "values": np.float64}
CHECKSUM_BYTES = 8
# Blocks differ a little in size, so an array that they reuse is made longer by one part in this many.
SPARE_PART = 8


@dataclass(eq=False)
class StoredRows:
    """Full rows have no 'ends' or 'indices', and values that are all 1 no 'values'."""

    features: Features
    row_bounds: Integers
    """The first row of each segment, and then the number of rows."""
    entry_bounds: Integers
    classes: Floats
    """The distinct labels; none if they cannot be classes."""
    grouped: bool
    """Whether the labels differ from one part of the file to another, as when it is sorted by them."""

    def __post_init__(self) -> None:
        self.n_rows, self.n_entries = int(self.row_bounds[-1]), int(self.entry_bounds[-1])
        self.n_columns = self.features.n_columns
        self.arrays: dict[str, StoredArray] = {}
        self._sound = np.zeros(self.n_segments, bool)
        self._ones = np.ones(0, np.float32)
        self._full_indptr = self._full_indices = np.zeros(0, np.int32)
        self._matrices: dict[int, Any] = {}

    @property
    def n_segments(self) -> int:
        return len(self.row_bounds) - 1

    @property
    def size(self) -> int:
        """The bytes that a pass reads."""
        return sum(array.size for array in self.arrays.values())

    def require_unchanged(self) -> None:
        for array in self.arrays.values():
            array.require_unchanged()

    def windows(self, first: int, stop: int) -> dict[str, Window]:
        return {name: Window(array, first, stop) for name, array in self.arrays.items()}

    def sample(self) -> Block:
        middle = self.n_segments // 2
        return self.block(self.windows(middle, middle + 1))

    def block(self, windows: dict[str, Window]) -> Block:
        """Checked rows. What is not stored is shared between blocks, and the usual kernels never read it."""
        first, stop = windows["labels"].first, windows["labels"].stop
        items = {name: window.items() for name, window in windows.items()}
        n_rows, n_columns = len(items["labels"]), self.n_columns
        n_entries = int(self.entry_bounds[stop] - self.entry_bounds[first])
        if "indices" in items:
            indptr, indices = np.zeros(n_rows + 1, np.int32), items["indices"]
            np.subtract(
                items["ends"], self.entry_bounds[first].astype(np.uint32), out=indptr[1:].view(np.uint32)
            )
            if not self._sound[first:stop].all():
                self._require_sound(indptr, indices)
                self._sound[first:stop] = True
        else:
            if len(self._full_indptr) <= n_rows:
                height = min(n_rows + n_rows // SPARE_PART, self.n_rows)
                self._full_indptr = np.arange(0, height * n_columns + 1, n_columns, dtype=np.int32)
                self._full_indices = np.tile(np.arange(n_columns, dtype=np.int32), height)
            indptr, indices = self._full_indptr[: n_rows + 1], self._full_indices[:n_entries]
        if "values" not in items and len(self._ones) < n_entries:
            self._ones = np.ones(min(n_entries + n_entries // SPARE_PART, self.n_entries), np.float32)
        X = self._empty_matrix(n_rows)
        X.data, X.indices, X.indptr = items.get("values", self._ones[:n_entries]), indices, indptr
        first_row = int(self.row_bounds[first])
        block = Block(X, items["labels"], items.get("sample_weight"), items.get("offset"), first_row)
        if "values" not in items:
            vars(block)["view"] = tiles.CsrView(indptr, indices, None, n_columns)
        return block

    def _empty_matrix(self, n_rows: int) -> Any:
        """SciPy's constructor takes as long as a pass over a megabyte, so it runs once for each height."""
        if n_rows not in self._matrices:
            matrix = self._matrices[n_rows] = sparse.csr_array((n_rows, self.n_columns))
            matrix.indptr = np.zeros(0, np.int32)
        return copy.copy(self._matrices[n_rows])

    def _require_sound(self, indptr: AnyArray, indices: AnyArray) -> None:
        """Kernels trust their indices, and a checksum says only that these are what some program wrote."""
        rising = indptr[-1] == len(indices) and (indptr[1:] >= indptr[:-1]).all()
        if not rising or scans.index_faults(indptr, indices, self.n_columns):
            raise self.arrays["indices"].damaged("is damaged: its rows are not valid CSR")

    def save_manifest(self, folder: Path, source: Any) -> None:
        """The last file to be written, so that its presence shows the others to be whole."""
        features = self.features
        columns = np.zeros(0, np.int64) if features.columns is None else features.columns
        shape = {"n_rows": self.n_rows, "n_entries": self.n_entries, "n_columns": self.n_columns}
        shape |= {"n_features": features.width, "index_base": features.first_index, "grouped": self.grouped}
        header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "byte_order": sys.byteorder}
        header |= {"shape": shape, "arrays": list(self.arrays), "source": source}
        header |= {"segments": self.n_segments, "columns": len(columns), "classes": len(self.classes)}
        tables = [self.row_bounds, self.entry_bounds, columns, self.classes]
        tables += [array.checksums for array in self.arrays.values()]
        body = b"".join([json.dumps(header).encode(), b"\n", *(table.data for table in tables)])
        with atomic_write(folder / MANIFEST, "wb") as file:
            file.write(body)
            file.write(_pages.checksum(body).to_bytes(CHECKSUM_BYTES, "little"))


def _read_manifest(path: Path) -> tuple[dict[str, Any], AnyArray]:
    text = path.read_bytes()
    body = text[:-CHECKSUM_BYTES]
    line, _, tables = body.partition(b"\n")
    try:
        header = json.loads(line)
        kind = header["format"], header["version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise DamagedCacheError(f"{path} is damaged: its header cannot be read") from None
    if kind != (FORMAT_NAME, FORMAT_VERSION):
        raise DamagedCacheError(f"{path} has format version {kind[1]!r:.20}, not {FORMAT_VERSION}")
    if text[-CHECKSUM_BYTES:] != _pages.checksum(body).to_bytes(CHECKSUM_BYTES, "little"):
        raise DamagedCacheError(f"{path} is damaged: it fails its checksum")
    if header["byte_order"] != sys.byteorder:
        raise DamagedCacheError(f"{path} is from a machine of another byte order")
    return header, np.frombuffer(tables, np.int64)


def load_rows(folder: Path, open_file: Callable[[Path], IO[bytes]]) -> tuple[StoredRows, Any]:
    """The rows in `folder`, and the `source` that they were saved with. The caller closes the files."""
    header, tables = _read_manifest(folder / MANIFEST)
    shape, n_segments, names = header["shape"], header["segments"], header["arrays"]
    lengths = [n_segments + 1] * 2 + [header["columns"], header["classes"]] + [n_segments] * len(names)
    row_bounds, entry_bounds, columns, classes, *checksums, _ = np.split(tables, np.cumsum(lengths))
    features = Features(shape["n_features"], columns if len(columns) else None, shape["index_base"])
    rows = StoredRows(features, row_bounds, entry_bounds, classes.view(np.float64), shape["grouped"])
    for name, sums in zip(names, checksums, strict=True):
        path, bounds = folder / name, row_bounds if name in ROW_ARRAYS else entry_bounds
        try:
            file = open_file(path)
        except FileNotFoundError:
            raise DamagedCacheError(f"{path} is missing") from None
        dtype = (ROW_ARRAYS | ENTRY_ARRAYS)[name]
        rows.arrays[name] = StoredArray(file, os.fspath(path), dtype, bounds, sums.view(np.uint64))
    return rows, header["source"]
