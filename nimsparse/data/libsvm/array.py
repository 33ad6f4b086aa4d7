"""The matrix that the readers return: a `csr_array` whose rows and copies remember the file's index base."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from scipy import sparse

# SciPy's methods whose result has each column where it was.
COPIES = ("copy", "astype", "asformat", "tocsr", "tocsc", "tocoo", "sorted_indices")
RESCALINGS = (
    "multiply",
    "power",
    "sign",
    "sqrt",
    "log1p",
    "__abs__",
    "__neg__",
    "__mul__",
    "__rmul__",
    "__truediv__",
)


def index_base_of(X: Any) -> int | None:
    """The index that X's file gave to column 0, if X knows it."""
    return getattr(X, "index_base", None)


class LibsvmArray(sparse.csr_array):
    """SciPy builds every result in this class, so one whose columns have moved has no `index_base`."""

    index_base: int

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        columns = key[-1] if isinstance(key, tuple) and len(key) > 1 else ...
        if isinstance(columns, slice):
            start, _, step = columns.indices(self.shape[-1])
            return _with_base_of(self, result) if (start, step) == (0, 1) else result
        return _with_base_of(self, result) if columns is ... else result


def _with_base_of(X: Any, result: Any) -> Any:
    if index_base_of(X) is not None and sparse.issparse(result) and result.ndim == 2:
        result.index_base = X.index_base
    return result


def _keeping_base(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def kept(self: LibsvmArray, *arguments: Any, **keywords: Any) -> Any:
        return _with_base_of(self, method(self, *arguments, **keywords))

    return kept


for _name in COPIES + RESCALINGS:
    setattr(LibsvmArray, _name, _keeping_base(getattr(sparse.csr_array, _name)))
