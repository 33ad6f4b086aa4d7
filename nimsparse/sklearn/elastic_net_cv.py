"""LassoCV and ElasticNetCV: one `cross_validate` for each l1 ratio."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import check_cv

from nimsparse import errors
from nimsparse._utils.arrays import Floats
from nimsparse.data.validation import require_finite
from nimsparse.errors import DataError, OptionError
from nimsparse.selection.cross_validation import cross_validate
from nimsparse.sklearn.base import (
    DEFAULT_TOL,
    BaseSingleTarget,
    ConvergenceWarning,
    checked_data,
    fit_keywords,
    iterations,
    routed_keywords,
)
from nimsparse.sklearn.parameters import (
    ARRAY,
    BOOLEAN,
    COUNT,
    FRACTION,
    NONE,
    RULES,
    UNSET,
    Rules,
    is_set,
    subset,
)
from nimsparse.sklearn.targets import (
    one_or_all,
)

DEFAULT_GRID_SIZE = 100
# Where no weight would leave zero, scikit-learn fills its grid with this.
LEAST_ALPHA = 1e-15


def _zeroing_l1(X: Any, y: Floats, weights: Floats | None, fit_intercept: bool, positive: bool) -> float:
    """The least l1 penalty at which every weight is zero."""
    shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    pulls = shares * (y - shares @ y if fit_intercept else y)
    if fit_intercept:
        pulls -= shares * pulls.sum()  # what rounding left would be multiplied by a column's mean
    slopes = X.T @ pulls if sparse.issparse(X) or X.dtype == np.float64 else np.einsum("ij,i->j", X, pulls)
    if not np.isfinite(slopes).all():
        require_finite(X)
        raise DataError(errors.TOO_LARGE)
    return float((slopes if positive else np.abs(slopes)).max())


class BasePathCV(BaseSingleTarget):
    """The search over alpha and the l1 ratio."""

    _rules: ClassVar[Rules] = {
        **RULES,
        "alphas": (COUNT, ARRAY, NONE, UNSET),
        "l1_ratio": (FRACTION, ARRAY),
        "precompute": (BOOLEAN, ARRAY, subset("auto")),
    }
    alphas: Any
    n_alphas: Any
    eps: float
    cv: Any
    fit_intercept: bool
    positive: bool

    def _is_listed(self) -> bool:
        return bool(ARRAY.holds(self.alphas))

    def _grids(self, X: Any, y: Floats, weights: Floats | None, ratios: Floats) -> Floats:
        """A row of alphas for each ratio."""
        if self._is_listed():
            alphas = np.array(self.alphas, np.float64)
            if alphas.ndim != 1 or not len(alphas) or not ((alphas >= 0) & (alphas < np.inf)).all():
                raise OptionError(
                    f"alphas must be a count or a list of numbers in [0, inf); got {self.alphas!r}"
                )
            return np.tile(np.sort(alphas)[::-1], (len(ratios), 1))
        counts = [int(count) for count in (self.alphas, self.n_alphas) if is_set(count, DEFAULT_GRID_SIZE)]
        if len(counts) > 1:
            raise OptionError("give the count in either 'alphas' or 'n_alphas', but not both")
        if not ratios.all():
            raise OptionError(
                "no alpha zeroes the weights at l1_ratio=0, so 'alphas' must list the values to try"
            )
        firsts = _zeroing_l1(X, y, weights, self.fit_intercept, self.positive) / ratios[:, None]
        steps = np.geomspace(1.0, self.eps, counts[0] if counts else DEFAULT_GRID_SIZE)
        return np.where(firsts > LEAST_ALPHA, firsts * steps, LEAST_ALPHA)

    def _search(self, X: Any, y: Any, sample_weight: Any, params: dict[str, Any], l1_ratio: Any) -> float:
        """Set the fitted attributes, and return the chosen l1 ratio."""
        X, y, weights = checked_data(self, X, y, sample_weight, y_numeric=True)
        ratios = np.atleast_1d(np.array(l1_ratio, np.float64))
        if ratios.ndim != 1 or not len(ratios) or not ((ratios >= 0) & (ratios <= 1)).all():
            raise OptionError(f"l1_ratio must be one or more numbers between 0 and 1; got {l1_ratio!r}")
        grids = self._grids(X, np.asarray(y, np.float64), weights, ratios)
        routed, rows = routed_keywords(self, "fit", weights, params), np.arange(len(y))
        splits = check_cv(self.cv).split(X, y, **({} if routed is None else routed.splitter.split))
        # A fold may be given as masks.
        folds = [(rows[train], rows[test]) for train, test in splits]
        keywords, tables, choices, unproven = fit_keywords(vars(self)), [], [], 0
        for ratio, grid in zip(ratios.tolist(), grids, strict=True):
            with warnings.catch_warnings():
                # One warning that scikit-learn's filters know follows the whole search.
                warnings.simplefilter("ignore", errors.ConvergenceWarning)
                result = cross_validate(
                    X,
                    y,
                    loss="squared",
                    score="squared_error",
                    # It wants two folds for its standard errors.
                    folds=folds * 2 if len(folds) == 1 else folds,
                    penalties=grid,
                    l1_ratio=ratio,
                    sample_weight=weights,
                    **keywords,
                )
            # The path holds a repeated alpha once.
            steps = np.searchsorted(-result.penalties, -grid)
            tables.append(result.fold_scores[: len(folds), steps].T)
            # Unlike in `result.mean`, every fold counts alike.
            means = tables[-1].mean(axis=1)
            best = means.argmin()
            choices.append((means[best], ratio, float(grid[best]), result.path[steps[best]]))
            unproven += int((~result.converged[steps]).sum())
        if unproven:
            errors.warn(
                f"at {unproven} of {grids.size} alphas a fit did not converge; raise max_iter, tol or the least alpha",
                ConvergenceWarning,
            )
        _, ratio, self.alpha_, model = min(choices, key=lambda choice: choice[0])
        assert model.report is not None
        self.alphas_ = grids[0] if self._is_listed() else one_or_all(grids)
        self.mse_path_ = np.squeeze(tables)
        self.coef_ = np.array(model.coef, X.dtype)
        self.intercept_ = X.dtype.type(model.intercept) if self.fit_intercept else 0.0
        self.n_iter_, self.report_ = iterations(model), model.report
        self.dual_gap_ = np.nan if model.report.gap is None else model.report.gap
        return ratio


class LassoCV(BasePathCV, linear_model.LassoCV):
    """`Lasso` with alpha chosen by cross-validation.

    Parameters
    ----------
    eps : float, default=1e-3
        The last alpha of a counted grid over its first.
    n_alphas : int, optional
        The older name for a count of `alphas`.
    alphas : int or array-like, default=100
        The strengths to try, or their number, on a log scale down from the least that zeroes every weight.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    precompute : object
        Accepted for scikit-learn's sake; no effect.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    cv : int, splitter or iterable, optional
        The folds; by default 5 runs of consecutive rows.
    verbose : int, default=0
        If not 0, print a line for each epoch.
    n_jobs : int, optional
        Number of threads; None or a negative number means all.
    positive : bool, default=False
        Keep the weights at 0 or above.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    selection : object
        Accepted for scikit-learn's sake; no effect.

    Attributes
    ----------
    alpha_ : float
        The choice.
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    alphas_ : ndarray
        The grid, strongest first.
    mse_path_ : ndarray
        The held-out mean squared error by alpha and fold, less any axis of length 1.
    dual_gap_ : float
        The proven gap of the chosen fit; NaN for alpha = 0.
    n_iter_ : int
        Its epochs, from the fit before it on the path.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> X, y = [[value] for value in range(12)], [2 * value for value in range(12)]
    >>> LassoCV(alphas=[10, 0.1], cv=3).fit(X, y).alpha_
    0.1
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        n_alphas: int | str = "deprecated",
        alphas: Any = DEFAULT_GRID_SIZE,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps = eps
        self.n_alphas = n_alphas
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.copy_X = copy_X
        self.cv = cv
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params` go to the splitter, by scikit-learn's metadata routing."""
        self._search(X, y, sample_weight, params, 1.0)
        return self


class ElasticNetCV(BasePathCV, linear_model.ElasticNetCV):
    """`ElasticNet` with alpha and l1_ratio chosen by cross-validation.

    Parameters
    ----------
    l1_ratio : float or array-like, default=0.5
        The l1 fractions of the penalty to try, from 0 to 1. With 0, `alphas` must be a list.
    eps : float, default=1e-3
        The last alpha of a counted grid over its first.
    n_alphas : int, optional
        The older name for a count of `alphas`.
    alphas : int or array-like, default=100
        The strengths to try, or their number, on a log scale down from the least that zeroes every weight.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    precompute : object
        Accepted for scikit-learn's sake; no effect.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    cv : int, splitter or iterable, optional
        The folds; by default 5 runs of consecutive rows.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    verbose : int, default=0
        If not 0, print a line for each epoch.
    n_jobs : int, optional
        Number of threads; None or a negative number means all.
    positive : bool, default=False
        Keep the weights at 0 or above.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    selection : object
        Accepted for scikit-learn's sake; no effect.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The choice.
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    alphas_ : ndarray
        The grid, strongest first; a counted grid has a row for each of several ratios.
    mse_path_ : ndarray
        The held-out mean squared error by ratio, alpha and fold, less any axis of length 1.
    dual_gap_ : float
        The proven gap of the chosen fit; NaN for alpha = 0.
    n_iter_ : int
        Its epochs, from the fit before it on the path.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> X, y = [[value] for value in range(12)], [2 * value for value in range(12)]
    >>> ElasticNetCV(l1_ratio=[0.5, 1], alphas=[10, 0.1], cv=3).fit(X, y).mse_path_.shape
    (2, 2, 3)
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        n_alphas: int | str = "deprecated",
        alphas: Any = DEFAULT_GRID_SIZE,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.n_alphas = n_alphas
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params` go to the splitter, by scikit-learn's metadata routing."""
        self.l1_ratio_ = self._search(X, y, sample_weight, params, self.l1_ratio)
        return self
