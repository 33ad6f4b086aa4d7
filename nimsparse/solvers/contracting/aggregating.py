"""The aggregating Newton method: Algorithm 3 of Doikov and Nesterov (2020)."""

from dataclasses import dataclass

import numpy as np

from nimsparse.solvers.contracting.oracle import Oracle
from nimsparse.solvers.contracting.run import ContractingRun, ContractingSolver
from nimsparse.subproblem.base import Quadratic


@dataclass(frozen=True, kw_only=True)
class Aggregating(ContractingSolver):
    """The aggregating Newton method (Doikov and Nesterov, 2020), for a ball or a finite box.

    Step k minimises a weighted mean of the lower models so far, and moves a fraction gamma_k of the way there.

    Parameters
    ----------
    power, inner
        As for `Contracting`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.Aggregating()
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver, radius=1, tol=1e-4).report.converged
    True
    """

    name = "aggregating"

    def new_run(self, oracle: Oracle, rng: np.random.Generator) -> ContractingRun:
        return AggregatingRun(self, oracle)


class AggregatingRun(ContractingRun):
    # The paper's Q_k / A_k, without the penalty.
    mean: Quadratic | None = None

    def flattened(self, model: Quadratic, gamma: float) -> Quadratic:
        new, old = super().flattened(model, gamma), self.mean
        if old is not None:
            old_gradient = old.gradient + old.hessian @ (new.centre - old.centre)
            new = Quadratic(
                self.towards(old.hessian, new.hessian, gamma),
                self.towards(old_gradient, new.gradient, gamma),
                new.centre,
                self.towards(old.damping, new.damping, gamma),
            )
        self.mean = new
        return new
