"""`fit` and `plan`: from the caller's arrays to a model."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from nimsparse.convergence.history import EpochRecord
from nimsparse.data import labels
from nimsparse.data.blocks import Block
from nimsparse.data.columns import drop_unused
from nimsparse.data.libsvm.array import index_base_of
from nimsparse.data.sources import MemoryRows, RowSource
from nimsparse.data.validation import checked_matrix, checked_vector
from nimsparse.errors import DataError
from nimsparse.fitting.fit_problem import Coding, FitProblem, threads
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.penalties.norm import Norm
from nimsparse.solvers.auto import choose
from nimsparse.solvers.base import Solver
from nimsparse.solvers.costs import Shape


def memory_rows(
    X: Any, y: Any, loss: str, sample_weight: Any = None, offset: Any = None, index_base: int | None = None
) -> tuple[MemoryRows, Coding | None]:
    """The caller's arrays as a source of rows, and the coding of its class labels."""
    index_base = index_base_of(X) if index_base is None else index_base
    X = checked_matrix(X, finite=False)
    n_rows, n_features = X.shape
    if n_rows == 0:
        raise DataError("X has no rows")
    if sample_weight is not None:
        sample_weight = checked_vector(sample_weight, "sample_weight", n_rows, nonnegative=True)
    if loss_named(loss).classifies:
        targets, coding = labels.encode(y, n_rows)
    else:
        targets, coding = checked_vector(y, "y", n_rows, weights=sample_weight), None
    if offset is not None:
        offset = checked_vector(offset, "offset", n_rows, weights=sample_weight)
    X, columns = drop_unused(X)
    return MemoryRows(Block(X, targets, sample_weight, offset), n_features, columns, index_base), coding


def fit_rows(
    rows: RowSource,
    options: FitOptions,
    coding: Coding | None = None,
    checkpoint: Callable[[Model], object] | None = None,
    started: float | None = None,
) -> Model:
    """Fit rows from any source, within `threads`."""
    started = time.perf_counter() if started is None else started
    task = FitProblem(rows, options, coding)
    l1, l2 = options.strengths(task.total_weight)
    if not options.covariance:
        return task.solve(l1, l2, options.warm_start, checkpoint, started)
    from nimsparse.fitting.standard_errors import require_covariance, with_covariance

    require_covariance(task, l1, l2)
    return with_covariance(task, task.solve(l1, l2, options.warm_start, checkpoint, started))


def fit(
    X: Any,
    y: Any,
    *,
    loss: str = "logistic",
    l1: float | None = None,
    l2: float | None = None,
    C: float | None = None,
    l1_ratio: float | None = None,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    class_weight: Mapping[Any, float] | str | None = None,
    offset: Any = None,
    multi_class: str | None = None,
    penalty_factor: Any = None,
    bounds: Any = None,
    l1_norm: Norm | None = None,
    radius: float | None = None,
    norm: float = 2,
    solver: str | Solver = "auto",
    tol: float = 1e-8,
    max_epochs: float | None = None,
    warm_start: Model | None = None,
    covariance: bool | str = False,
    index_base: int | None = None,
    n_threads: int | None = None,
    seed: int = 0,
    callback: Callable[[EpochRecord], object] | None = None,
    progress: Callable[[float, float | None], object] | None = None,
) -> Model:
    """Minimise sum_i s_i loss(y_i, x_i.w + b + offset_i) / sum_i s_i + l1 |w|_1 + (l2/2) |w|^2.

    Args:
        X: Rows by features, in any SciPy sparse format or dense. It is never changed.
        y: Class labels of any ordered type (of two, the larger is positive), or real targets.
        loss: 'logistic', 'squared_hinge', 'squared' or 'poisson'.
        l1, l2: With neither, l2 = 1 / sum_i s_i, or 0 inside a ball. With one, the other is 0.
        C, l1_ratio: Instead of those, a penalty weight 1 / (C sum_i s_i), and l1's share of it.
        fit_intercept: Whether to fit b, which is never penalised or constrained.
        sample_weight: s_i, at least 0.
        class_weight: 'balanced', or a factor on s_i for each label.
        offset: A known part of each row's margin.
        multi_class: For more than two classes, 'multinomial' (the logistic default) or 'ovr'.
        penalty_factor: Multiplies l1 and l2 for each feature; 0 leaves it unpenalised.
        bounds: (lower, upper) on w, each None, a number, or one for each feature.
        radius, norm: Hold w in a ball of the 1, 2 or inf norm.
        solver: A name from `solvers.names()`, or an object such as `solvers.NIM(inner="cg")`.
        tol: Converged means gap <= tol * objective, with the objective measured from the loss's minimum.
        max_epochs: By default the solver's own limit.
        warm_start: An earlier model to start from. Only its weights are used.
        covariance: True or 'sandwich' keeps standard errors.
        index_base: The index that data files give to X's first column, 0 or 1. By default X's own, if it
            comes from `read_libsvm`; otherwise the model assumes 1, and says so when it is run on a file.
        n_threads: By default what affinity, CPU quotas and threadpoolctl allow.
        seed: For solvers that draw rows. The same seed and thread count give the same bits.
        callback: Given an `EpochRecord` after every epoch, which may cost a pass. Returning True stops the fit.
        progress: Given the epoch and the latest gap (or None) after every epoch, at no cost.

    Returns:
        The model. If `model.report.converged` is False it holds the best point found, and a
        `ConvergenceWarning` says what to try.
    """
    started = time.perf_counter()
    options = FitOptions(
        loss=loss,
        l1=l1,
        l2=l2,
        C=C,
        l1_ratio=l1_ratio,
        fit_intercept=fit_intercept,
        class_weight=class_weight,
        multi_class=multi_class,
        penalty_factor=penalty_factor,
        bounds=bounds,
        l1_norm=l1_norm,
        radius=radius,
        norm=norm,
        solver=solver,
        tol=tol,
        max_epochs=max_epochs,
        warm_start=warm_start,
        covariance=covariance,
        index_base=index_base,
        n_threads=n_threads,
        seed=seed,
        callback=callback,
        progress=progress,
    )
    with threads(n_threads):
        rows, coding = memory_rows(X, y, loss, sample_weight, offset, index_base)
        return fit_rows(rows, options, coding, started=started)


@dataclass(frozen=True)
class Plan:
    solver: str
    reason: str
    memory: int
    """The bytes that the solver takes beside the data."""


def plan(X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None, **keywords: Any) -> Plan:
    """What `fit` would do with the same arguments, without fitting."""
    options = FitOptions.from_keywords(keywords)
    with threads(options.n_threads):
        rows, coding = memory_rows(X, y, options.loss, sample_weight, offset, options.index_base)
        task = FitProblem(rows, options, coding)
        shape = Shape.of(next(task.problems(*options.strengths(task.total_weight))))
        choice = choose(shape, options.solver)
        return Plan(choice.solver.name, choice.reason, choice.solver.memory(shape))
