"""What every entrant must minimise, and a NumPy judge of its answer. The peers' interpreter has no nimsparse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

CLASSIFYING = ("logistic", "multinomial", "squared_hinge", "hinge")


class Answer(NamedTuple):
    """For each penalty in turn."""

    coefs: Any
    intercepts: Any
    seconds: float | None = None
    """If the entrant timed itself."""
    solver: str = ""
    chosen: float | None = None
    """After cross-validation there is one fit, at this l1."""


Run = Callable[[float], Answer]
"""A cold fit at a tolerance, whose meaning is the entrant's own."""


@dataclass(frozen=True)
class Task:
    """Mean loss + l1 |w|_1 + l2 |w|^2 / 2, with an unpenalised intercept. Of two labels the larger is positive."""

    X: Any
    y: np.ndarray
    loss: str
    intercept: bool
    l1: tuple[float, ...] = (0.0,)
    """Several make a path, in decreasing order."""
    l2: float = 0.0
    groups: np.ndarray | None = None
    """A rising number for each column; it makes l1 a group lasso."""
    folds: int = 0
    """If set, `LassoCV` chooses among the `l1` with this many."""

    @property
    def codes(self) -> np.ndarray:
        return np.unique(self.y, return_inverse=True)[1]

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.y == self.y.max(), 1.0, -1.0)

    @property
    def targets(self) -> np.ndarray:
        """Classes are numbered from 0."""
        return np.array(self.codes if self.loss in CLASSIFYING else self.y, float)

    @property
    def zeroing_l1(self) -> float:
        """The least l1 at which every weight is zero."""
        Y = np.eye(self.codes.max() + 1)[self.codes] if self.loss == "multinomial" else self.targets
        at_zero = {"squared": 0, "logistic": 0.5, "poisson": 1, "multinomial": 1 / Y.shape[-1]}[self.loss]
        gradient = self.X.T @ (Y - (Y.mean(axis=0) if self.intercept else at_zero)) / len(Y)
        if self.groups is None:
            return np.abs(gradient).max()
        return np.sqrt(np.bincount(self.groups, gradient**2) / np.bincount(self.groups)).max()

    @property
    def parameter(self) -> float:
        return float(self.loss.partition(":")[2])

    def _norm(self, coef: np.ndarray) -> float:
        if self.groups is None:
            return np.abs(coef).sum()
        return np.sqrt(np.bincount(self.groups, coef**2) * np.bincount(self.groups)).sum()

    def _row_losses(self, z: np.ndarray) -> np.ndarray:
        """Each above its own minimum."""
        y = self.y
        if self.loss == "squared":
            return (y - z) ** 2 / 2
        if self.loss == "logistic":
            return np.logaddexp(0, -self.signs * z)
        if self.loss == "squared_hinge":
            return np.maximum(0, 1 - self.signs * z) ** 2
        if self.loss == "poisson":
            return np.exp(z) - y * z - y + special.xlogy(y, y)
        if self.loss == "hinge":
            return np.maximum(0, 1 - self.signs * z)
        if self.loss == "gamma":
            return z + y * np.exp(-z) - 1 - np.log(y)
        if self.loss.startswith("quantile"):
            return np.maximum(self.parameter * (y - z), (self.parameter - 1) * (y - z))
        if self.loss.startswith("tweedie"):
            rise, fall = 2 - self.parameter, self.parameter - 1
            return np.exp(rise * z) / rise + y * np.exp(-fall * z) / fall - y**rise / (rise * fall)
        return special.logsumexp(z, axis=1) - z[np.arange(len(y)), self.codes]

    def objectives(self, answer: Answer) -> list[float]:
        """Smaller is better. A chosen l1 comes with its inverse, so that only the same choice is as good."""
        values = [] if answer.chosen is None else [answer.chosen, 1 / answer.chosen]
        for l1, coef, intercept in zip(values[:1] or self.l1, answer.coefs, answer.intercepts, strict=True):
            coef = np.asarray(coef) if self.loss == "multinomial" else np.ravel(coef)
            penalty = l1 * self._norm(coef) + self.l2 / 2 * np.square(coef).sum()
            values.append(float(self._row_losses(self.X @ coef.T + intercept).mean() + penalty))
        return values


def cross_validated(task: Task, estimator: Callable[..., Any], **settings: Any) -> Run:
    """By a `LassoCV`."""

    def run(tol: float) -> Answer:
        model = estimator(alphas=np.array(task.l1), cv=task.folds, tol=tol, **settings).fit(task.X, task.y)
        return Answer([model.coef_], [model.intercept_], chosen=float(model.alpha_))

    return run
