"""Cross-validation against scikit-learn's `LogisticRegressionCV`, at equal accuracy."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import StratifiedKFold

import nimsparse
from asv_bench.comparison.cases import ACCURACY, OPTIMUM_TOL
from asv_bench.data import datasets
from asv_bench.measuring.tables import DASH, duration, log, power_of_ten, print_table, ratio
from asv_bench.measuring.timing import best_time
from nimsparse.sklearn import LogisticRegressionCV

FOLDS = datasets.scaled(5, least=2)
CS = np.logspace(-4, 4, datasets.scaled(10, least=2))  # scikit-learn's default grid
TOLERANCES = [10.0**-power for power in range(4, 13)]
THEIR_DEFAULT_TOL = 1e-4
# newton-cholesky is also tried on a dense copy of up to this many values.
MAX_DENSE_VALUES = 50_000_000


class Contest:
    """The same folds, Cs and score for everyone."""

    def __init__(self, X: Any, y: Any) -> None:
        self.X, self.y = X, y
        self.splits = list(StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(X, y))
        self.optima = self.objectives(self.run(LogisticRegressionCV, X, tol=OPTIMUM_TOL))

    def run(self, estimator: Any, X: Any, **settings: Any) -> Any:
        common = {"Cs": CS, "l1_ratios": [0.0], "cv": self.splits, "scoring": "neg_log_loss"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the table shows each one's error
            return estimator(use_legacy_attributes=False, **common, **settings).fit(X, self.y)

    def objectives(self, search: Any) -> np.ndarray:
        """The objective of each fold at each C, computed from the weights."""
        signs, values = np.where(self.y == search.classes_[1], 1.0, -1.0), []
        for (train, _), weights in zip(self.splits, search.coefs_paths_[:, 0, :, 0], strict=True):
            margins = self.X[train] @ weights[:, :-1].T + weights[:, -1]
            losses = np.logaddexp(0, -signs[train, None] * margins).sum(axis=0)
            values.append(losses + (weights[:, :-1] ** 2).sum(axis=1) / (2 * CS))
        return np.array(values)

    def error(self, search: Any) -> float:
        return max(float((self.objectives(search) / self.optima - 1).max()), 0.0)

    def loosest(self, estimator: Any, X: Any, **settings: Any) -> tuple[float, float]:
        """The loosest tolerance that reaches ACCURACY, or else the tightest; and its error."""
        for tol in TOLERANCES:
            if (error := self.error(self.run(estimator, X, tol=tol, **settings))) <= ACCURACY:
                break
        return tol, error


def cross_validation_rows(name: str, X: Any, y: Any) -> list[list[str]]:
    contest, theirs = Contest(X, y), linear_model.LogisticRegressionCV
    tol, error = contest.loosest(LogisticRegressionCV, X)
    ours = best_time(partial(contest.run, LogisticRegressionCV, X, tol=tol))
    results = [("nimsparse.sklearn.LogisticRegressionCV", tol, error, ours)]
    penalties = 1 / (CS * len(contest.splits[0][0]))
    same = {"folds": contest.splits, "penalties": penalties, "l1_ratio": 0, "tol": ACCURACY}
    seconds = best_time(partial(nimsparse.cross_validate, X, y, **same))
    results.append(("nimsparse.cross_validate", ACCURACY, None, seconds))

    log(f"{name}: scikit-learn")
    default = partial(contest.run, theirs, X)
    results.append(
        ("scikit-learn lbfgs, its defaults", THEIR_DEFAULT_TOL, contest.error(default()), best_time(default))
    )
    tol, error = contest.loosest(theirs, X, solver="newton-cholesky")
    forms = {"sparse": X} | ({"dense": X.toarray()} if np.prod(X.shape) <= MAX_DENSE_VALUES else {})
    # Starting worker processes would take longer than all the rest of a scaled-down run.
    for n_jobs in (None, -1) if datasets.scale() >= 1 else (None,):
        for form, matrix in forms.items():
            run = partial(contest.run, theirs, matrix, solver="newton-cholesky", tol=tol, n_jobs=n_jobs)
            title = f"scikit-learn newton-cholesky, {form}" + ", n_jobs=-1" * bool(n_jobs)
            results.append((title, tol, error, best_time(run)))
    return [
        [
            datasets.label(name),
            title,
            power_of_ten(tol),
            DASH if error is None else power_of_ten(error),
            duration(seconds),
            ratio(seconds / ours),
        ]
        for title, tol, error, seconds in results
    ]


def print_comparison(sets: dict[str, tuple[Any, Any]]) -> None:
    print_table(
        f"{FOLDS}-fold cross-validation",
        ["data", "method", "tol", "worst error", "time", "over ours"],
        [row for name, data in sets.items() for row in cross_validation_rows(name, *data)],
        f"l2, {len(CS)} values of C, the same folds, log loss, and a refit. The error is the worst"
        " relative excess of a fold's objective. The estimators, lbfgs aside, get the loosest tol that"
        f" brings it to {power_of_ten(ACCURACY)}. cross_validate proves as much, and fits a whole path"
        " to all the rows too.",
    )
