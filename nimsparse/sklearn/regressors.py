"""Ridge, ElasticNet, Lasso and PoissonRegressor."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn import linear_model

from nimsparse.fitting.options import split_strength
from nimsparse.sklearn.base import (
    DEFAULT_TOL,
    BaseRegressor,
    iterations,
)
from nimsparse.sklearn.glm import BaseGLM
from nimsparse.sklearn.parameters import ARRAY, NONNEGATIVE, RULES, Rules
from nimsparse.sklearn.targets import checked_targets, fit_ridge, fit_targets, n_targets, one_or_all, reports
from nimsparse.solvers.base import Solver


class Ridge(BaseRegressor, linear_model.Ridge):
    """Minimise sum_i s_i (y_i - z_i)^2 + alpha |w|^2, for each column of y.

    Parameters
    ----------
    alpha : float or array-like, default=1.0
        Strength of the penalty, or one for each target.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    solver : str or Solver, default="auto"
        One of our names or solver objects. Each of scikit-learn's names means "auto".
    positive : bool, default=False
        Keep the weights at 0 or above.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int or ndarray
        Epochs, rounded up.
    solver_ : str
        The name of the solver that ran.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for several targets.

    Examples
    --------
    >>> Ridge(alpha=5).fit([[0], [1], [2], [3]], [0, 2, 4, 6]).coef_.round(3).tolist()
    [1.0]
    """

    _rules: ClassVar[Rules] = {**RULES, "alpha": (NONNEGATIVE, ARRAY)}

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        solver: str | Solver = "auto",
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_targets(self, X, y, sample_weight)
        fit_ridge(self, X, y, weights)
        return self


class ElasticNet(BaseRegressor, linear_model.ElasticNet):
    """Minimise mean (y - z)^2 / 2 + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2), for each column of y.

    Parameters
    ----------
    alpha : float, default=1.0
        Strength of the penalty.
    l1_ratio : float, default=0.5
        The l1 fraction of the penalty, from 0 to 1.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    precompute : object
        Accepted for scikit-learn's sake; no effect.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    warm_start : bool, default=False
        Start from the last fit's weights.
    positive : bool, default=False
        Keep the weights at 0 or above.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    selection : object
        Accepted for scikit-learn's sake; no effect.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int or ndarray
        Epochs, rounded up.
    dual_gap_ : float or ndarray
        The proven gap; NaN for alpha = 0.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for several targets.

    Examples
    --------
    >>> ElasticNet(alpha=1).fit([[0], [1], [2], [3]], [0, 2, 4, 6]).coef_.round(3).tolist()
    [1.143]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int | None = None,
        copy_X: bool = True,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """The input is checked whatever `check_input` says."""
        X, y, weights = checked_targets(self, X, y, sample_weight)
        models = fit_targets(
            self, "squared", X, y, weights, [split_strength(self.alpha, self.l1_ratio)] * n_targets(y)
        )
        self.n_iter_ = one_or_all([iterations(model) for model in models])
        self.dual_gap_ = one_or_all(np.array([report.gap for report in reports(models)], np.float64))
        return self


class Lasso(ElasticNet, linear_model.Lasso):
    """Minimise mean (y - z)^2 / 2 + alpha |w|_1: `ElasticNet` with l1_ratio = 1.

    Parameters
    ----------
    alpha : float, default=1.0
        Strength of the penalty.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    precompute : object
        Accepted for scikit-learn's sake; no effect.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    warm_start : bool, default=False
        Start from the last fit's weights.
    positive : bool, default=False
        Keep the weights at 0 or above.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    selection : object
        Accepted for scikit-learn's sake; no effect.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int or ndarray
        Epochs, rounded up.
    dual_gap_ : float or ndarray
        The proven gap; NaN for alpha = 0.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for several targets.

    Examples
    --------
    >>> Lasso(alpha=0.5).fit([[0], [1], [2], [3]], [0, 2, 4, 6]).coef_.round(3).tolist()
    [1.6]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            precompute=precompute,
            max_iter=max_iter,
            copy_X=copy_X,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
        )


class PoissonRegressor(BaseGLM, linear_model.PoissonRegressor):
    """Poisson regression with a log link.

    Minimises half the mean deviance + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2).

    Parameters
    ----------
    alpha : float, default=1.0
        Strength of the penalty.
    l1_ratio : float, default=0.0
        The l1 fraction of the penalty, from 0 to 1.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    solver : str or Solver, default="auto"
        One of our names or solver objects. Each of scikit-learn's names means "auto".
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    warm_start : bool, default=False
        Start from the last fit's weights.
    verbose : int, default=0
        If not 0, print a line for each epoch.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int or ndarray
        Epochs, rounded up.
    solver_ : str
        The name of the solver that ran.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit([[0], [1], [2], [3]], [1, 2, 4, 8]).coef_.round(3).tolist()
    [0.693]
    """

    l1_ratio = 0.0  # for pickles older than this parameter

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str | Solver = "auto",
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    def _variance_power(self) -> float:
        return 1.0
