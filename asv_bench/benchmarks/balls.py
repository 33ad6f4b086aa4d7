"""Fits inside a ball, and `minimize`."""

from collections.abc import Callable
from functools import partial

import numpy as np

import nimsparse
from asv_bench.data import datasets

RADIUS = 10.0
# The contracting methods converge sublinearly, so they are timed to a loose tolerance.
LOOSE_TOL = 1e-2


class _BallFit:
    fit: Callable[[], nimsparse.Model]

    def time_fit(self, *_: object) -> None:
        self.fit()

    def track_epochs(self, *_: object) -> float:
        return self.fit().report.epochs

    track_epochs.unit = "epochs"


class DefaultSolverInBall(_BallFit):
    params = ([1, 2],)
    param_names = ("norm",)

    def setup(self, norm: int) -> None:
        self.fit = partial(nimsparse.fit, *datasets.load("w8a"), radius=RADIUS, norm=norm)


class ContractingMethods(_BallFit):
    params = (["contracting", "aggregating", "snewton", "svrnewton"],)
    param_names = ("solver",)

    def setup(self, solver: str) -> None:
        X, y = datasets.generated(datasets.scaled(50_000), 20, 10)
        self.fit = partial(nimsparse.fit, X, y, radius=1.0, solver=solver, tol=LOOSE_TOL)


class Minimize:
    """Cheap components, so that the time is mostly the method's own."""

    params = (["nim", "sig", "sig-m"],)
    param_names = ("method",)

    def setup(self, method: str) -> None:
        centres = np.random.default_rng(0).normal(1, 0.5, (datasets.scaled(200, least=10), 5))
        self.minimize = partial(
            nimsparse.minimize,
            lambda i, x: np.cosh(x - centres[i]).sum(),
            np.zeros(5),
            len(centres),
            jac=lambda i, x: np.sinh(x - centres[i]),
            hess=lambda i, x: np.diag(np.cosh(x - centres[i])),
            method=method,
        )

    def time_minimize(self, method: str) -> None:
        self.minimize()

    def track_gradient_calls(self, method: str) -> int:
        return self.minimize().njev

    track_gradient_calls.unit = "calls"
