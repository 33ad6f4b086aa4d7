"""Turn a caller's arrays into ones that kernels can trust, without changing or needlessly copying them."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.kernels import scans
from nimsparse.errors import DataError

NATIVE_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
INT32, INT64 = np.dtype(np.int32), np.dtype(np.int64)
PATHS = (str, os.PathLike)
# Rows are searched for NaN in stretches of this many values, to bound the mask's memory.
SEARCH_STRETCH = 1 << 20
_EMPTY_FIELDS = vars(sparse.csr_array((1, 1)))


def as_floats(values: Any, name: str) -> AnyArray:
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        if hasattr(values, "mask") and np.ma.is_masked(values):
            raise ValueError("some of its values are masked")
        return array if array.dtype in NATIVE_FLOATS and array.flags.aligned else array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must hold real numbers: {error}") from None


def _checked_structure(X: Any, n_major: int, n_minor: int) -> tuple[AnyArray, AnyArray, bool]:
    """A compressed matrix's indptr and indices in one native type, and whether they are canonical."""
    indptr, indices = np.asarray(X.indptr), np.asarray(X.indices)
    if indptr.dtype.kind not in "iu" or indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise DataError("X is corrupt: indptr and indices must be vectors of integers")
    kind = INT32 if indptr.dtype == indices.dtype == INT32 else INT64
    if not (indptr.dtype == indices.dtype == kind and indptr.flags.carray and indices.flags.carray):
        indptr, indices = np.require(indptr, kind, ["C", "A"]), np.require(indices, kind, ["C", "A"])
    if (
        indptr.shape != (n_major + 1,)
        or indptr.item(0) != 0
        or (n_entries := indptr.item(-1)) > min(len(indices), len(X.data))
    ):
        raise DataError("X is corrupt: indptr does not match its shape, indices and data")
    if fall := scans.first_fall(indptr):
        raise DataError(f"X is corrupt: indptr decreases at position {fall}")
    indices = indices[:n_entries]
    faults = scans.index_faults(indptr, indices, n_minor)
    if faults and faults & scans.Fault.OUT_OF_RANGE:
        place = ((indices < 0) | (indices >= n_minor)).argmax()
        raise DataError(f"X is corrupt: indices[{place}] is {indices[place]}, outside 0 to {n_minor - 1}")
    return indptr, indices, not faults


def _as_csr(X: Any) -> Any:
    """SciPy's conversions write wherever an index points, so each format is checked first."""
    if X.format == "csc":
        _checked_structure(X, X.shape[1], X.shape[0])
    elif X.format == "bsr":
        _checked_structure(X, X.shape[0] // X.blocksize[0], X.shape[1] // X.blocksize[1])
    elif X.format == "coo":
        for name, places, size in zip(("row", "col"), (X.row, X.col), X.shape, strict=True):
            if len(places) != len(X.data) or (len(places) and not 0 <= places.min() <= places.max() < size):
                raise DataError(f"X is corrupt: its {name} indices do not match its shape and data")
        # Repeated entries are summed by the conversion, which must not happen in a small integer type.
        X = sparse.coo_array((as_floats(X.data, "X"), (X.row, X.col)), shape=X.shape)
    return X if X.format == "csr" else X.tocsr()


def wrap_csr(values: AnyArray, indices: AnyArray, indptr: AnyArray, n_columns: int) -> Any:
    """A csr_array on these very arrays; SciPy's constructor may scan and narrow the indices."""
    X, shape = object.__new__(sparse.csr_array), (len(indptr) - 1, int(n_columns))
    # Even an empty matrix takes SciPy a tenth of a small fit. If a release renames `_shape`, that is paid.
    vars(X).update(_EMPTY_FIELDS, _shape=shape)
    if X.shape != shape:
        X = sparse.csr_array(shape, dtype=values.dtype)
    X.data, X.indices, X.indptr = values, indices, indptr
    return X


def _checked_sparse(X: Any) -> Any:
    X = _as_csr(X)
    indptr, indices, canonical = _checked_structure(X, *X.shape)
    values = np.ascontiguousarray(as_floats(X.data[: len(indices)], "X"))
    if values.ndim != 1:
        raise DataError("X is corrupt: its data must be a vector")
    checked = wrap_csr(values, indices, indptr, X.shape[1])
    if not canonical:
        checked = checked.astype(np.float64, copy=True)
        checked.sum_duplicates()
    return checked


def checked_matrix(X: Any, *, finite: bool = True) -> Any:
    """X as a csr_array with sorted, distinct indices, or a 2-D array; float32 or float64 either way.

    With `finite` False the search for NaN and infinity is left to a caller who reads the values anyway.
    """
    if not (is_sparse := sparse.issparse(X)):
        if isinstance(X, PATHS):
            raise DataError("X is a path; read it with read_libsvm or TableFile, or use fit_file")
        X = as_floats(X, "X")
    if X.ndim != 2:
        raise DataError(f"X must have two dimensions, rows and features; its shape is {X.shape}")
    if is_sparse:
        X = _checked_sparse(X)
    if finite:
        require_finite(X)
    return X


def require_finite(X: Any, first_row: int = 0, columns: AnyArray | None = None) -> None:
    """Name the first NaN or infinity of a checked matrix; `columns` gives its columns' outside numbers."""
    values = X.data[:, None] if sparse.issparse(X) else X
    stride = max(1, SEARCH_STRETCH // max(values.shape[1], 1))
    for start in range(0, len(values), stride):
        finite = np.isfinite(values[start : start + stride])
        if not finite.all():
            row, column = np.argwhere(~finite)[0] + (start, 0)
            value = values[row, column]
            if sparse.issparse(X):
                row, column = np.searchsorted(X.indptr, row, side="right") - 1, X.indices[row]
            place = f"X[{first_row + row}, {column if columns is None else columns[column]}]"
            raise DataError(f"{place} is {'NaN' if np.isnan(value) else 'infinite'}; values must be finite")


def cleared_where_absent(vector: Floats, weights: Floats | None) -> Floats:
    """The vector with 0 for each NaN or infinity in a row of weight 0."""
    if weights is None or (finite := np.isfinite(vector)).all():
        return vector
    return np.where(finite | (weights > 0), vector, 0.0)


def _is_missing(label: Any) -> bool:
    try:
        return label is None or label is np.ma.masked or bool(label != label)
    except TypeError:  # pandas.NA has no truth value
        return True
    except ValueError:  # an array is no label, but it is not missing either
        return False


def require_present(labels: Iterable[Any], name: str, first_row: int = 0) -> None:
    """Name the first None, NaN, NaT, NA or masked value."""
    for row, label in enumerate(labels, first_row):
        if type(label) is not str and _is_missing(label):
            raise DataError(f"{name}[{row}] is {label}; rows with missing labels cannot be used")


def require_one_per_row(shape: tuple[int, ...], name: str, n_rows: int) -> None:
    if shape not in ((n_rows,), (n_rows, 1)):
        raise DataError(f"{name} must have one value for each of the {n_rows} rows; its shape is {shape}")


def checked_vector(
    values: Any,
    name: str,
    n_rows: int,
    *,
    nonnegative: bool = False,
    first_row: int = 0,
    weights: Floats | None = None,
) -> Floats:
    """One finite float64 for each row; a single number stands for all. Messages count rows from `first_row`.

    A row with 0 in `weights` counts as absent, so it may hold anything: the log of no exposure, say.
    """
    vector = as_floats(values, name)
    if vector.ndim == 0:
        vector = np.full(n_rows, vector)
    require_one_per_row(vector.shape, name, n_rows)
    vector = np.ascontiguousarray(vector.reshape(n_rows), dtype=np.float64)
    vector = cleared_where_absent(vector, weights)
    if not scans.all_finite(vector):
        bad = np.isfinite(vector).argmin()
        raise DataError(f"{name}[{first_row + bad}] is {vector[bad]}; NaN and infinity cannot be used")
    if nonnegative and n_rows and vector.min() < 0:
        raise DataError(f"{name}[{first_row + vector.argmin()}] is {vector.min():g}; it must not be negative")
    return vector
