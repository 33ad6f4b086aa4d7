"""GammaRegressor and TweedieRegressor, and what they share with PoissonRegressor."""

from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.validation import check_is_fitted, validate_data

from nimsparse._utils.arrays import AnyArray
from nimsparse.errors import OptionError
from nimsparse.fitting.options import split_strength
from nimsparse.sklearn.base import (
    DEFAULT_TOL,
    BaseSingleTarget,
    checked_data,
    checked_weights,
    iterations,
    solver_name,
)
from nimsparse.sklearn.targets import (
    fit_targets,
)
from nimsparse.solvers.base import Solver

LOSS_OF_POWER = {0.0: "squared", 1.0: "poisson", 2.0: "gamma"}


class BaseGLM(BaseSingleTarget):
    """A model whose variance goes with a power of its mean. The link is the log, or at power 0 the identity."""

    alpha: float
    l1_ratio: float
    coef_: AnyArray
    intercept_: float

    def _variance_power(self) -> float:
        raise NotImplementedError

    def _loss_name(self) -> str:
        power = float(self._variance_power())
        return LOSS_OF_POWER.get(power, f"tweedie:{power!r}")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_data(self, X, y, sample_weight, y_numeric=True)
        penalty = split_strength(self.alpha, self.l1_ratio)
        (model,) = fit_targets(self, self._loss_name(), X, y, weights, [penalty])
        self.n_iter_, self.solver_ = iterations(model), solver_name(model)
        return self

    def predict(self, X: Any) -> AnyArray:
        """The expected target of each row."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], reset=False)
        margins = X @ self.coef_ + self.intercept_
        return np.exp(margins) if self._variance_power() else margins

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D^2, the fraction of the deviance that the model explains."""
        means, power = self.predict(X), self._variance_power()
        if power:
            # The metric refuses a mean that has underflowed to 0.
            means = np.maximum(means, np.finfo(np.float64).tiny, dtype=np.float64)
        weights = checked_weights(sample_weight, len(means))
        return float(d2_tweedie_score(y, means, sample_weight=weights, power=power))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = bool(self._variance_power() != 0)
        return tags


class GammaRegressor(BaseGLM, linear_model.GammaRegressor):
    """Gamma regression with a log link, for targets above 0.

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
    n_iter_ : int
        Epochs, rounded up.
    solver_ : str
        The name of the solver that ran.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> GammaRegressor(alpha=0).fit([[0], [1], [2], [3]], [1, 2, 4, 8]).coef_.round(3).tolist()
    [0.693]
    """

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
        return 2.0


class TweedieRegressor(BaseGLM, linear_model.TweedieRegressor):
    """Regression whose variance goes with a power of the mean.

    Minimises half the mean deviance + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2).

    Parameters
    ----------
    power : float, default=0.0
        0 (normal), or from 1 (Poisson) to 2 (gamma). Other powers are refused.
    alpha : float, default=1.0
        Strength of the penalty.
    l1_ratio : float, default=0.0
        The l1 fraction of the penalty, from 0 to 1.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    link : {"auto", "identity", "log"}, default="auto"
        The identity at power 0, and otherwise the log. The other pairings are refused.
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
    n_iter_ : int
        Epochs, rounded up.
    solver_ : str
        The name of the solver that ran.
    report_ : Report
        The solver, objective, gap and history.

    Examples
    --------
    >>> TweedieRegressor(power=1.5, alpha=0).fit([[0], [1], [2], [3]], [1, 2, 4, 8]).coef_.round(3).tolist()
    [0.693]
    """

    def __init__(
        self,
        *,
        power: float = 0.0,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        link: str = "auto",
        solver: str | Solver = "auto",
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.power = power
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.link = link
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    def _variance_power(self) -> float:
        return self.power

    def _loss_name(self) -> str:
        if self.power != 0 and not 1 <= self.power <= 2:
            raise OptionError(
                f"power={self.power} is not supported; use 0 or a power from 1 to 2,"
                " or sklearn.linear_model.TweedieRegressor"
            )
        link = "log" if self.power else "identity"
        if self.link not in ("auto", link):
            raise OptionError(
                f"link={self.link!r} is not supported with power={self.power}; use link={link!r},"
                " or sklearn.linear_model.TweedieRegressor"
            )
        return super()._loss_name()
