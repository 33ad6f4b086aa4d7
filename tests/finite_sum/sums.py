"""Small finite sums for `minimize`."""

import numpy as np


def soft_maxima(n=8, d=3, seed=0):
    """f_i(x) = logsumexp(A_i x + b_i) + |x - c_i|^2 / 20, as keywords for `minimize`."""
    rng = np.random.default_rng(seed)
    A, b, c = rng.normal(size=(n, 4, d)), rng.normal(size=(n, 4)), rng.normal(size=(n, d)) + 3

    def row_weights(i, x):
        exponentials = np.exp((z := A[i] @ x + b[i]) - z.max())
        return exponentials / exponentials.sum()

    def hess(i, x):
        p = row_weights(i, x)
        return A[i].T @ (np.diag(p) - np.outer(p, p)) @ A[i] + np.eye(d) / 10

    functions = {
        "fun": lambda i, x: np.logaddexp.reduce(A[i] @ x + b[i]) + (x - c[i]) @ (x - c[i]) / 20,
        "jac": lambda i, x: A[i].T @ row_weights(i, x) + (x - c[i]) / 10,
        "hess": hess,
    }
    return {**functions, "x0": np.zeros(d), "n_components": n}, (A, b, c)


def single(fun, jac, hess, x0):
    """One component, from functions of x alone."""
    functions = {"fun": lambda i, x: fun(x), "jac": lambda i, x: jac(x)}
    return {
        **functions,
        "hess": hess and (lambda i, x: hess(x)),
        "x0": np.array(x0, float),
        "n_components": 1,
    }
