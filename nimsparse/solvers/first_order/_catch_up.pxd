"""Any number of proximal steps on one weight under a constant gradient, in closed form.

One step is w <- clip(keep * soft_threshold(w - drift, threshold)). That map never decreases with w, so
its iterates are monotone: they cross zero at most once, and stay at a bound once they reach it.
"""

from libc.math cimport ceil, copysign, expm1, fabs, log, log1p
from libc.stdint cimport int64_t

from nimsparse.native.vector cimport exp_remainder


cdef struct Recurrence:
    double drift  # step * gradient
    double threshold  # step * l1
    double keep  # 1 / (1 + step * l2)
    double rate  # -log(keep)
    double horizon  # 1 / (1 - keep)


cdef inline void set_decay(Recurrence* rule, double decay) noexcept nogil:
    """`decay` is step * l2."""
    rule.keep, rule.rate, rule.horizon = 1 / (1 + decay), 0, 0
    if rule.keep < 1:
        rule.rate, rule.horizon = -log(rule.keep), 1 / (1 - rule.keep)


cdef inline double clipped(double w, double lower, double upper) noexcept nogil:
    return lower if w < lower else upper if w > upper else w


cdef inline double geometric_sum(const Recurrence* rule, int64_t count) noexcept nogil:
    """1 + keep + ... + keep^(count - 1)"""
    cdef double exponent = -rule.rate * count
    if rule.rate == 0:
        return count
    if exponent > -0.34:  # the range of exp_remainder
        return -(exponent + exp_remainder(exponent)) * rule.horizon
    return -expm1(exponent) * rule.horizon


cdef inline double one_step(const Recurrence* rule, double w) noexcept nogil:
    w -= rule.drift
    w -= clipped(w, -rule.threshold, rule.threshold)
    return rule.keep * w


cdef inline double first_move(const Recurrence* rule, double w, double side) noexcept nogil:
    """The change in a step that ends on this side of zero. Each later one is `keep` times the last."""
    return -rule.keep * (rule.drift + side * rule.threshold) - (1 - rule.keep) * w


cdef inline double many_steps(const Recurrence* rule, double w, int64_t count) noexcept nogil:
    """Without the box. At most three pieces: towards zero, at zero, and away on the other side."""
    cdef double side, move, end, reach
    cdef int64_t taken
    while count > 0:
        if fabs(w - rule.drift) <= rule.threshold:
            if fabs(rule.drift) <= rule.threshold:
                return 0
            w, count = 0, count - 1
            continue
        side = copysign(1, w - rule.drift)
        move = first_move(rule, w, side)
        end = w + move * geometric_sum(rule, count)
        if not side * end < 0 or rule.threshold == 0:
            return end
        if fabs(rule.drift) <= rule.threshold:
            return 0
        reach = -w / move if rule.rate == 0 else -log1p(w / move * (1 - rule.keep)) / rule.rate
        taken = <int64_t>max(ceil(reach) - 1, 1.0) if reach < count else max(count - 1, 1)
        w, count = w + move * geometric_sum(rule, taken), count - taken
    return w


cdef struct Stamped:
    double w
    int64_t time
    double step
    Recurrence rule


cdef inline void stamp(Stamped* feature, double w, double gradient, double step, double l1,
                       double l2) noexcept:
    feature.w, feature.time, feature.step = w, 0, step
    feature.rule.drift, feature.rule.threshold = step * gradient, step * l1
    set_decay(&feature.rule, step * l2)
