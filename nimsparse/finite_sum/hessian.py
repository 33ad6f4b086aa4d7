"""The objective's second-order model at a point, for the stopping test. Gradients alone are enough."""

import numpy as np
from scipy import linalg

from nimsparse._utils.arrays import Floats
from nimsparse.finite_sum.objective import Evaluation, Objective
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver
from nimsparse.subproblem.proximal_newton import FastGradient, ProximalNewton

# The cube root of the machine epsilon balances a central difference's two errors.
DIFFERENCE_STEP = 6e-6
# A dense Hessian from differences takes two passes a variable; beyond this, products take fewer.
MAX_DIFFERENCED = 200
MAX_PRODUCTS = 3000
PRODUCT_ACCURACY = 1e-6
# An eigenvalue below minus this share of the largest is neither rounding nor the error of a difference.
NEGATIVE = 1e-7
LAST_BITS = 1e-15


class ComponentHessian:
    def __init__(self, objective: Objective, at: Evaluation) -> None:
        self.objective, self.at = objective, at
        components = objective.components
        self.matrix: Floats | None = None
        if components.has_hessians:
            self.matrix = components.mean_hessian(at.x)
        elif components.size <= MAX_DIFFERENCED:
            columns = np.array([self._difference(unit) for unit in np.eye(components.size)])
            self.matrix = (columns + columns.T) / 2

    def _difference(self, vector: Floats) -> Floats:
        x, gradient = self.at.x, self.objective.components.mean_gradient
        if not vector.any():
            return vector
        step = DIFFERENCE_STEP / np.max(np.abs(vector) / np.maximum(np.abs(x), 1.0))
        ahead, behind = x + step * vector, x - step * vector
        # The components may be undefined beyond a bound, so there the difference is one-sided.
        if self._within_bounds(ahead) == self._within_bounds(behind):
            return (gradient(ahead) - gradient(behind)) / (2 * step)
        if self._within_bounds(ahead):
            return (gradient(ahead) - self.at.gradient) / step
        return (self.at.gradient - gradient(behind)) / step

    def _within_bounds(self, x: Floats) -> bool:
        penalty = self.objective.penalty
        return bool(((penalty.lower <= x) & (x <= penalty.upper)).all())

    def multiply(self, vector: Floats) -> Floats:
        return self._difference(vector) if self.matrix is None else self.matrix @ vector

    def resolution(self) -> float:
        """How much the model can change when x moves in its last bits."""
        nudge = LAST_BITS * self.at.x
        if self.matrix is None:
            return abs(float(nudge @ self.multiply(nudge)))
        return float(np.sqrt(np.abs(self.matrix.diagonal())) @ np.abs(nudge)) ** 2

    def indefinite(self, diagonal: Floats | float) -> bool:
        """Whether the Hessian plus this diagonal is known to have a negative eigenvalue."""
        if self.matrix is None:
            return False
        eigenvalues = linalg.eigvalsh(self.matrix + np.eye(len(self.matrix)) * diagonal)
        return bool(eigenvalues[0] < -NEGATIVE * np.abs(eigenvalues).max())

    def newton_point(self, point: Evaluation) -> Floats:
        """The minimiser of the model with the gradient at `point`; raises NotDefinite if it is not found."""
        penalty = self.objective.penalty
        if self.matrix is None:
            growth = np.linalg.norm(self.multiply(point.gradient)) / (np.linalg.norm(point.gradient) or 1.0)
            inner = FastGradient(penalty, self.multiply, float(growth) or 1.0, PRODUCT_ACCURACY)
            x = inner.descend(point.x, point.gradient, MAX_PRODUCTS)
            if not inner.finished:
                raise NotDefinite
            return x
        quadratic = Quadratic.lightly_damped(self.matrix, point.gradient, point.x)
        solver = inner_solver(penalty)
        x = solver.minimise(quadratic)
        if isinstance(solver, ProximalNewton) and not solver.finished:
            raise NotDefinite
        return x
