"""The inner problem with l1 or bounds, by an active-set method."""

from typing import TYPE_CHECKING

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic

if TYPE_CHECKING:
    from nimsparse.subproblem import _active_set
else:
    _active_set = load_kernel("nimsparse.subproblem._active_set")


# A rough solve is coordinate descent alone. One sweep's step understates the distance left by about this much.
SWEEP_SHARE = 0.3


class ActiveSet(InnerSolver):
    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        penalty, w = self.penalty, quadratic.centre.copy()
        model = quadratic.hessian, penalty.l2 + quadratic.damping, quadratic.gradient + penalty.l2 * w, w
        # No factor is kept, so between solves its memory can serve the rows.
        method = _active_set.ActiveSet(penalty.size)
        definite = method.minimise(
            *model, penalty.l1, penalty.lower, penalty.upper, SWEEP_SHARE * accuracy, False
        )
        self.iterations += method.iterations
        if not definite:
            raise NotDefinite
        return w
