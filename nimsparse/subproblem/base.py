"""The inner problem, and what every solver of it shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.objective.penalties.elastic_net import Penalty

# Relative to the diagonal: just above the rounding of a sum of outer products. It makes a singular Hessian
# solvable and, being centred on the current point, moves no fixed point.
DAMPING = 1e-13
# Stands in for a diagonal of exactly 0.
MIN_DAMPING = 1e-100
DAMPING_GROWTH = 10.0
DAMPING_ATTEMPTS = 16


class NotDefinite(ArithmeticError):
    """The damped Hessian is not positive definite, or not finite."""


@dataclass(frozen=True)
class Quadratic:
    """gradient.s + s'(hessian + diag(damping))s / 2 in the step s from `centre`, a feasible point."""

    hessian: Floats
    gradient: Floats
    centre: Floats
    damping: Floats

    @classmethod
    def lightly_damped(cls, hessian: Floats, gradient: Floats, centre: Floats) -> "Quadratic":
        return cls(hessian, gradient, centre, DAMPING * np.abs(hessian.diagonal()) + MIN_DAMPING)

    def decrease(self, penalty: Penalty, w: Floats) -> float:
        """How far the model plus the penalty falls from the centre to `w`."""
        step = w - self.centre
        return penalty.decrease(self.centre, w, self.gradient + self.hessian @ step / 2)

    def without(self, eliminated: Mask) -> tuple["Quadratic", Callable[[Floats], Floats]]:
        """Minimise out some unpenalised weights. For an intercept this centres the columns.

        Returns the quadratic in the other weights, and the map from those to the whole minimiser.
        """
        if not eliminated.any():
            return self, np.asarray
        kept = ~eliminated
        corner = self.hessian[np.ix_(eliminated, eliminated)] + np.diag(self.damping[eliminated])
        edge = self.hessian[np.ix_(eliminated, kept)]
        try:
            response = np.linalg.solve(corner, np.column_stack([edge, self.gradient[eliminated]]))
        except np.linalg.LinAlgError:
            raise NotDefinite from None
        coupling, drift = response[:, :-1], response[:, -1]
        hessian = self.hessian[np.ix_(kept, kept)] - edge.T @ coupling
        if not (corner.diagonal().min() > 0 and (hessian.diagonal() + self.damping[kept]).min() > 0):
            raise NotDefinite

        def restore(weights: Floats) -> Floats:
            w = self.centre.copy()
            w[eliminated] -= drift + coupling @ (weights - w[kept])
            w[kept] = weights
            return w

        return Quadratic(
            hessian, self.gradient[kept] - edge.T @ drift, self.centre[kept], self.damping[kept]
        ), restore


class InnerSolver(ABC):
    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self.iterations = 0
        self.extra_damping = 1.0
        """Kept from solve to solve: the rounding that called for it stays in the Hessian."""

    def minimise(self, quadratic: Quadratic, accuracy: float = 0.0, tolerance: float = 0.0) -> Floats:
        """The minimiser of the quadratic plus the penalty; raises NotDefinite if no damping helps.

        An iterative method may stop once its residual has shrunk by the factor `accuracy`, or is shorter
        than `tolerance`. Zeros ask for the exact minimiser.
        """
        if np.isfinite(quadratic.hessian.trace() + quadratic.gradient.sum()):
            for _ in range(DAMPING_ATTEMPTS):
                damped = quadratic
                if self.extra_damping > 1:
                    damped = replace(quadratic, damping=quadratic.damping * self.extra_damping)
                try:
                    return self.attempt(damped, accuracy, tolerance)
                except NotDefinite:
                    self.extra_damping *= DAMPING_GROWTH
            self.extra_damping = 1.0
        raise NotDefinite

    @abstractmethod
    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        """As `minimise`, but raise NotDefinite if this damping is too little."""
