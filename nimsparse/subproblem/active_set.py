"""The inner problem with l1 or bounds, by an active-set method."""

from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic

if TYPE_CHECKING:
    from nimsparse.subproblem import _active_set
else:
    _active_set = load_kernel("nimsparse.subproblem._active_set")


# A rough solve is coordinate descent alone. One sweep's step understates the distance left by about this much.
SWEEP_SHARE = 0.3


class ActiveSet(InnerSolver):
    def __init__(self, penalty: Penalty) -> None:
        super().__init__(penalty)
        size = len(penalty.l1)
        self.factor = np.empty((size, size))

    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        penalty, w = self.penalty, quadratic.centre.copy()
        diagonal = penalty.l2 + quadratic.damping
        if not (quadratic.hessian.diagonal() + diagonal).min() > 0:
            raise NotDefinite
        gradient = quadratic.gradient + penalty.l2 * w
        method = _active_set.ActiveSet(
            quadratic.hessian, diagonal, gradient, w, penalty.l1, penalty.lower, penalty.upper, self.factor
        )
        method.descend(SWEEP_SHARE * accuracy)
        definite = accuracy > 0 or method.finish()
        self.iterations += method.iterations
        if not definite:
            raise NotDefinite
        return w
