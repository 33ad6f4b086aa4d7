"""Make a dual point's image feasible where only rounding stands in the way."""

from libc.math cimport fabs, isinf
from libc.stdint cimport int64_t


def settle(double[::1] Xt_dual, const int64_t[::1] summed, const double[::1] abs_sums, const double[::1] balanced,
           const int64_t[::1] free, const double[::1] lower, const double[::1] upper, double rounding):
    """Set `Xt_dual` to `balanced` at those of `summed` where it is off by at most `rounding` of `abs_sums`.

    Returns the sum of those relative changes, and whether the point is then feasible for the `free` weights, which
    could run off towards `lower` or `upper` if that lowers the linear term. Their infeasible parts are zeroed.
    """
    cdef Py_ssize_t k, j
    cdef double imbalance, changes = 0
    cdef bint feasible = True
    if not (summed.shape[0] == abs_sums.shape[0] == balanced.shape[0]
            and free.shape[0] == lower.shape[0] == upper.shape[0]):
        raise ValueError("the sums or the bounds do not suit their weights")
    for k in range(summed.shape[0]):
        j = summed[k]
        imbalance = fabs(balanced[k] - Xt_dual[j]) / abs_sums[k]
        if imbalance <= rounding:
            Xt_dual[j] = balanced[k]
            changes += imbalance
    for k in range(free.shape[0]):
        j = free[k]
        if Xt_dual[j] != 0 and isinf(lower[k] if Xt_dual[j] > 0 else upper[k]):
            Xt_dual[j], feasible = 0, False
    return changes, feasible


def settle_intercepts(const double[::1] Xt_dual, const int64_t[::1] intercepts, const double[::1] abs_sums,
                      double rounding):
    """What `settle` would return if only these weights were summed and free, with `Xt_dual` left as it is."""
    cdef Py_ssize_t k
    cdef double imbalance, changes = 0
    cdef bint feasible = True
    if intercepts.shape[0] != abs_sums.shape[0]:
        raise ValueError("the sums do not suit their weights")
    for k in range(intercepts.shape[0]):
        imbalance = fabs(Xt_dual[intercepts[k]]) / abs_sums[k]
        if imbalance <= rounding:
            changes += imbalance
        elif Xt_dual[intercepts[k]] != 0:
            feasible = False
    return changes, feasible
