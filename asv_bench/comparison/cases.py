"""A logistic regression problem, its reference objective, and its cached optimum and calibration."""

import json
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

import nimsparse
from asv_bench.data import datasets
from nimsparse._utils.atomic import atomic_write

ACCURACY = 1e-8
# The reference fit asks for OPTIMUM_TOL, and must prove a relative duality gap of OPTIMUM_PROOF.
OPTIMUM_TOL = 1e-12
OPTIMUM_PROOF = 1e-10


class Weights(NamedTuple):
    coef: np.ndarray
    """(d,), or (K, d) for a multinomial model."""
    intercept: np.ndarray | float


class Case:
    """Mean logistic loss with a penalty of weight 1/n. Unless multinomial, the largest label is positive."""

    def __init__(
        self, name: str, penalty: str, intercept: bool = False, multinomial: bool = False, stride: int = 1
    ) -> None:
        """A `stride` above 1 takes a sample of the rows."""
        self.name, self.penalty, self.intercept = name, penalty, intercept
        self.X, labels = datasets.load(name)
        self.title = f"{datasets.label(name)}, {penalty}"
        if stride > 1:
            self.X, labels = self.X[::stride], labels[::stride]
            self.title += f", one row in {stride}"
        classes, codes = np.unique(labels, return_inverse=True)
        self.multinomial = multinomial and len(classes) > 2
        self.y = codes if self.multinomial else np.where(labels == classes[-1], 1.0, -1.0)
        self.strength = 1 / len(labels)
        self.density = self.X.nnz / (self.X.shape[0] * self.X.shape[1])
        self.narrow = self.X.shape[1] <= self.X.shape[0]
        traits = "-intercept" * intercept + "-multinomial" * self.multinomial + f"-{stride}" * (stride > 1)
        self._notes_file = datasets.cache_folder() / f"{datasets.fingerprint(name)}-{penalty}{traits}.json"

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that pose this problem to `nimsparse.fit`."""
        return {self.penalty: self.strength, "fit_intercept": self.intercept}

    def objective(self, weights: Weights) -> float:
        """Computed with NumPy and SciPy alone, independently of every solver."""
        margins = self.X @ weights.coef.T + weights.intercept
        if self.multinomial:
            losses = logsumexp(margins, axis=1) - margins[np.arange(len(self.y)), self.y]
        else:
            losses = np.logaddexp(0, -self.y * margins)
        size = np.abs(weights.coef).sum() if self.penalty == "l1" else np.square(weights.coef).sum() / 2
        return float(losses.mean() + self.strength * size)

    def probabilities(self, weights: Weights) -> np.ndarray:
        margins = self.X @ weights.coef.T + weights.intercept
        return softmax(margins if self.multinomial else np.column_stack([0 * margins, margins]), axis=1)

    @cached_property
    def optimum(self) -> float:
        """The objective at weights with a tiny proven gap. Every other fit checks it: see `excess`."""
        if "optimum" not in self.notes():
            with warnings.catch_warnings(action="ignore", category=nimsparse.ConvergenceWarning):
                model = nimsparse.fit(self.X, self.y, tol=OPTIMUM_TOL, **self.options)
            assert model.report is not None
            if model.report.gap is None or not model.report.gap <= OPTIMUM_PROOF * model.report.objective:
                raise RuntimeError(f"{self.title}: the optimum is not proven; the gap is {model.report.gap}")
            self.remember("optimum", self.objective(Weights(model.coef, model.intercept)))
        return self.notes()["optimum"]

    def excess(self, objective: float) -> float:
        """The relative error of an objective value."""
        error = objective / self.optimum - 1
        if error < -OPTIMUM_PROOF:
            raise RuntimeError(f"{self.title}: {objective!r} is below the proven optimum {self.optimum!r}")
        return error

    def error(self, weights: Weights) -> float:
        return self.excess(self.objective(weights))

    def notes(self) -> dict[str, Any]:
        return json.loads(self._notes_file.read_text()) if self._notes_file.exists() else {}

    def remember(self, key: str, value: Any) -> None:
        notes = self.notes() | {key: value}
        with atomic_write(self._notes_file) as file:
            json.dump(notes, file, indent=1)


def forget(name: str) -> None:
    """Delete the cached optimum and calibration of every case on this set."""
    for notes in datasets.cache_folder().glob(f"{datasets.fingerprint(name)}-*.json"):
        notes.unlink()
