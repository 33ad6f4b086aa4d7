"""What the estimators share. Each extends its scikit-learn namesake, and replaces how it is fitted.

Only scikit-learn's public names are used. A namesake's `__init__`, tags and parameter checks change between
releases, so none of them is called.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn import exceptions, get_config
from sklearn.utils import ClassifierTags, InputTags, RegressorTags, Tags, TargetTags, check_random_state
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import validate_data

from nimsparse import errors
from nimsparse._utils.arrays import Floats
from nimsparse.data.validation import checked_matrix, checked_vector
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.sklearn.parameters import RULES, THEIR_LP_SOLVERS, THEIR_SOLVERS, Rules, check_parameters

DEFAULT_TOL = FitOptions.tol
# Code written for scikit-learn asks for 0 or 1e-16 to mean "all it can do"; no such gap can be proven.
MIN_TOL = 1e-13


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Caught by a filter for either library's warning.

    Examples
    --------
    >>> import sklearn.exceptions
    >>> issubclass(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning)
    True
    """


class FittedAttribute:
    """Hides a namesake's read-only property, so that the name is an ordinary attribute again."""

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        raise AttributeError(f"this {owner.__name__} is not fitted yet")


class EstimatorProblem(FitProblem):
    def warn(self, message: str) -> None:
        errors.warn(errors.worded(message, _as_parameter), ConvergenceWarning)


def _as_parameter(name: str, value: str | None) -> str:
    return errors.as_keyword("max_iter" if name == "max_epochs" else name, value)


def _show_progress(epoch: float, gap: float | None) -> None:
    print(f"[nimsparse] epoch {epoch:g}" + ("" if gap is None else f", gap {gap:.3g}"))


def _seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, numbers.Integral):
        return int(random_state or 0)
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))


def fit_keywords(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The options that follow from whichever of the common parameters an estimator has."""
    solver, max_iter = parameters.get("solver", "auto"), parameters.get("max_iter")
    n_jobs = parameters.get("n_jobs")
    return {
        "fit_intercept": bool(parameters["fit_intercept"]),
        "solver": "auto"
        if isinstance(solver, str) and solver in THEIR_SOLVERS | THEIR_LP_SOLVERS
        else solver,
        "tol": max(parameters.get("tol", DEFAULT_TOL), MIN_TOL),
        "max_epochs": None if max_iter is None else max(max_iter, 1),
        "bounds": (0.0, None) if parameters.get("positive") else None,
        "n_threads": n_jobs if n_jobs is not None and n_jobs > 0 else None,
        "seed": _seed(parameters.get("random_state")),
        "progress": _show_progress if parameters.get("verbose") else None,
    }


def fit_options(parameters: Mapping[str, Any], **options: Any) -> FitOptions:
    return FitOptions(**fit_keywords(parameters), **options)


def routed_keywords(estimator: Any, method: str, sample_weight: Any, params: dict[str, Any]) -> Any:
    """What metadata routing gives each of the estimator's helpers; None if routing is off."""
    if get_config()["enable_metadata_routing"]:
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return process_routing(estimator, method, **weights, **params)
    if params:
        raise errors.OptionError(
            f"{method} takes {', '.join(sorted(params))} only with set_config(enable_metadata_routing=True)"
        )
    return None


def checked_data(estimator: Any, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, Any, Any]:
    """Check the parameters and the data, and note the features' count and names on the estimator."""
    check_parameters(estimator, estimator._rules)
    # The solver's first pass finds NaN and infinity, which spares one here.
    X, y = validate_data(
        estimator, X, y, accept_sparse=True, dtype=[np.float64, np.float32], ensure_all_finite=False, **checks
    )
    X = checked_matrix(X, finite=False)
    return X, y, checked_weights(sample_weight, X.shape[0])


def checked_weights(sample_weight: Any, n_rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    weights = checked_vector(sample_weight, "sample_weight", n_rows, nonnegative=True)
    if not weights.any():
        raise errors.DataError("every sample weight is zero")
    return weights


def new_problem(X: Any, y: Any, sample_weight: Floats | None, options: FitOptions) -> FitProblem:
    """Call it, and solve the problem, inside a `threads` block."""
    rows, coding = memory_rows(X, y, options.loss, sample_weight)
    return EstimatorProblem(rows, options, coding)


def earlier_weights(estimator: Any, n_outputs: int, n_features: int) -> tuple[Floats, Floats] | None:
    """With `warm_start`, the fitted weights and intercepts, one row an output, if their shape still suits."""
    if not getattr(estimator, "warm_start", False) or not hasattr(estimator, "coef_"):
        return None
    coef = (
        sparse.csr_array(estimator.coef_).toarray() if sparse.issparse(estimator.coef_) else estimator.coef_
    )
    coef, intercept = np.atleast_2d(coef), np.ravel(getattr(estimator, "intercept_", 0.0))
    if coef.shape != (n_outputs, n_features) or len(intercept) not in (1, n_outputs):
        return None
    return coef.astype(np.float64), intercept + np.zeros(n_outputs)


def forget(estimator: Any, *names: str) -> None:
    """Drop what an earlier fit left, and this one may not set."""
    for name in names:
        vars(estimator).pop(name, None)


def starting_model(problem: FitProblem, coef: Floats, intercept: Floats) -> Model:
    weights, intercepts = (coef, intercept) if problem.multi_class else (coef[0], float(intercept[0]))
    return Model(
        problem.loss.spec, coef.shape[1], None, weights, intercepts, problem.classes, problem.multi_class
    )


def iterations(model: Model) -> int:
    """Epochs, rounded up; scikit-learn's tools expect at least one."""
    assert model.report is not None
    return max(1, math.ceil(model.report.epochs))


def solver_name(model: Model) -> str:
    assert model.report is not None
    return model.report.solver


class BaseClassifier:
    """The rules and tags of a classifier. Every solver takes sparse data, and none the array API."""

    _rules: ClassVar[Rules] = RULES

    def __sklearn_tags__(self) -> Any:
        return Tags(
            estimator_type="classifier",
            target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(),
            input_tags=InputTags(sparse=True),
        )


class BaseRegressor:
    """The rules and tags of a regressor."""

    _rules: ClassVar[Rules] = RULES

    def __sklearn_tags__(self) -> Any:
        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(sparse=True),
        )


class BaseSingleTarget(BaseRegressor):
    """A regressor whose y has one column."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags
