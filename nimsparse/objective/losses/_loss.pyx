"""What kernels know of a loss. It sees labels and margins, never the rows."""

import numpy as np

from libc.math cimport fabs

from nimsparse.native._pool cimport defer_failure, raise_deferred
from nimsparse.native.vector cimport simd_dot, simd_sum


cdef class LossKernel:
    """The subclasses in `_losses` give the formulas. Class labels are -1 and +1."""

    cdef double slope(self, double y, double z) noexcept nogil:
        """The derivative in z, for kernels that step row by row."""

    cdef double dual_step(self, double y, double z, double dual, double stiffness, double* gap) noexcept nogil:
        """For a loss with kinks: the slope a at the margin z - stiffness (a - dual), and the gap of `dual` at z."""

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        """Both derivatives in z, and the excess: the loss less its own minimum over z."""

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        """Move each dual value a into the conjugate's domain; its gap is loss(z) + conjugate(a) - a z."""

    def evaluate(self, const double[::1] y, const double[::1] z):
        """Excess, slope and curvature of each row."""
        cdef double[:, ::1] out
        if y.shape[0] != z.shape[0]:
            raise ValueError("labels and margins differ in length")
        out = result = np.empty((3, y.shape[0]))
        if y.shape[0]:
            with nogil:
                self.derivatives(y.shape[0], &y[0], &z[0], &out[1, 0], &out[2, 0], &out[0, 0])
        raise_deferred()
        return result[0], result[1], result[2]

    def weighted(self, const double[::1] y, const double[:, ::1] z, const double[::1] row_weights):
        """Each row's loss, weighted slope and weighted curvature; the mean loss; and the sums of those and |slope|."""
        cdef Py_ssize_t i, n = y.shape[0]
        cdef double[:, ::1] out
        if not n == z.shape[1] == row_weights.shape[0] > 0:
            raise ValueError("labels, margins and row weights differ in length")
        out = result = np.empty((4, n))
        with nogil:
            self.derivatives(n, &y[0], &z[0, 0], &out[1, 0], &out[2, 0], &out[0, 0])
            for i in range(n):
                out[1, i] *= row_weights[i]
                out[2, i] *= row_weights[i]
                out[3, i] = fabs(out[1, i])
        raise_deferred()
        return (result[0], result[1:2], result[2:3], simd_dot(n, &row_weights[0], &out[0, 0]),
                np.array([simd_sum(n, &out[1, 0]), simd_sum(n, &out[2, 0]), simd_sum(n, &out[3, 0])]))

    def gaps(self, const double[::1] y, const double[::1] z, const double[::1] loss_value, double[::1] duals):
        """Each row's share of the duality gap; `duals` is made feasible in place."""
        cdef double[::1] out
        if not y.shape[0] == z.shape[0] == loss_value.shape[0] == duals.shape[0]:
            raise ValueError("labels, margins and dual values differ in length")
        out = result = np.empty(y.shape[0])
        if y.shape[0]:
            with nogil:
                self.dual_gaps(y.shape[0], &y[0], &z[0], &loss_value[0], &duals[0], &out[0])
        raise_deferred()
        return result


cdef object borrowed(Py_ssize_t n, const double* values):
    return np.asarray(<double[:n]><double*>values)


cdef object copied(Py_ssize_t n, const double* values):
    """The loss, or a traceback through it, may keep its arguments."""
    return borrowed(n, values).copy()


cdef class CallbackKernel(LossKernel):
    """Calls a `Loss`'s NumPy methods, a tile of rows at a time. If they raise, a kernel sees NaN until it stops."""

    cdef object loss

    def __init__(self, loss):
        self.loss = loss

    cdef double slope(self, double y, double z) noexcept nogil:
        cdef double slope, curvature, value
        self.derivatives(1, &y, &z, &slope, &curvature, &value)
        return slope

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        with gil, np.errstate(all="ignore"):
            values, first, second = borrowed(n, loss_value), borrowed(n, slopes), borrowed(n, curvatures)
            values[:] = first[:] = second[:] = np.nan
            try:
                values[:], first[:], second[:] = self.loss.derivatives(copied(n, y), copied(n, z))
            except BaseException as error:
                defer_failure(error)

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        with gil, np.errstate(all="ignore"):
            values, terms = borrowed(n, duals), borrowed(n, gaps)
            terms[:] = np.nan
            try:
                values[:], terms[:] = self.loss.dual_gaps(copied(n, y), copied(n, z), copied(n, duals))
            except BaseException as error:
                defer_failure(error)
