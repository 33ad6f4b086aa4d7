"""Make a dual point's image feasible where only rounding stands in the way."""

from libc.math cimport fabs, isinf
from libc.stdint cimport int64_t

from nimsparse.objective.penalties._penalty cimport PenaltyKernel


def settle(PenaltyKernel penalty, double[::1] Xt_dual, const double[::1] abs_sums, const int64_t[::1] summed,
           const double[::1] balanced, const int64_t[::1] free, double rounding):
    """Set `Xt_dual` to `balanced` at those of `summed` where it is off by at most `rounding` of `abs_sums`.

    Returns the sum of those relative changes, and whether the point is then feasible for the `free` weights,
    which could run off in any direction that lowers the linear term. Their infeasible parts are zeroed.
    """
    cdef Py_ssize_t k, j
    cdef double imbalance, changes = 0
    cdef bint feasible = True
    penalty.require_size(Xt_dual.shape[0])
    penalty.require_size(abs_sums.shape[0])
    for k in range(summed.shape[0]):
        j = summed[k]
        imbalance = fabs(balanced[k] - Xt_dual[j]) / abs_sums[j]
        if imbalance <= rounding:
            Xt_dual[j] = balanced[k]
            changes += imbalance
    for k in range(free.shape[0]):
        j = free[k]
        if Xt_dual[j] != 0 and isinf(penalty.lower[j] if Xt_dual[j] > 0 else penalty.upper[j]):
            Xt_dual[j], feasible = 0, False
    return changes, feasible
