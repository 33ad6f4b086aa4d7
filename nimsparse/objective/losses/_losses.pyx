# nimsparse: vectorised
"""The losses' formulas, free of overflow and cancellation. A NaN margin always gives a NaN slope."""

from libc.math cimport exp, fabs

from nimsparse.native.vector cimport exp_remainder, simd_exp, simd_log, simd_log1p
from nimsparse.objective.losses._loss cimport LossKernel


cdef inline double positive_part(double x) noexcept nogil:
    return 0.0 if x < 0 else x


cdef class Logistic(LossKernel):
    cdef double slope(self, double y, double z) noexcept nogil:
        return -y / (1 + exp(y * z))

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double label, agreement, odds, likelier, rarer
        # Two short loops keep more rows in flight than one long one.
        for i in range(n):
            loss_value[i] = simd_exp(-fabs(z[i]))
        for i in range(n):
            label, odds = y[i], loss_value[i]
            agreement = label * z[i]
            likelier = 1 / (1 + odds)
            rarer = odds * likelier
            slopes[i] = -label * (likelier if agreement < 0 else rarer)
            curvatures[i] = likelier * rarer
            loss_value[i] = simd_log1p(odds) + positive_part(-agreement)

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        cdef double wrong, right
        for i in range(n):
            wrong = positive_part(-y[i] * duals[i])
            wrong = 1.0 if wrong > 1 else wrong
            duals[i] = -y[i] * wrong
            gaps[i] = loss_value[i] + wrong * (y[i] * z[i] + simd_log(wrong))
        for i in range(n):
            wrong = fabs(duals[i])
            right = 1 - wrong
            # The last term restores what rounding took from `right`.
            gaps[i] = positive_part(gaps[i] + right * simd_log(right) + ((1 - right) - wrong))


cdef class SquaredHinge(LossKernel):
    cdef double slope(self, double y, double z) noexcept nogil:
        return -2 * y * positive_part(1 - y * z)

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double shortfall
        for i in range(n):
            shortfall = positive_part(1 - y[i] * z[i])
            slopes[i] = -2 * y[i] * shortfall
            curvatures[i] = 2.0 if shortfall > 0 else 0.0
            loss_value[i] = shortfall * shortfall

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        cdef double pull, slack, miss
        for i in range(n):
            pull, slack = positive_part(-y[i] * duals[i]), y[i] * z[i] - 1
            miss = positive_part(-slack) - pull / 2
            duals[i] = -y[i] * pull
            gaps[i] = miss * miss + pull * positive_part(slack)


cdef class Squared(LossKernel):
    cdef double slope(self, double y, double z) noexcept nogil:
        return z - y

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double residual
        for i in range(n):
            residual = z[i] - y[i]
            slopes[i], curvatures[i], loss_value[i] = residual, 1, residual * residual / 2

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        cdef double miss
        for i in range(n):
            miss = duals[i] - (z[i] - y[i])
            gaps[i] = miss * miss / 2


cdef inline double poisson_deviance(double count, double z, double mean) noexcept nogil:
    cdef double log_ratio = z - simd_log(count)
    cdef double near = count * exp_remainder(log_ratio), far = mean - count - count * log_ratio
    return near if fabs(log_ratio) < 0.3 else far


cdef class Poisson(LossKernel):
    cdef double slope(self, double y, double z) noexcept nogil:
        return exp(z) - y

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            curvatures[i] = simd_exp(z[i])
            slopes[i] = curvatures[i] - y[i]
        for i in range(n):
            loss_value[i] = poisson_deviance(y[i], z[i], curvatures[i])

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            duals[i] = -y[i] if duals[i] < -y[i] else duals[i]
            gaps[i] = simd_exp(z[i])
        for i in range(n):
            gaps[i] = poisson_deviance(duals[i] + y[i], z[i], gaps[i])
