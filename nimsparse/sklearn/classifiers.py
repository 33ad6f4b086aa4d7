"""LogisticRegression and LinearSVC."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn import linear_model, svm
from sklearn.utils.multiclass import check_classification_targets

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data import labels
from nimsparse.errors import DataError, OptionError
from nimsparse.fitting.fit_problem import FitProblem, threads
from nimsparse.fitting.options import strengths_from_C
from nimsparse.model.linear import Model
from nimsparse.sklearn.base import (
    DEFAULT_TOL,
    BaseClassifier,
    checked_data,
    earlier_weights,
    fit_options,
    iterations,
    new_problem,
    solver_name,
    starting_model,
)
from nimsparse.sklearn.parameters import FRACTION, NONE, POSITIVE, RULES, Rules, is_set, subset
from nimsparse.solvers.base import Solver

# The intercept of a class without weight: finite for the metrics' sake, with a probability that rounds to 0.
ABSENT_INTERCEPT = -1000.0


def checked_labelled(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """`checked_data`, after a search for missing labels: scikit-learn would make 'nan' a class."""
    labels.as_labels(y)
    return checked_data(estimator, X, y, sample_weight)


def coded_classes(y: AnyArray) -> tuple[AnyArray, Integers]:
    """The sorted labels, and each row's position among them."""
    check_classification_targets(y)
    classes = np.unique(y)
    if len(classes) < 2:
        raise DataError(
            f"the data holds only one class, {classes.tolist()[0]!r}; a classifier needs at least two"
        )
    return classes, np.searchsorted(classes, y)


def class_factors(class_weight: Any, classes: AnyArray, codes: Integers, weights: Floats | None) -> Floats:
    return labels.class_factors(class_weight, classes, np.bincount(codes, weights).astype(np.float64))


def weighted_classes(totals: AnyArray) -> Integers:
    """The positions of the classes whose total weight is not 0."""
    if np.count_nonzero(totals) < 2:
        raise DataError("at most one class has rows of any weight; a classifier needs at least two")
    return np.flatnonzero(totals)


def row_weights(factors: Floats, codes: Integers, weights: Floats | None) -> Floats | None:
    if (factors == 1).all():
        return weights
    return factors[codes] if weights is None else factors[codes] * weights


def reciprocal(strength: Any) -> Any:
    """C from alpha or alpha from C, where 0 and infinity are each other's."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / np.abs(strength, dtype=np.float64)


def solve_at_C(problem: FitProblem, C: float, l1_ratio: float, start: Model | None = None) -> Model:
    return problem.solve(*strengths_from_C(C, l1_ratio, problem.total_weight), start)


def class_table(model: Model, n_classes: int) -> Floats:
    """A model of class positions in scikit-learn's shape: a row for each class, or one for two classes.

    The last column is the intercept.
    """
    rows = np.column_stack([np.atleast_2d(model.coef), np.atleast_1d(model.intercept)])
    if n_classes == 2:
        return rows
    table = np.zeros((n_classes, rows.shape[1]))
    table[:, -1] = ABSENT_INTERCEPT
    table[model.classes] = rows if model.multi_class else rows * [[-0.5], [0.5]]
    return table


class BaseLogistic(BaseClassifier):
    def predict_proba(self: Any, X: Any) -> AnyArray:
        """The probability of each class, a column for each of `classes_`."""
        margins = self.decision_function(X)
        return expit(np.column_stack([-margins, margins])) if margins.ndim == 1 else softmax(margins, axis=1)


class LogisticRegression(BaseLogistic, linear_model.LogisticRegression):
    """Logistic regression, multinomial for more than two classes.

    Minimises sum_i s_i log_loss_i + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2).

    Parameters
    ----------
    penalty : {"l1", "l2", "elasticnet", None}, optional
        If given, it overrules `l1_ratio`; None means no penalty.
    alpha : float, default=1.0
        Strength of the penalty; 0 means none.
    C : float, default=1.0
        1 / alpha. Give one of the two.
    l1_ratio : float, default=0.0
        The l1 fraction of the penalty, from 0 to 1.
    dual : object
        Accepted for scikit-learn's sake; no effect.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    intercept_scaling : object
        Accepted for scikit-learn's sake; no effect.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    solver : str or Solver, default="auto"
        One of our names or solver objects. Each of scikit-learn's names means "auto".
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    verbose : int, default=0
        If not 0, print a line for each epoch.
    warm_start : bool, default=False
        Start from the last fit's weights.
    n_jobs : int, optional
        Number of threads; None or a negative number means all.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels.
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
    >>> model = LogisticRegression(alpha=0.1).fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist()
    ['no', 'yes']
    """

    _rules: ClassVar[Rules] = {**RULES, "l1_ratio": (FRACTION, NONE), "penalty": (*RULES["penalty"], NONE)}
    alpha = 1.0  # for pickles older than this parameter

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        alpha: float = 1.0,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = DEFAULT_TOL,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str | Solver = "auto",
        max_iter: int | None = None,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs

    def _penalty(self) -> tuple[float, float]:
        """C and l1_ratio. The older `penalty`, if given, decides."""
        if is_set(self.C, 1) and is_set(self.alpha, 1):
            raise OptionError("set either 'alpha' or 'C', which is 1 / alpha, but not both")
        if self.penalty is None:
            return np.inf, 0.0
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise OptionError("penalty='elasticnet' needs an l1_ratio")
        C = self.C if is_set(self.C, 1) else reciprocal(self.alpha)
        return C, {"l1": 1.0, "l2": 0.0}.get(self.penalty, self.l1_ratio or 0.0)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_labelled(self, X, y, sample_weight)
        classes, codes = coded_classes(y)
        weights = row_weights(class_factors(self.class_weight, classes, codes, weights), codes, weights)
        options = fit_options(vars(self), loss="logistic")
        earlier = earlier_weights(self, 1 if len(classes) == 2 else len(classes), X.shape[1])
        with threads(options.n_threads):
            problem = new_problem(X, codes, weights, options)
            every_class = problem.classes is not None and len(problem.classes) == len(classes)
            start = starting_model(problem, *earlier) if earlier and every_class else None
            model = solve_at_C(problem, *self._penalty(), start)
        table = class_table(model, len(classes))
        self.classes_ = classes
        self.coef_, self.intercept_ = table[:, :-1].astype(X.dtype), table[:, -1].astype(X.dtype)
        self.n_iter_ = np.array([iterations(model)], np.int32)
        self.solver_, self.report_ = solver_name(model), model.report
        return self


class LinearSVC(BaseClassifier, svm.LinearSVC):
    """A linear support vector classifier, one-vs-rest for more than two classes.

    Minimises C sum_i s_i max(0, 1 - y_i z_i)^2 + |w|^2 / 2, or + |w|_1. The plain hinge is not squared.

    Parameters
    ----------
    penalty : {"l2", "l1"}, default="l2"
        The norm of the penalty.
    loss : {"squared_hinge", "hinge"}, default="squared_hinge"
        Either goes with either penalty.
    dual : object
        Accepted for scikit-learn's sake; no effect.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    C : float, default=1.0
        Weight of the loss against the penalty.
    multi_class : str, default="ovr"
        Crammer-Singer is refused.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    intercept_scaling : object
        Accepted for scikit-learn's sake; no effect.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class.
    verbose : int, default=0
        If not 0, print a line for each epoch.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels.
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : int or ndarray
        Epochs, rounded up.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for more than two classes.

    Examples
    --------
    >>> LinearSVC().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).predict([[0.5], [2.5]]).tolist()
    [0, 1]
    """

    _rules: ClassVar[Rules] = {**RULES, "C": (POSITIVE,), "penalty": (subset("l1", "l2"),)}

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: bool | str = "auto",
        tol: float = DEFAULT_TOL,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.loss = loss
        self.dual = dual
        self.tol = tol
        self.C = C
        self.multi_class = multi_class
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.verbose = verbose
        self.random_state = random_state
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = checked_labelled(self, X, y, sample_weight)
        if self.multi_class != "ovr":
            raise OptionError(
                "multi_class='crammer_singer' is not supported; use 'ovr', or sklearn.svm.LinearSVC"
            )
        classes, codes = coded_classes(y)
        factors = class_factors(self.class_weight, classes, codes, weights)
        options = fit_options(vars(self), loss=self.loss)

        def against_the_rest(positive: int) -> Model:
            is_positive = (codes == positive).astype(np.int64)
            # As in LIBLINEAR, with many classes a class's weight counts only where it is the positive one.
            pair = factors if len(classes) == 2 else np.array([1.0, factors[positive]])
            problem = new_problem(X, is_positive, row_weights(pair, is_positive, weights), options)
            return solve_at_C(problem, self.C, self.penalty == "l1")

        present = weighted_classes(np.bincount(codes, weights) * factors)
        with threads(options.n_threads):
            models = [
                against_the_rest(positive) for positive in ([1] if len(classes) == 2 else present.tolist())
            ]
        coef, intercept = np.array([m.coef for m in models]), np.array([m.intercept for m in models])
        if len(classes) > 2:
            self.coef_ = np.zeros((len(classes), X.shape[1]))
            self.intercept_: Any = np.full(len(classes), ABSENT_INTERCEPT)
            self.coef_[present], self.intercept_[present] = coef, intercept
        else:
            self.coef_, self.intercept_ = coef, intercept
        if not self.fit_intercept and len(present) == len(classes):
            self.intercept_ = 0.0
        self.classes_ = classes
        self.n_iter_ = max(map(iterations, models))
        self.report_ = models[0].report if len(classes) == 2 else [model.report for model in models]
        return self
