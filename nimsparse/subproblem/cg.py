"""The inner problem with an l2 penalty, by conjugate gradients on centred and scaled columns."""

from nimsparse._utils.arrays import Floats
from nimsparse.subproblem._iterative import ConjugateGradient
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic

EXACT = 1e-12
# Rounding makes an ill-conditioned system need several times the steps of the theory.
STEPS_PER_WEIGHT = 10


class CG(InnerSolver):
    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        reduced, restore = quadratic.without(self.penalty.is_intercept)
        l2 = self.penalty.l2[~self.penalty.is_intercept]
        most = STEPS_PER_WEIGHT * len(l2)
        iteration = ConjugateGradient(
            reduced.hessian, l2 + reduced.damping, max(accuracy, EXACT), tolerance, most
        )
        step = iteration.solve(-(reduced.gradient + l2 * reduced.centre))
        self.iterations += iteration.iterations
        if iteration.indefinite:
            raise NotDefinite
        return restore(reduced.centre + step)
