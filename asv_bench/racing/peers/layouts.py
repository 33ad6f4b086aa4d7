"""A copy of X in the layout that a peer reads fastest."""

from typing import Any

import numpy as np
from scipy import sparse


def _compressed(kind: Any, X: Any) -> Any:
    X = kind(X, dtype=float, copy=True)
    X.sum_duplicates()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def by_columns(X: Any) -> Any:
    return _compressed(sparse.csc_matrix, X) if sparse.issparse(X) else np.array(X, float, order="F")


def by_rows(X: Any) -> Any:
    return _compressed(sparse.csr_matrix, X) if sparse.issparse(X) else np.array(X, float, order="C")
