"""QuantileRegressor and LinearSVR, whose losses are measured in absolute errors."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn import linear_model, svm

from nimsparse import solvers
from nimsparse.errors import OptionError
from nimsparse.fitting.options import strengths_from_C
from nimsparse.sklearn.base import DEFAULT_TOL, BaseSingleTarget, checked_data, iterations
from nimsparse.sklearn.parameters import POSITIVE, RULES, SOLVER_OBJECT, THEIR_LP_SOLVERS, Rules, subset
from nimsparse.sklearn.targets import fit_targets, total_weight
from nimsparse.solvers.base import Solver


class QuantileRegressor(BaseSingleTarget, linear_model.QuantileRegressor):
    """Minimise mean max(q r, (q - 1) r) + alpha |w|_1, where r = y - z and q is the quantile.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile to predict, above 0 and below 1.
    alpha : float, default=1.0
        Strength of the penalty.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    solver : str or Solver, default="auto"
        One of our names or solver objects. Each of scikit-learn's names means "auto".
    solver_options : dict, optional
        Refused unless empty, as they belong to SciPy's solvers. Use `max_iter` and `tol`.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int
        Epochs, rounded up.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> model = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [0, 2, 40, 6, 8])
    >>> model.coef_.round(3).tolist()
    [2.0]
    """

    _rules: ClassVar[Rules] = {
        **RULES,
        "solver": (subset(*THEIR_LP_SOLVERS, *solvers.names()), SOLVER_OBJECT),
    }

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str | Solver = "auto",
        solver_options: dict[str, Any] | None = None,
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_data(self, X, y, sample_weight, y_numeric=True)
        if self.solver_options:
            raise OptionError(
                "solver_options are for scipy.optimize.linprog, which is not used; set max_iter or tol instead"
            )
        loss = f"quantile:{float(self.quantile)!r}"
        (model,) = fit_targets(self, loss, X, y, weights, [(self.alpha, 0.0)])
        # The namesake gives float64 whatever X is.
        self.coef_, self.intercept_ = np.array(model.coef), float(model.intercept)
        self.n_iter_ = iterations(model)
        return self


class LinearSVR(BaseSingleTarget, svm.LinearSVR):
    """Linear support vector regression.

    Minimises C sum_i s_i max(0, |y_i - z_i| - epsilon) + |w|^2 / 2, or the same with each maximum squared.

    Parameters
    ----------
    epsilon : float, default=0.0
        Errors up to this size cost nothing.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    C : float, default=1.0
        Weight of the loss against the penalty.
    loss : {"epsilon_insensitive", "squared_epsilon_insensitive"}, default="epsilon_insensitive"
        Whether the error beyond `epsilon` counts as it is, or squared.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    intercept_scaling : object
        Accepted for scikit-learn's sake; no effect.
    dual : object
        Accepted for scikit-learn's sake; no effect.
    verbose : int, default=0
        If not 0, print a line for each epoch.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int
        Epochs, rounded up.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> LinearSVR(epsilon=0.75, C=10).fit([[0], [1], [2], [3]], [0, 2, 4, 6]).coef_.round(3).tolist()
    [1.5]
    """

    _rules: ClassVar[Rules] = {
        **RULES,
        "C": (POSITIVE,),
        "loss": (subset("epsilon_insensitive", "squared_epsilon_insensitive"),),
    }

    def __init__(
        self,
        *,
        epsilon: float = 0.0,
        tol: float = DEFAULT_TOL,
        C: float = 1.0,
        loss: str = "epsilon_insensitive",
        fit_intercept: bool = True,
        intercept_scaling: float = 1.0,
        dual: bool | str = "auto",
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int | None = None,
    ) -> None:
        self.epsilon = epsilon
        self.tol = tol
        self.C = C
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.dual = dual
        self.verbose = verbose
        self.random_state = random_state
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_data(self, X, y, sample_weight, y_numeric=True)
        penalty = strengths_from_C(self.C, 0.0, total_weight(y, weights))
        (model,) = fit_targets(self, f"{self.loss}:{float(self.epsilon)!r}", X, y, weights, [penalty])
        # LIBLINEAR gives float64 whatever X is.
        self.coef_ = np.array(model.coef)
        self.intercept_ = np.array([model.intercept]) if self.fit_intercept else 0.0
        self.n_iter_ = iterations(model)
        return self
