"""Small wide problems, and their optima by an independent solver."""

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from tests import reference


def wide_data(loss="logistic", n_rows=60, n_columns=90, density=0.1, classes=2, seed=0):
    rng = np.random.default_rng(seed)
    X = sparse.random_array((n_rows, n_columns), density=density, random_state=rng, format="csr")
    margins = X @ rng.normal(size=(n_columns, classes)) + rng.normal(size=(n_rows, classes)) / 2
    if loss == "poisson":
        return X, rng.poisson(np.exp(margins[:, 0] / 2)).astype(float)
    if loss == "squared":
        return X, margins[:, 0] + 3
    return X, margins.argmax(axis=1) if classes > 2 else np.where(margins[:, 0] > 0.3, 1.0, -1.0)


def optimum(X, y, **problem):
    with threadpool_limits(1):
        return reference.optimum(X.toarray(), y, **problem)
