"""nimsparse and its peers behind one interface, each with the input formats worth trying."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

import nimsparse
from asv_bench.comparison.cases import Case, Weights

# Below this share of non-zeros a dense copy is a hundred times the work.
MIN_DENSITY_FOR_DENSE = 0.01
# On sets this large and dense, scikit-learn and glum take minutes on sparse input, so it is not tried.
LARGE_ENTRIES = 10_000_000
MAX_DENSITY_FOR_SPARSE = 0.4
# High enough that only the tolerance ends a peer's run.
MAX_ITERATIONS = 100_000

FORMS: dict[str, Callable[[sparse.csr_array], Any]] = {
    "CSR": sparse.csr_matrix,
    "CSC": sparse.csc_matrix,
    "dense": lambda X: X.toarray(),
    "dense by columns": lambda X: X.toarray(order="F"),
}

Fit = Callable[[float], Callable[[], Weights]]
"""Fits at a tolerance, which is timed, and returns a reader of the weights, which is not."""


@dataclass(frozen=True)
class Entrant:
    solver: str
    form: str
    version: str
    prepare: Callable[[Case, str], Fit]
    """Puts the data in the given form, outside the timing."""
    threaded: bool = False

    @property
    def name(self) -> str:
        return f"{self.solver}, {self.form}" if self.form else self.solver


def prepare_nimsparse(case: Case, form: str, **options: Any) -> Fit:
    X = FORMS[form](case.X)

    def fit(tol: float) -> Callable[[], Weights]:
        model = nimsparse.fit(X, case.y, tol=tol, **case.options, **options)
        return lambda: Weights(model.coef, model.intercept)

    return fit


def prepare_scikit_learn(solver: str, case: Case, form: str) -> Fit:
    from sklearn.linear_model import LogisticRegression

    X = FORMS[form](case.X)
    settings = {"l1_ratio": float(case.penalty == "l1"), "fit_intercept": case.intercept, "random_state": 0}

    def fit(tol: float) -> Callable[[], Weights]:
        model = LogisticRegression(solver=solver, tol=tol, max_iter=MAX_ITERATIONS, **settings).fit(X, case.y)
        return lambda: Weights(model.coef_ if case.multinomial else model.coef_[0], model.intercept_)

    return fit


def _prepare_glum(case: Case, form: str) -> Fit:
    from glum import GeneralizedLinearRegressor

    X, y = FORMS[form](case.X), (case.y > 0).astype(np.float64)
    settings = {"alpha": case.strength, "l1_ratio": float(case.penalty == "l1"), "max_iter": MAX_ITERATIONS}

    def fit(tol: float) -> Callable[[], Weights]:
        model = GeneralizedLinearRegressor(
            family="binomial", fit_intercept=case.intercept, gradient_tol=tol, **settings
        ).fit(X, y)
        return lambda: Weights(model.coef_, model.intercept_)

    return fit


def _prepare_liblinear(kind: int, case: Case, form: str) -> Fit:
    from liblinear.liblinearutil import parameter, problem, train

    rows = problem(case.y, sparse.csr_matrix(case.X), bias=1 if case.intercept else -1)

    def read(model: Any) -> Weights:
        values, intercept = model.get_decfun(model.get_labels().index(1))
        coef = np.zeros(case.X.shape[1])
        coef[: len(values)] = values
        return Weights(coef, intercept)

    def fit(tol: float) -> Callable[[], Weights]:
        # -R leaves the bias out of the penalty.
        return partial(
            read, train(rows, parameter(f"-q -s {kind} -c 1 -e {tol}" + " -B 1 -R" * case.intercept))
        )

    return fit


def _peer_forms(case: Case, sparse_form: str, *dense_forms: str) -> list[str]:
    if case.density < MIN_DENSITY_FOR_DENSE:
        return [sparse_form]
    if case.density > MAX_DENSITY_FOR_SPARSE and case.X.nnz > LARGE_ENTRIES:
        return [*dense_forms]
    return [*dense_forms, sparse_form]


def installed(module: str) -> bool:
    """Whether a peer is installed. Also imports it, so that the import is never timed."""
    return bool(find_spec(module.partition(".")[0]) and import_module(module))


def _scikit_learn_entrants(case: Case, *solvers: str) -> Iterator[Entrant]:
    if installed("sklearn.linear_model"):
        for solver in solvers:
            for form in _peer_forms(case, "CSR", "dense"):
                threaded = form == "dense" and not solver.startswith("sag")
                prepare = partial(prepare_scikit_learn, solver)
                yield Entrant(
                    f"scikit-learn {solver}", form, metadata.version("scikit-learn"), prepare, threaded
                )


def peers(case: Case) -> Iterator[Entrant]:
    """The installed peers that solve exactly this problem, likely winners first: they set the cut-off."""
    smooth, narrow = case.penalty == "l2", case.narrow
    if smooth and narrow:
        yield from _scikit_learn_entrants(case, "newton-cholesky")
    if narrow and not case.multinomial and installed("glum"):
        for form in _peer_forms(case, "CSC", "dense", "dense by columns"):
            yield Entrant("glum", form, metadata.version("glum"), _prepare_glum, threaded=True)
    if not case.multinomial and installed("liblinear.liblinearutil"):
        # The dual solver cannot leave an intercept unpenalised.
        for kind in (6,) if not smooth else (0,) if case.intercept else (0, 7):
            version = metadata.version("liblinear-official")
            yield Entrant(f"LIBLINEAR -s {kind}", "", version, partial(_prepare_liblinear, kind))
    yield from _scikit_learn_entrants(case, *(("newton-cg", "lbfgs", "sag") if smooth else ("saga",)))


def our_forms(case: Case) -> list[str]:
    return ["CSR", "dense"] if case.density >= MIN_DENSITY_FOR_DENSE else ["CSR"]


def ours(case: Case) -> list[Entrant]:
    forms = our_forms(case)
    return [
        Entrant("nimsparse", form, nimsparse.__version__, prepare_nimsparse, threaded=True) for form in forms
    ]
