"""Ridge's exact leave-one-out errors, at every alpha from one decomposition.

`cross_validate` holds the penalty on the mean loss fixed. Here it is fixed on the summed loss, rows may have
weights, and X may be wide.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from nimsparse._utils.arrays import Floats
from nimsparse.errors import DataError

# Rows are made dense about this many entries at a time.
BLOCK_ENTRIES = 2**20


class LeftOut(NamedTuple):
    residuals: Floats
    """Rows by targets by alphas: y less the prediction of the fit without that row."""
    coefs: Floats
    """Features by targets by alphas, fitted to all the rows."""
    intercepts: Floats
    """Targets by alphas."""


def leave_one_out(
    X: Any, Y: Floats, weights: Floats, alphas: Floats, fit_intercept: bool, by_svd: bool
) -> LeftOut:
    """Y has a column for each target. `by_svd` spares a dense X the digits that squaring it would lose."""
    kept = weights > 0
    if kept.sum() < 2:
        raise DataError("leave-one-out needs two rows of any weight, but the data has only 1 sample")
    X = sparse.csr_array(X, dtype=np.float64) if sparse.issparse(X) else np.asarray(X, np.float64)
    shares = weights / weights.sum() * fit_intercept
    means, levels = X.T @ shares, shares @ Y
    rows, unsubtracted = _centred(X if kept.all() else X[kept], means)
    solve = _by_rows if kept.sum() <= X.shape[1] + fit_intercept else _by_columns
    residuals = np.empty((*Y.shape, len(alphas)))
    residuals[kept], coefs = solve(
        rows,
        unsubtracted,
        Y[kept] - levels,
        weights[kept],
        alphas,
        fit_intercept,
        by_svd and not sparse.issparse(X),
    )
    intercepts = levels[:, None] - np.tensordot(means, coefs, 1)
    # Leaving out a row without weight changes nothing.
    residuals[~kept] = Y[~kept, :, None] - _times(X[~kept], coefs) - intercepts
    return LeftOut(residuals, coefs, intercepts)


def _times(matrix: Any, stack: Floats) -> Floats:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(matrix.shape[0], *stack.shape[1:])


def _centred(X: Any, means: Floats) -> tuple[Any, Floats]:
    """X, and the means that are still to be subtracted from it so that it can stay sparse."""
    if not sparse.issparse(X):
        return X - means, np.zeros(len(means))
    # The mean of a nearly full column can dwarf its spread, and would cancel badly in a product.
    now = np.where(2 * np.bincount(X.indices, minlength=len(means)) > X.shape[0], means, 0.0)
    return X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(now[None]), means - now


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _by_columns(
    X: Any, means: Floats, Y: Floats, weights: Floats, alphas: Floats, fit_intercept: bool, by_svd: bool
) -> tuple[Floats, Floats]:
    """For tall X: a left-out residual is the fitted one over 1 less the row's leverage."""
    scaled = sparse.diags_array(np.sqrt(weights)) @ X
    if by_svd:
        _, singular, transposed = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
        squares, axes = singular**2, transposed.T
    else:
        squares, axes = np.linalg.eigh(_dense(scaled.T @ scaled) - weights.sum() * np.outer(means, means))
    del scaled
    inverses = 1 / (np.maximum(squares, 0)[:, None] + alphas)
    # Y is centred whenever there are means, so they drop out of this product.
    turned = (axes.T @ (X.T @ (weights[:, None] * Y)))[:, :, None] * inverses[:, None]
    residuals, step = np.empty((*Y.shape, len(alphas))), max(1, BLOCK_ENTRIES // X.shape[1])
    turned_means, intercept_leverage = means @ axes, fit_intercept / weights.sum()
    for first in range(0, len(Y), step):
        rows = slice(first, first + step)
        block = X[rows] @ axes - turned_means
        leverages = weights[rows, None] * (block**2 @ inverses + intercept_leverage)
        residuals[rows] = (Y[rows, :, None] - _times(block, turned)) / (1 - leverages[:, None])
    return residuals, _times(axes, turned)


def _by_rows(
    X: Any, means: Floats, Y: Floats, weights: Floats, alphas: Floats, fit_intercept: bool, by_svd: bool
) -> tuple[Floats, Floats]:
    """For wide X: a left-out residual is the row's dual weight over its diagonal entry of (XX' + alpha)^-1."""
    roots = np.sqrt(weights)
    # The intercept fits the direction of `roots` exactly, so only the directions across it are decomposed.
    basis = linalg.qr(roots[:, None])[0][:, 1:] if fit_intercept else np.eye(len(roots))
    # With an intercept these columns sum to 0, so the means drop out of their products with X.
    weighted = roots[:, None] * basis
    if by_svd:
        axes, singular, _ = np.linalg.svd(weighted.T @ X, full_matrices=False)
        squares = singular**2
    else:
        squares, axes = np.linalg.eigh(weighted.T @ _dense(X @ X.T) @ weighted)
    axes = weighted @ axes
    inverses = 1 / (np.maximum(squares, 0)[:, None] + alphas)
    duals = _times(axes, (axes.T @ Y)[:, :, None] * inverses[:, None])
    return duals / (axes**2 @ inverses)[:, None], _times(X.T, duals)
