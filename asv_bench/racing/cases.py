"""The cases, in six families. `peers.prepare` explains the peers' names, and NAME:dense hands one a dense X."""

from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from asv_bench.data import datasets, race_sets
from asv_bench.data.race_sets import Data
from asv_bench.racing.task import Task

PATH_STEPS = 50


@dataclass(frozen=True)
class Case:
    family: str
    load: Callable[[], Data]
    loss: str
    peers: str
    l1: float = 0
    """Times 1 / rows, as is `l2`."""
    l2: float = 0
    intercept: bool = True
    down_to: float = 0
    """If set, l1 is this fraction of the least that zeroes the model."""
    path: bool = False
    """Whether it is reached by a path from there."""
    grouped: bool = False
    folds: int = 0

    def task(self, data: Data) -> Task:
        n_rows = len(data.y)
        task = Task(data.X, data.y, self.loss, self.intercept, (self.l1 / n_rows,), self.l2 / n_rows)
        if self.grouped:
            task = replace(
                task, groups=np.arange(data.X.shape[1]) // 4 if data.groups is None else data.groups
            )
        if not self.down_to:
            return task
        steps = datasets.scaled(PATH_STEPS, least=3) if self.path else 1
        l1 = task.zeroing_l1 * np.geomspace(1, self.down_to, steps + 1)[1:]
        return replace(task, l1=tuple(l1), folds=self.folds)


def _libsvm(name: str, dense: bool = False) -> Callable[[], Data]:
    return partial(race_sets.libsvm, name, dense)


def _table(name: str) -> Callable[[], Data]:
    return partial(race_sets.table, name)


NEWS, RIBOFLAVIN, DIABETES = _libsvm("20news"), _table("riboflavin"), _table("diabetic_data")
SMOOTH = "glum liblinear sklearn-newton-cholesky:dense sklearn-lbfgs"
TEXT = "liblinear-dual liblinear sklearn-lbfgs"
LASSO = "celer glmnet-warm adelie-warm"
PATH = "glmnet adelie"

CASES = {
    "svmguide3 l2": Case("small", _libsvm("svmguide3"), "logistic", SMOOTH, l2=1),
    "heart l1": Case("small", _libsvm("heart_scale"), "logistic", "liblinear glmnet", l1=1),
    "german l2": Case("small", _libsvm("german.numer"), "logistic", SMOOTH, l2=1),
    "criteo l2": Case("small", _libsvm("criteo_2k"), "logistic", TEXT, l2=1, intercept=False),
    "adult raw l2": Case("tables", _table("adult"), "logistic", "glum sklearn-newton-cholesky:dense", l2=1),
    "bank l1": Case(
        "tables", _table("bank"), "logistic", "sklearn-newton-cd-gram:dense glum glmnet liblinear", l1=1
    ),
    "claims poisson l2": Case("tables", _table("freMTPL2"), "poisson", "glum sklearn-lbfgs", l2=1),
    "diabetes l2": Case("tables", DIABETES, "logistic", "glum liblinear", l2=1),
    "diabetes l1": Case(
        "tables", DIABETES, "logistic", "glum sklearn-newton-cd-gram sklearn-newton-cd liblinear", l1=1
    ),
    "sms l2": Case("text", _libsvm("sms_spam"), "logistic", TEXT, l2=1, intercept=False),
    "20news hinge2 l2": Case(
        "text", NEWS, "squared_hinge", "liblinear-dual liblinear", l2=1, intercept=False
    ),
    "20news C=100": Case("text", NEWS, "logistic", TEXT, l2=0.01, intercept=False),
    "20news l1": Case("text", NEWS, "logistic", "liblinear sklearn-newton-cd glmnet-warm", l1=1),
    "pendigits l2": Case(
        "classes",
        _libsvm("pendigits", True),
        "multinomial",
        "sklearn-newton-cholesky sklearn-newton-cg",
        l2=1,
    ),
    "letter l1": Case(
        "classes",
        _libsvm("letter.scale", True),
        "multinomial",
        "sklearn-newton-cd-gram sklearn-saga glmnet-warm",
        l1=1,
    ),
    "20news 20 l2": Case(
        "classes", race_sets.news_groups, "multinomial", "sklearn-newton-cg sklearn-lbfgs sklearn-saga", l2=1
    ),
    "20news 20 l1": Case(
        "classes", race_sets.news_groups, "multinomial", "glmnet-warm sklearn-newton-cd", l1=1
    ),
    "fashion 10 l2": Case(
        "classes", race_sets.fashion_classes, "multinomial", "sklearn-newton-cg sklearn-lbfgs", l2=1
    ),
    "fashion ridge": Case("squares", race_sets.fashion, "squared", "sklearn-ridge sklearnex-ridge", l2=1),
    "20news ridge": Case("squares", NEWS, "squared", "sklearn-ridge-lsqr liblinear", l2=1),
    "riboflavin lasso": Case("squares", RIBOFLAVIN, "squared", f"{LASSO} sklearn-cd", down_to=0.01),
    "correlated lasso": Case("squares", race_sets.correlated, "squared", LASSO, down_to=0.01),
    "riboflavin path": Case("paths", RIBOFLAVIN, "squared", f"{PATH} celer", down_to=0.01, path=True),
    "correlated path": Case(
        "paths", race_sets.correlated, "squared", f"{PATH} celer", down_to=0.01, path=True
    ),
    "fashion path": Case(
        "paths", race_sets.fashion, "squared", "sklearn glmnet-covariance", down_to=1e-3, path=True
    ),
    "20news path": Case("paths", NEWS, "logistic", PATH, down_to=0.01, path=True),
    "a9a path": Case("paths", _libsvm("a9a"), "logistic", f"{PATH} glum", down_to=1e-3, path=True),
}

# These run only when a word names them.
HOUSING, QUANTILE = _libsvm("california_housing", True), "sklearn-highs-ipm quantreg-fn quantreg-pfn"
# LIBLINEAR stops after 300 sweeps; the copy of it in scikit-learn can go on.
HINGE = "liblinear-dual sklearn-liblinear"
LOSS_CASES = {
    "claims tweedie": Case("losses", partial(race_sets.claim_amounts, False), "tweedie:1.5", "glum", l2=1),
    "claims gamma": Case("losses", partial(race_sets.claim_amounts, True), "gamma", "glum", l2=1),
    "a9a hinge": Case("losses", _libsvm("a9a"), "hinge", HINGE, l2=1, intercept=False),
    "20news hinge": Case("losses", NEWS, "hinge", HINGE, l2=1, intercept=False),
    "housing median": Case("losses", HOUSING, "quantile:0.5", QUANTILE),
    "housing 0.9 quantile": Case("losses", HOUSING, "quantile:0.9", QUANTILE),
    "diabetes group path": Case(
        "losses", DIABETES, "logistic", "adelie", down_to=0.01, path=True, grouped=True
    ),
    "riboflavin LassoCV": Case("losses", RIBOFLAVIN, "squared", "sklearn", down_to=0.01, path=True, folds=5),
    "fashion LassoCV": Case(
        "losses", race_sets.fashion, "squared", "sklearn", down_to=1e-3, path=True, folds=5
    ),
    "housing LassoCV": Case("losses", HOUSING, "squared", "sklearn", down_to=1e-3, path=True, folds=5),
}


def chosen_cases(parser: ArgumentParser, words: list[str]) -> list[tuple[str, Case]]:
    """Those whose name or family has one of the words; with no words, the race's own."""
    chosen = [
        (name, case)
        for name, case in (CASES | LOSS_CASES if words else CASES).items()
        if any(word in f"{name} {case.family}" for word in words or [""])
    ]
    if not chosen:
        parser.error(f"no case matches; they are {', '.join(CASES | LOSS_CASES)}")
    return chosen
