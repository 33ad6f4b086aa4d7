"""Write encoded columns as the rows of a CSR matrix."""

from typing import Any

import numpy as np

from nimsparse.data.tables import _encode
from nimsparse.data.validation import wrap_csr

NO_FEATURE = -1


def sparse_rows(runs: list[tuple[int, list[tuple[Any, ...]]]], n_features: int) -> Any:
    """Each run of rows has its length, and its columns as `_encode.write_rows` takes them."""
    # A gap in numbers can take two entries. Pages that stay unwritten take no memory.
    room = sum(
        length * (1 + (len(column) > 2 and column[2] != NO_FEATURE))
        for length, columns in runs
        for column in columns
    )
    indptr = np.zeros(sum(length for length, _ in runs) + 1, np.int64)
    indices, values, start = np.empty(room, np.int32), np.empty(room), 0
    for length, columns in runs:
        _encode.write_rows(columns, indptr[start : start + length + 1], indices, values)
        start += length
    for array in (indices, values):
        array.resize(indptr[-1], refcheck=False)
    kind = np.int32 if indptr[-1] <= np.iinfo(np.int32).max else np.int64
    return wrap_csr(values, indices.astype(kind, copy=False), indptr.astype(kind), n_features)
