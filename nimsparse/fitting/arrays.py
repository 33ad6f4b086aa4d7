"""`fit` and `plan`: from the caller's arrays to a model."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

from nimsparse.data import labels
from nimsparse.data.blocks import Block
from nimsparse.data.features import Features
from nimsparse.data.libsvm.array import index_base_of
from nimsparse.data.sources import MemoryRows, RowSource
from nimsparse.data.survey import drop_unused
from nimsparse.data.tables import may_be_table
from nimsparse.data.validation import PATHS, checked_matrix, checked_vector
from nimsparse.errors import DataError
from nimsparse.fitting.exposure import with_exposure
from nimsparse.fitting.fit_problem import Coding, FitProblem, threads
from nimsparse.fitting.options import FitKeywords, FitOptions, with_fit_options
from nimsparse.fitting.prepared import Prepared
from nimsparse.model.linear import Model
from nimsparse.native.machine import keep_temporaries_on_heap
from nimsparse.objective.losses.registry import loss_named
from nimsparse.solvers.auto import choose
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
    features = Features(n_features, columns, index_base)
    return MemoryRows(Block(X, targets, sample_weight, offset), features), coding


def prepare(
    X: Any,
    y: Any,
    options: FitOptions,
    sample_weight: Any,
    offset: Any,
    penalised: bool,
    folds: str | None = None,
) -> Prepared:
    """Arrays or a table as rows. Without a penalty, each of a table's factors has a reference level."""
    keep_temporaries_on_heap()
    given = {"sample_weight": sample_weight, "y": y, "offset": offset, "folds": folds}
    if may_be_table(X):
        from nimsparse.fitting.tables.in_memory import table_rows  # late, as arrays need none of it

        if (prepared := table_rows(X, given, options, penalised)) is not None:
            return prepared
    if not isinstance(X, PATHS):
        options.require_no_table(**given)
    rows, coding = memory_rows(X, y, options.loss, sample_weight, offset, options.index_base)
    if options.exposure is not None:
        rows.block = with_exposure(rows.block, options.exposure, loss_named(options.loss))
    return Prepared(rows, coding, options, rows.n_rows)


def fit_rows(
    rows: RowSource,
    options: FitOptions,
    coding: Coding | None = None,
    checkpoint: Callable[[Model], object] | None = None,
    started: float | None = None,
) -> Model:
    """Fit rows from any source. Call it inside a `threads` block."""
    started = time.perf_counter() if started is None else started
    fit_problem = FitProblem(rows, options, coding)
    l1, l2 = options.strengths(fit_problem.total_weight)
    if fit_problem.multi_class:  # a single vector of weights does not repay the copy
        fit_problem.promise_l1(l1)
    if not options.covariance:
        return fit_problem.solve(l1, l2, options.warm_start, checkpoint, started)
    from nimsparse.fitting.standard_errors import require_covariance, with_covariance

    require_covariance(fit_problem, l1, l2)
    return with_covariance(fit_problem, fit_problem.solve(l1, l2, options.warm_start, checkpoint, started))


@with_fit_options
def fit(
    X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None, **options: Unpack[FitKeywords]
) -> Model:
    """Fit a regularised linear model, and prove it optimal by a duality gap.

    With sample weights s, it minimises over the weights w and the intercept b::

        sum_i s_i loss(y_i, x_i.w + b + offset_i) / sum_i s_i + l1 |w|_1 + (l2 / 2) |w|^2

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or TableFile, of shape (n_rows, n_features)
        Dense, in any SciPy sparse format, or a table from pandas, Polars, Arrow or files. It is never changed.
    y : array-like of shape (n_rows,) or str
        Class labels of any ordered type (of two, the larger is positive), or real targets; or their column.
    sample_weight : array-like of shape (n_rows,) or str, optional
        Each row's weight, at least 0; by default 1.
    offset : array-like of shape (n_rows,) or str, optional
        A known part of each row's margin.

    Returns
    -------
    Model
        If ``model.report.converged`` is False it holds the best point found, and a `ConvergenceWarning`
        says what to try.

    Examples
    --------
    >>> import nimsparse
    >>> X, y = [[0, 1], [1, 1], [2, 0], [3, 0]], ["no", "no", "yes", "yes"]
    >>> model = nimsparse.fit(X, y, l2=0.1)
    >>> model.report.converged
    True
    >>> model.predict([[0, 2], [4, 0]]).tolist()
    ['no', 'yes']
    """
    started, checked = time.perf_counter(), FitOptions.from_keywords(options)
    with threads(checked.n_threads):
        data = prepare(X, y, checked, sample_weight, offset, checked.is_penalised)
        return fit_rows(data.rows, data.options, data.coding, started=started)


@dataclass(frozen=True)
class Plan:
    """What `fit` would do, as `plan` returns it.

    Attributes
    ----------
    solver : str
        The solver that would start the fit.
    reason : str
        Why that one.
    memory : int
        The bytes that it takes beside the data.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.plan([[0], [1], [2]], [0, 0, 1], solver="saga").solver
    'saga'
    """

    solver: str
    reason: str
    memory: int


@with_fit_options
def plan(
    X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None, **options: Unpack[FitKeywords]
) -> Plan:
    """Say what `fit` would do with the same arguments, without fitting.

    Parameters
    ----------
    X, y, sample_weight, offset : array-like
        As for `fit`.

    Returns
    -------
    Plan
        The solver, the reason for it, and the memory that it needs.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.plan([[0], [1], [2]], [0, 0, 1], l1=0.01).memory < 10**6
    True
    """
    checked = FitOptions.from_keywords(options)
    with threads(checked.n_threads):
        data = prepare(X, y, checked, sample_weight, offset, checked.is_penalised)
        fit_problem = FitProblem(data.rows, data.options, data.coding)
        shape = Shape.of(next(fit_problem.problems(*checked.strengths(fit_problem.total_weight))))
        choice = choose(shape, checked.solver)
        return Plan(choice.solver.name, choice.reason, choice.solver.memory(shape))
