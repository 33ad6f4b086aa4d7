"""LinearRegression."""

from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from sklearn import linear_model

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.sklearn.base import DEFAULT_TOL, BaseRegressor, forget
from nimsparse.sklearn.targets import checked_targets, fit_targets, n_targets

# The eigenvalues of X'X keep about ten digits while the least is above this fraction of the largest.
MIN_EIGENVALUE_RATIO = 1e-6


def _singular_values(X: AnyArray, weights: Floats | None, centred: bool) -> Floats:
    """Of X as least squares sees it, largest first."""
    design = np.array(X, np.float64)
    if centred:
        design -= design.mean(axis=0) if weights is None else weights @ design / weights.sum()
    if weights is not None:
        design *= np.sqrt(weights)[:, None]
    if len(design) > design.shape[1]:
        squares = np.linalg.eigvalsh(design.T @ design)[::-1]
        if squares[-1] > MIN_EIGENVALUE_RATIO * squares[0]:
            return np.sqrt(squares)
    return linalg.svdvals(design, overwrite_a=True)


class LinearRegression(BaseRegressor, linear_model.LinearRegression):
    """Minimise sum_i s_i (y_i - z_i)^2, for each column of y. Of equally good weights it gives the shortest.

    Parameters
    ----------
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    tol : float, default=1e-8
        Bound on the objective's relative error. It is no cut-off for singular values.
    n_jobs : int, optional
        Number of threads; None or a negative number means all.
    positive : bool, default=False
        Keep the weights at 0 or above.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    rank_ : int
        How many of `singular_` stand above rounding. Only for dense X without `positive`.
    singular_ : ndarray
        The singular values of X, centred and weighted. Only for dense X without `positive`.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for several targets.

    Examples
    --------
    >>> LinearRegression().fit([[0], [1], [2], [3]], [1, 3, 5, 7]).coef_.round(3).tolist()
    [2.0]
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float = DEFAULT_TOL,
        n_jobs: int | None = None,
        positive: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_targets(self, X, y, sample_weight)
        fit_targets(self, "squared", X, y, weights, [(0.0, 0.0)] * n_targets(y))
        if y.ndim == 2:
            self.coef_: AnyArray = np.atleast_2d(self.coef_)
        forget(self, "rank_", "singular_")
        if not (sparse.issparse(X) or self.positive):
            values = _singular_values(X, weights, self.fit_intercept)
            self.rank_ = int((values > values[0] * max(X.shape) * np.finfo(np.float64).eps).sum())
            self.singular_ = values.astype(X.dtype)
        return self
