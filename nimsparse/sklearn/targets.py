"""Fit each column of a numeric y, and keep the weights in scikit-learn's shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Floats
from nimsparse.errors import OptionError
from nimsparse.fitting.fit_problem import threads
from nimsparse.model.linear import Model
from nimsparse.model.report import Report
from nimsparse.sklearn.base import (
    checked_data,
    earlier_weights,
    fit_options,
    iterations,
    new_problem,
    solver_name,
    starting_model,
)


def checked_targets(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    X, y, weights = checked_data(estimator, X, y, sample_weight, multi_output=True, y_numeric=True)
    return X, sparse.csr_array(y).toarray() if sparse.issparse(y) else y, weights


def fit_targets(
    estimator: Any,
    loss: str,
    X: Any,
    y: Any,
    weights: Floats | None,
    penalties: Sequence[tuple[float, float]],
    starts: tuple[Floats, Floats] | None = None,
) -> list[Model]:
    """Fit each column of y at its (l1, l2), and set `coef_`, `intercept_` and `report_`.

    `starts` are weights and intercepts, one row a target.
    """
    targets, options = y.reshape(len(y), -1).T, fit_options(vars(estimator), loss=loss)
    earlier, models = starts or earlier_weights(estimator, len(targets), X.shape[1]), []
    with threads(options.n_threads):
        for k, (target, (l1, l2)) in enumerate(zip(targets, penalties, strict=True)):
            problem = new_problem(X, target, weights, options)
            start = earlier and starting_model(problem, earlier[0][k : k + 1], earlier[1][k : k + 1])
            models.append(problem.solve(float(l1), float(l2), start))
    estimator.coef_ = one_or_all(np.array([model.coef for model in models], X.dtype))
    intercepts = np.array([model.intercept for model in models], X.dtype)
    estimator.intercept_ = (intercepts[0] if y.ndim == 1 else intercepts) if options.fit_intercept else 0.0
    estimator.report_ = one_or_all(reports(models))
    return models


def one_or_all(values: Any) -> Any:
    return values[0] if len(values) == 1 else values


def reports(models: list[Model]) -> list[Report]:
    return [model.report for model in models if model.report]


def n_targets(y: Any) -> int:
    return 1 if y.ndim == 1 else int(y.shape[1])


def total_weight(y: Any, weights: Floats | None) -> float:
    """What turns a penalty on the summed loss into one on the mean loss."""
    return float(len(y) if weights is None else weights.sum() or 1.0)


def fit_ridge(estimator: Any, X: Any, y: Any, weights: Floats | None) -> None:
    """`fit_targets` at the estimator's `alpha`, which also sets `n_iter_` and `solver_`."""
    alphas = np.asarray(estimator.alpha, np.float64).ravel()
    if len(alphas) not in (1, n_targets(y)):
        raise OptionError(f"alpha has {len(alphas)} values, but the number of targets is {n_targets(y)}")
    if not (np.isfinite(alphas) & (alphas >= 0)).all():
        raise OptionError(f"each alpha must be finite and at least 0; got {estimator.alpha!r}")
    l2 = np.broadcast_to(alphas, n_targets(y)) / total_weight(y, weights)
    models = fit_targets(estimator, "squared", X, y, weights, [(0.0, value) for value in l2])
    estimator.n_iter_ = np.array([iterations(model) for model in models], np.int32)
    estimator.solver_ = solver_name(models[0])
