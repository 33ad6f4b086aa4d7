"""The sampling covariance of fitted weights: the inverse Hessian, or the sandwich built on it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.data.blocks import Block
from nimsparse.data.encoding import MISSING
from nimsparse.errors import DataError, OptionError, option
from nimsparse.fitting.clusters import cluster_codes, clustered_products
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.model.covariance import Covariance
from nimsparse.model.linear import Model
from nimsparse.native.machine import require_memory
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.problem import Problem
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.whitening import whiten

# Inverting a larger Hessian takes many seconds, which Ctrl-C cannot cut short.
MAX_WEIGHTS = 5000
MATRICES_AT_ONCE = 7
# Fewer residual degrees of freedom than this are rounding, not data.
MIN_FREEDOM = 1e-6
OVERFLOW = "the variances of the weights overflow; rescale the columns or targets"


def _kind(task: FitProblem) -> str:
    if task.options.clusters is not None:
        return "clustered"
    return "sandwich" if task.options.covariance == "sandwich" else "plain"


def require_covariance(task: FitProblem, l1: float, l2: float) -> None:
    """Refuse, before the fit, a problem whose weights have no standard errors."""
    column_map = task.column_map
    if l1 > 0 and column_map.factors.any():
        raise OptionError(
            "standard errors need a fit without l1, whose weights are far from normal; use l2 alone"
        )
    if task.options.radius is not None or column_map.penalty(l1, l2).has_bounds:
        raise OptionError("standard errors need free weights; leave out the bounds or the radius")
    if not task.loss.smooth:
        raise OptionError(f"standard errors need curvature, which the {task.loss.name} loss lacks")
    if not task.loss.is_likelihood and _kind(task) == "plain":
        raise OptionError(
            f"the {task.loss.name} loss is no likelihood, so it has only sandwich standard errors;"
            f" use {option('covariance', 'sandwich')}"
        )
    if task.options.clusters is not None:
        cluster_codes(task.options.clusters, task.rows.n_rows)
    size = column_map.size * (len(task.classes) if task.classes is not None and _is_joint(task) else 1)
    if size > MAX_WEIGHTS:
        raise OptionError(f"standard errors are for up to {MAX_WEIGHTS:,} weights; this model has {size:,}")
    purpose = f"the covariance of {size:,} weights"
    require_memory(MATRICES_AT_ONCE * 8 * size**2, purpose, "", task.rows.memory_budget)


def _is_joint(task: FitProblem) -> bool:
    return task.multi_class == "multinomial"


def with_covariance(task: FitProblem, model: Model) -> Model:
    """The task's model with its standard errors, and without the columns that hold no value."""
    column_map, vectors = task.column_map, task.vectors_of(model)
    assert vectors is not None
    if _is_joint(task):
        # Adding one vector to every class changes no probability, so only centred weights have errors.
        vectors -= vectors.mean(axis=0)
        model = task.model(vectors, model.settings["l1"], model.settings["l2"], model.report)
    errors, matrices = [], []
    for index, problem in enumerate(task.problems(0.0, model.settings["l2"])):
        if task.whitening is not None and not task.whitening.null.size and not model.settings["l2"]:
            kept = np.ones(column_map.size, bool)  # an empty column would be a null direction
        elif index == 0:
            kept = problem.sum_at(np.zeros(problem.size), "column_moments")[0][: column_map.size] > 0
        place = slice(index, index + problem.n_outputs)
        with np.errstate(all="ignore"):
            matrix, statistics = _covariance(
                task, problem, vectors[place].ravel(), kept, task.unbounded[index]
            )
        errors.append(np.sqrt(np.maximum(matrix.diagonal(), 0)))
        # Separate one-vs-rest fits say nothing of the covariance between classes.
        matrices.append(None if task.multi_class == "ovr" else matrix)
    table, used = np.reshape(errors, (len(vectors), -1)), np.flatnonzero(kept[: column_map.n_columns])
    if len(used) < column_map.n_columns:
        model = replace(model, columns=model.used_columns[used], weights=model.weights[..., used])
    intercept_error = None
    if task.options.fit_intercept:
        intercept_error = table[:, -1] if task.multi_class else float(table[0, -1])
    coef_errors = table[:, : len(used)].reshape(model.weights.shape)
    if task.multi_class == "ovr":
        statistics["deviance"] = statistics["aic"] = None
    covariance = Covariance(_kind(task), coef_errors, intercept_error, matrices[0], **statistics)
    return replace(model, covariance=covariance)


def _covariance(
    task: FitProblem, problem: Problem, w: Floats, kept: Mask, unbounded: Mask
) -> tuple[Floats, dict[str, Any]]:
    """Of the user's weights and intercept on the kept columns, class by class; and `Covariance`'s statistics."""
    n_outputs, subset = problem.n_outputs, np.flatnonzero(np.tile(kept, problem.n_outputs))
    if not len(subset):
        return np.zeros((0, 0)), {}
    expected = _kind(task) == "plain" and not problem.loss.canonical
    at_means = (
        replace(problem, rows=problem.rows.map(partial(_with_fitted_means, problem.loss, w)))
        if expected
        else problem
    )
    try:
        whitening = (task.whitening if kept.all() and not expected else None) or whiten(at_means, w, subset)
    except NotDefinite:
        raise DataError(OVERFLOW) from None
    undetermined = whitening.null_directions(problem.size).reshape(-1, task.column_map.size).any(axis=0)
    if (undetermined & ~unbounded).any():
        gaps = MISSING in task.column_map.describe(undetermined)
        rows = f"skip the rows with gaps ({option('missing', 'drop')}), " if gaps else ""
        raise DataError(
            "the Hessian is singular, so there are no standard errors: the data does not determine"
            f" {task.column_map.describe(undetermined)}. Drop a column that the others repeat (such as"
            f" one level of each one-hot group), {rows}or set {option('l2')} above 0"
        )
    # The inverse Hessian is root root'. Working on the root keeps the digits of nearly collinear columns.
    root = np.zeros((problem.size, whitening.basis.shape[1]))
    root[whitening.subset] = whitening.basis
    problem = replace(problem, extended=whitening.ill_conditioned)
    fitted = root.shape[1] - float(np.sum(problem.penalty.l2 @ root**2))
    statistics = _goodness_of_fit(problem, w, fitted, task.loss_value) if problem.loss.is_likelihood else {}
    middle: Floats | float
    if _kind(task) == "clustered":
        middle, count = clustered_products(
            problem, w, root, cluster_codes(task.options.clusters, task.rows.n_rows)
        )
        middle *= count / (count - 1) * (problem.total_weight - 1) / _freedom(problem, fitted)
        statistics["n_clusters"] = count
    elif _kind(task) == "sandwich":
        middle = problem.sum_at(w, "slope_products", root, whitening.ill_conditioned)
    elif problem.loss.has_dispersion:
        middle = problem.sum_at(w, "pearson") * problem.total_weight / _freedom(problem, fitted)
    else:
        middle = 1.0
    by_output = root.reshape(n_outputs, task.column_map.size, -1)
    if n_outputs > 1:
        by_output -= by_output.mean(axis=0)
    if task.column_map.levels is not None:
        # The user's intercept is the solver's less levels . w.
        by_output[:, -1] -= task.column_map.levels @ by_output[:, :-1]
    root = root[subset]
    matrix = np.dot(root, middle) @ root.T / task.total_weight
    runs_off = np.tile(unbounded, n_outputs)[subset]
    if not np.isfinite(matrix[np.ix_(~runs_off, ~runs_off)]).all():
        raise DataError(OVERFLOW)
    matrix[runs_off] = matrix[:, runs_off] = np.nan
    matrix[runs_off, runs_off] = np.inf
    return (matrix + matrix.T) / 2, statistics


def _with_fitted_means(loss: Loss, w: Floats, block: Block) -> Block:
    """The Hessian at these targets is Fisher's expected information, which R and statsmodels invert."""
    return block.with_targets(loss.inverse_link(block.margins(w)), block.sample_weight)


def _goodness_of_fit(problem: Problem, w: Floats, fitted: float, loss_value: float | None) -> dict[str, Any]:
    mean_deviance = 2 * (
        problem.measure(w).loss_value if loss_value is None or problem.extended else loss_value
    )
    dispersion = mean_deviance if problem.loss.has_dispersion else 1.0
    log_likelihood = problem.sum_at(w, "log_likelihood", dispersion) if dispersion > 0 else np.nan
    aic = 2 * (fitted - problem.total_weight * log_likelihood)
    return {"deviance": mean_deviance * problem.total_weight, "aic": aic if np.isfinite(aic) else None}


def _freedom(problem: Problem, fitted: float) -> float:
    """The residual degrees of freedom; `fitted` is the trace of the hat matrix."""
    freedom = problem.total_weight - fitted
    if freedom < MIN_FREEDOM:
        raise DataError(
            f"standard errors need more rows than fitted weights; the rows count as {problem.total_weight:g}"
            f" and the weights as {fitted:.3g}"
        )
    return freedom
