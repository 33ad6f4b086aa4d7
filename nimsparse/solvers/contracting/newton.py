"""The contracting-domain Newton method: Algorithms 1 and 2 of Doikov and Nesterov (2020)."""

from dataclasses import dataclass, replace

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_number
from nimsparse.objective.penalties.ball import Ball, OffCentreBall
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.contracting.oracle import Oracle
from nimsparse.solvers.contracting.run import ContractingRun, ContractingSolver
from nimsparse.subproblem.base import Quadratic
from nimsparse.subproblem.choice import inner_solver
from nimsparse.subproblem.fgm import FGM


@dataclass(frozen=True, kw_only=True)
class Contracting(ContractingSolver):
    """The contracting-domain Newton method (Doikov and Nesterov, 2020), for a ball or a finite box.

    Step k minimises a second-order lower model over the set, and moves a fraction gamma_k of the way there.

    Parameters
    ----------
    power : float, default=3
        The schedule A_k = k^power: 3 in the paper's Theorem 1, and 5 in Theorem 2, for a problem with l2.
    inner : {'auto', 'fgm'}, default='auto'
        'fgm' solves every subproblem by the fast gradient method alone.
    algorithm : {1, 2}, default=1
        2 minimises the unscaled model over the set contracted towards the point. They differ only under l1 or l2.
    condition : float, optional
        The paper's condition number (17). If given, gamma_k = 1 / (1 + condition) and `power` is ignored.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.Contracting(algorithm=2)
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver, radius=1, tol=1e-4).report.converged
    True
    """

    algorithm: int = 1
    condition: float | None = None

    name = "contracting"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("algorithm", self.algorithm, 1, 2, whole=True)
        if self.condition is not None:
            require_number("condition", self.condition)

    def gamma(self, k: int) -> float:
        return super().gamma(k) if self.condition is None or k == 0 else 1 / (1 + self.condition)

    def set_refusal(self, penalty: Penalty) -> str | None:
        if self.algorithm == 2 and not (penalty.separable or isinstance(penalty, Ball)):
            return "Algorithm 2 must contract the set, which a proximal map does not allow; use algorithm=1"
        return super().set_refusal(penalty)

    def new_run(self, oracle: Oracle, rng: np.random.Generator) -> ContractingRun:
        if self.algorithm == 1:
            return ContractingRun(self, oracle)
        return (ContractedBoxRun if oracle.penalty.separable else ContractedBallRun)(self, oracle)


class ContractedBoxRun(ContractingRun):
    """Algorithm 2 on a box, which contracts to a box."""

    def contract(self, model: Quadratic, gamma: float) -> Floats:
        w, box = model.centre, self.penalty
        contracted = replace(
            box, lower=self.towards(w, box.lower, gamma), upper=self.towards(w, box.upper, gamma)
        )
        return inner_solver(contracted, self.solver.inner).minimise(model)


class ContractedBallRun(ContractingRun):
    """Algorithm 2 on a ball. In v, where the next point is w + gamma (v - w), the set is the ball itself."""

    def __init__(self, solver: ContractingSolver, oracle: Oracle) -> None:
        super().__init__(solver, oracle)
        assert isinstance(self.penalty, Ball)
        self.ball = self.penalty
        self.inner = inner_solver(self.ball.bare, solver.inner)

    def contract(self, model: Quadratic, gamma: float) -> Floats:
        ball, w = self.ball, model.centre
        if ball.has_l1:
            # The next point's weight is 0 where v is at the kink.
            self.inner = FGM(OffCentreBall.of(ball, kinks=w - w / gamma))
        with_l2 = replace(
            model, hessian=model.hessian + np.diag(ball.l2), gradient=model.gradient + ball.l2 * w
        )
        return super().contract(with_l2, gamma)
