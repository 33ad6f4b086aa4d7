# nimsparse: vectorised
"""The losses' formulas, free of overflow and cancellation. A NaN margin always gives a NaN slope."""

from libc.math cimport INFINITY, exp, fabs

from nimsparse.native.vector cimport exp_remainder, simd_exp, simd_log, simd_log1p
from nimsparse.objective.losses._loss cimport LossKernel


cdef inline double positive_part(double x) noexcept nogil:
    return 0.0 if x < 0 else x


cdef inline double clipped(double x, double low, double high) noexcept nogil:
    x = high if x > high else x
    return low if x < low else x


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


cdef inline double exp_excess(double t, double exp_t) noexcept nogil:
    """e^t - 1 - t"""
    cdef double near = exp_remainder(t), far = exp_t - 1 - t
    return near if fabs(t) < 0.3 else far


cdef inline double binomial_divergence(double wins, double losses, double z, double odds) noexcept nogil:
    """From these two fractions to the probabilities at the log odds z, given odds = exp(-|z|)."""
    cdef double likelier = 1 / (1 + odds), rarer = odds * likelier, log_likelier = -simd_log1p(odds)
    return (poisson_deviance(wins, log_likelier - positive_part(-z), rarer if z < 0 else likelier)
            + poisson_deviance(losses, log_likelier - positive_part(z), likelier if z < 0 else rarer))


cdef class Binomial(LossKernel):
    """y wins among `trials + spread * y`, at the log odds z + shift. A negative binomial has that form too."""

    cdef double trials, spread, shift

    def __init__(self, double trials=1, double spread=0, double shift=0):
        self.trials, self.spread, self.shift = trials, spread, shift

    cdef double slope(self, double y, double z) noexcept nogil:
        cdef double odds = exp(-fabs(z + self.shift)), losses = self.trials + (self.spread - 1) * y
        return (losses * odds - y if z + self.shift < 0 else losses - y * odds) / (1 + odds)

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double trials = self.trials, spread = self.spread, shift = self.shift, odds, losses, likelier, total
        for i in range(n):
            loss_value[i] = simd_exp(-fabs(z[i] + shift))
        for i in range(n):
            odds, losses = loss_value[i], trials + (spread - 1) * y[i]
            likelier = 1 / (1 + odds)
            slopes[i] = (losses * odds - y[i] if z[i] + shift < 0 else losses - y[i] * odds) * likelier
            curvatures[i] = (losses + y[i]) * odds * likelier * likelier
        for i in range(n):
            losses = trials + (spread - 1) * y[i]
            total = losses + y[i]
            loss_value[i] = total * binomial_divergence(y[i] / total, losses / total, z[i] + shift, loss_value[i])

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        cdef double trials = self.trials, spread = self.spread, shift = self.shift, losses, total, dual
        for i in range(n):
            losses = trials + (spread - 1) * y[i]
            dual, total = clipped(duals[i], -y[i], losses), losses + y[i]
            duals[i] = dual
            gaps[i] = total * binomial_divergence(
                (y[i] + dual) / total, (losses - dual) / total, z[i] + shift, simd_exp(-fabs(z[i] + shift))
            )


cdef class Gamma(LossKernel):
    cdef double slope(self, double y, double z) noexcept nogil:
        return 1 - y * exp(-z)

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            loss_value[i] = simd_log(y[i]) - z[i]
        for i in range(n):
            curvatures[i] = simd_exp(loss_value[i])
            slopes[i], loss_value[i] = 1 - curvatures[i], exp_excess(loss_value[i], curvatures[i])

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            duals[i], gaps[i] = 1.0 if duals[i] > 1 else duals[i], simd_log(y[i]) - z[i]
        for i in range(n):
            gaps[i] = poisson_deviance(1 - duals[i], gaps[i], simd_exp(gaps[i]))


cdef class Tweedie(LossKernel):
    """The sum of a rising exponential, exp(rise z) / rise, and a falling one, y exp(-fall z) / fall."""

    cdef double rise, fall

    def __init__(self, double power):
        self.rise, self.fall = 2 - power, power - 1

    cdef double slope(self, double y, double z) noexcept nogil:
        return exp(self.rise * z) - (y * exp(-self.fall * z) if y > 0 else 0.0)

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double rise = self.rise, fall = self.fall, rising, falling, best, miss, log_y
        for i in range(n):
            rising = simd_exp(rise * z[i])
            slopes[i], curvatures[i], loss_value[i] = rising, rise * rising, rising * (1 / rise)
        # Most targets are often 0, and need no more.
        for i in range(n):
            if y[i] > 0:
                log_y = simd_log(y[i])
                rising, falling, best = slopes[i], simd_exp(log_y - fall * z[i]), simd_exp(rise * log_y)
                slopes[i], curvatures[i], miss = rising - falling, curvatures[i] + fall * falling, z[i] - log_y
                loss_value[i] = best * (
                    exp_excess(rise * miss, rising / best) / rise + exp_excess(-fall * miss, falling / best) / fall
                )

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        """Any split of a dual value between the two exponentials bounds its gap; by their curvatures, tightly."""
        cdef Py_ssize_t i
        cdef double rise = self.rise, fall = self.fall, rising, falling, log_falling, down
        for i in range(n):
            duals[i] = positive_part(duals[i]) if y[i] == 0 else duals[i]
            gaps[i] = poisson_deviance(positive_part(duals[i]), rise * z[i], simd_exp(rise * z[i])) * (1 / rise)
        for i in range(n):
            if y[i] > 0:
                log_falling = simd_log(y[i]) - fall * z[i]
                rising, falling = simd_exp(rise * z[i]), simd_exp(log_falling)
                down = falling - (duals[i] - (rising - falling)) * fall * falling / (rise * rising + fall * falling)
                down = max(positive_part(down), -duals[i])
                gaps[i] = (poisson_deviance(duals[i] + down, rise * z[i], rising) / rise
                           + poisson_deviance(down, log_falling, falling) / fall)


cdef struct Slopes:
    double lower, upper, width, softness
    double mirrors  # 0 or 1


cdef inline double within(Slopes ramp, double y, double slope) noexcept nogil:
    cdef double sign = y if ramp.mirrors != 0 else 1.0
    return sign * clipped(sign * slope, ramp.lower, ramp.upper)


cdef inline double beyond(Slopes ramp, double error) noexcept nogil:
    return error - clipped(error, -ramp.width, ramp.width)


cdef inline double free_slope(double excess, double softness) noexcept nogil:
    # Every row takes the same branch, which costs less than a division.
    cdef double slope = excess / softness if softness != 0 else excess * INFINITY
    return 0.0 if excess == 0 else slope


cdef inline double ramp_gap(Slopes ramp, double y, double z, double dual) noexcept nogil:
    cdef double excess = beyond(ramp, z - y), best = within(ramp, y, free_slope(excess, ramp.softness))
    return ((best - dual) * (excess - ramp.softness * (best + dual) / 2)
            + (ramp.width * fabs(dual) - dual * clipped(z - y, -ramp.width, ramp.width)))


cdef class Ramp(LossKernel):
    """The largest a e - width |a| - softness a^2 / 2 over slopes a from `lower` to `upper`, where e = z - y.

    If it `mirrors`, a label of -1 negates that range.
    """

    # Loops work on a copy, which the compiler can keep in registers.
    cdef Slopes ramp

    def __init__(self, double lower, double upper, double width, double softness, bint mirrors):
        self.ramp = Slopes(lower, upper, width, softness, mirrors)

    cdef double slope(self, double y, double z) noexcept nogil:
        return within(self.ramp, y, free_slope(beyond(self.ramp, z - y), self.ramp.softness))

    cdef double dual_step(self, double y, double z, double dual, double stiffness, double* gap) noexcept nogil:
        cdef double excess = beyond(self.ramp, z - y + stiffness * dual)
        gap[0] = ramp_gap(self.ramp, y, z, dual)
        return within(self.ramp, y, free_slope(excess, self.ramp.softness + stiffness))

    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil:
        cdef Py_ssize_t i
        cdef Slopes ramp = self.ramp
        cdef double error, excess, free, slope, bend = 1 / ramp.softness if ramp.softness else 0.0
        for i in range(n):
            error = z[i] - y[i]
            excess = beyond(ramp, error)
            free = free_slope(excess, ramp.softness)
            slope = within(ramp, y[i], free)
            slopes[i], loss_value[i] = slope, slope * (excess - ramp.softness * slope / 2)
            curvatures[i] = bend if (slope == free) & (fabs(error) >= ramp.width) else 0.0

    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil:
        cdef Py_ssize_t i
        cdef Slopes ramp = self.ramp
        for i in range(n):
            duals[i] = within(ramp, y[i], duals[i])
        for i in range(n):
            gaps[i] = positive_part(ramp_gap(ramp, y[i], z[i], duals[i]))
