"""The inner problem with an l2 penalty, by factorisation."""

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem._iterative import ConjugateGradient
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic

# A factorisation takes as long as one preconditioned step for every this many weights.
WEIGHTS_PER_STEP = 40


class Cholesky(InnerSolver):
    """A rough solve first tries the last factor as a preconditioner, since the Hessian changes slowly."""

    def __init__(self, penalty: Penalty) -> None:
        super().__init__(penalty)
        size = len(penalty.l2)
        self.factor = np.empty((size, size))
        self.reusable = False

    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        diagonal = self.penalty.l2 + quadratic.damping
        step = -(quadratic.gradient + self.penalty.gradient(quadratic.centre))
        worthwhile = len(step) // WEIGHTS_PER_STEP // 2
        if self.reusable and accuracy > 0 and worthwhile:
            iteration = ConjugateGradient(quadratic.hessian, diagonal, accuracy, tolerance, worthwhile + 1)
            rough = iteration.solve(step, self.factor)
            self.iterations += iteration.iterations
            if iteration.finished:
                self.reusable = iteration.iterations <= worthwhile
                return quadratic.centre + rough
        self.iterations += 1
        self.reusable = _cholesky.factorise(quadratic.hessian, diagonal, self.factor)
        if not self.reusable:
            raise NotDefinite
        _cholesky.solve(self.factor, step)
        return quadratic.centre + step
