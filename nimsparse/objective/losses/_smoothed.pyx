"""Losses with their kinks rounded off. They guide a solver and prove nothing, so they have no conjugate."""

from libc.math cimport fabs, sqrt

from nimsparse.objective.losses._loss cimport LossKernel


cdef class SmoothedHinge(LossKernel):
    """p(1 - yz)^2, where p(s) = (s + sqrt(s^2 + 4 width^2)) / 2 tends to max(s, 0)."""

    cdef readonly double width

    def __init__(self, double width):
        self.width = width

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double shortfall, root, plus, rise, spread = 2 * self.width * self.width
        for i in range(n):
            shortfall = 1 - y[i] * z[i]
            root = sqrt(shortfall * shortfall + 2 * spread)
            plus = max(shortfall, 0.0) + spread / (root + fabs(shortfall))
            rise = plus / root
            slopes[i] = -2 * y[i] * plus * rise
            curvatures[i] = 2 * rise * (rise + spread / (root * root))
            loss_value[i] = plus * plus
