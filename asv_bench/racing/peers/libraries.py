"""The peers that run in Python. Each function takes a task and a variant, and is named after its package."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from asv_bench.racing.peers.layouts import by_columns, by_rows
from asv_bench.racing.task import Answer, Run, Task, cross_validated

THREADS = 2
# High enough that only the tolerance ends a run.
MANY = 100_000
# By loss, and by whether the penalty is l1 or the solver is the dual one.
LIBLINEAR_TYPES = {
    "logistic": {"": 0, "l1": 6, "dual": 7},
    "squared_hinge": {"": 2, "l1": 5, "dual": 1},
    "hinge": {"dual": 3},
    "squared": {"": 11, "dual": 12},
}
LIBLINEAR_SERIAL = (7, 12)


def adelie(task: Task, variant: str) -> Run:
    """For pure l1, and two classes at most."""
    package, X = import_module("adelie"), by_columns(task.X)
    matrix = (package.matrix.sparse if sparse.issparse(X) else package.matrix.dense)(
        X, method="naive", n_threads=THREADS
    )
    family, y = package.glm.gaussian if task.loss == "squared" else package.glm.binomial, task.targets
    options = {"max_iters": 10**8, "early_exit": False, "progress_bar": False, "n_threads": THREADS}
    if task.groups is not None:
        options["groups"] = np.unique(task.groups, return_index=True)[1]

    def run(tol: float) -> Answer:
        state = package.grpnet(
            matrix,
            family(y),
            lmda_path=np.array(task.l1),
            intercept=task.intercept,
            tol=tol,
            irls_tol=tol,
            **options,
        )
        return Answer(state.betas.toarray(), np.array(state.intercepts))

    return run


def _centred_lasso(task: Task, solve: Callable[..., np.ndarray]) -> Run:
    """`solve(X, y, alphas=, tol=)` gives a column of weights for each penalty. X must be dense."""
    X, y = by_columns(task.X), task.targets
    means, level = X.mean(axis=0) * task.intercept, y.mean() * task.intercept
    X -= means

    def run(tol: float) -> Answer:
        coefs = solve(X, y - level, alphas=np.array(task.l1), tol=tol).T
        return Answer(coefs, level - coefs @ means)

    return run


def celer(task: Task, variant: str) -> Run:
    path = import_module("celer").celer_path
    return _centred_lasso(
        task, lambda X, y, **given: path(X, y, "lasso", max_iter=100, prune=True, **given)[1]
    )


def glum(task: Task, variant: str) -> Run:
    X, y, several = by_columns(task.X), task.targets, len(task.l1) > 1
    options = {"alpha": list(task.l1), "alpha_search": True} if several else {"alpha": task.l1[0] + task.l2}
    family = {"squared": "normal", "logistic": "binomial"}.get(task.loss, task.loss)
    if family.startswith("tweedie"):
        family = import_module("glum").TweedieDistribution(task.parameter)
    options |= {
        "family": family,
        "l1_ratio": float(task.l1[0] > 0),
        "fit_intercept": task.intercept,
        "max_iter": 1000,
    }
    estimator = import_module("glum").GeneralizedLinearRegressor

    def run(tol: float) -> Answer:
        model = estimator(gradient_tol=tol, **options).fit(X, y)
        return (
            Answer(model.coef_path_, model.intercept_path_)
            if several
            else Answer([model.coef_], [model.intercept_])
        )

    return run


def liblinear(task: Task, variant: str) -> Run:
    """The multi-core edition. Its dual solvers cannot leave an intercept unpenalised."""
    package, (n_rows, width), regression = (
        import_module("liblinear.liblinearutil"),
        task.X.shape,
        task.loss == "squared",
    )
    kind = LIBLINEAR_TYPES[task.loss]["l1" if task.l1[0] else variant]
    y, X = task.targets if regression else task.signs, by_rows(sparse.csr_matrix(task.X))
    problem = package.problem(y, X, bias=1 if task.intercept else -1)
    options = f"-q -s {kind} -c {1 / (n_rows * (task.l1[0] + task.l2) * (1 + regression)):.17g} -p 0"
    options += " -B 1 -R" * task.intercept + f" -m {THREADS}" * (kind not in LIBLINEAR_SERIAL)

    def run(tol: float) -> Answer:
        model = package.train(problem, package.parameter(f"{options} -e {tol}"))
        used, sign = model.get_nr_feature(), 1 if regression else model.get_labels()[0]
        w = sign * np.ctypeslib.as_array(model.w, (used + task.intercept,))
        return Answer([np.pad(w[:used], (0, width - used))], [w[used:].sum()])

    return run


def sklearn(task: Task, solver: str, package: str = "sklearn") -> Run:
    """`solver` is one of its own; for least squares 'cd', 'ridge' or 'ridge-lsqr'; and for a path empty."""
    models, n_rows, total = import_module(f"{package}.linear_model"), len(task.y), task.l1[0] + task.l2
    if task.folds:
        return cross_validated(task, models.LassoCV, max_iter=MANY)
    if len(task.l1) > 1:
        return _centred_lasso(
            task, lambda X, y, **given: models.lasso_path(X, y, max_iter=MANY, copy_X=False, **given)[1]
        )
    if task.loss.startswith("quantile"):
        regressor = models.QuantileRegressor(quantile=task.parameter, alpha=0, solver=solver)
        return lambda tol: Answer([(model := regressor.fit(task.X, task.y)).coef_], [model.intercept_])
    make: Callable[..., Any]
    if task.loss == "poisson":
        make = partial(models.PoissonRegressor, alpha=total, solver=solver)
    elif task.loss == "hinge":
        make = partial(import_module("sklearn.svm").LinearSVC, loss="hinge", C=1 / (n_rows * total))
    elif solver == "cd":
        make = partial(models.Lasso, alpha=total, precompute=n_rows > task.X.shape[1])
    elif task.loss == "squared":
        make = partial(models.Ridge, alpha=n_rows * total, solver="auto" if solver == "ridge" else "lsqr")
    else:
        make = partial(
            models.LogisticRegression, C=1 / (n_rows * total), l1_ratio=task.l1[0] / total, solver=solver
        )
    X, y = by_columns(task.X) if solver in ("cd", "newton-cd") else by_rows(task.X), task.targets

    def run(tol: float) -> Answer:
        model = make(tol=tol, fit_intercept=task.intercept, max_iter=MANY).fit(X, y)
        return Answer([model.coef_], [model.intercept_])

    return run


def sklearnex(task: Task, solver: str) -> Run:
    return sklearn(task, solver, "sklearnex")
