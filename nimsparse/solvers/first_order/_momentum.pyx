"""Lagged weights for SIG-M's three sequences."""

import numpy as np

from libc.math cimport copysign
from libc.stdint cimport int64_t

from nimsparse.solvers.first_order._catch_up cimport (
    Recurrence,
    Stamped,
    clipped,
    first_move,
    geometric_sum,
    many_steps,
    one_step,
    stamp,
)
from nimsparse.solvers.first_order._weights cimport ENTRIES_AHEAD, LaggedWeights, Row, nears_underflow, prefetch

cdef enum:
    MEMORY = 56  # steps after which a factor of at most 1/2 a step has left nothing of a double

# The closed forms divide by the difference of z's and y's decay factors.
cdef double MIN_SEPARATION = 0.05
# With step * l2 up to this, they are that far apart.
MAX_SCALED_DECAY = 0.8


cdef double rest_of(double tau1, double tau2, bint sizes_match, double* powers) except -1:
    """y's decay factor. Its powers are written too."""
    cdef int k
    if not (sizes_match and 0.5 <= tau1 + tau2 <= 1):
        raise ValueError("y and the snapshot must match the penalty, and tau1 + tau2 lie in [1/2, 1]")
    powers[0], powers[MEMORY] = 1, 0
    for k in range(1, MEMORY):
        powers[k] = (1 - tau1 - tau2) * powers[k - 1]
    return 1 - tau1 - tau2


cdef struct Coupled:
    Stamped z
    double y
    double anchor  # tau2 * snapshot
    double mixed  # the mixed point of the last step taken
    double inverse_separation  # of z's and y's decay factors; 0 if they are too close


cdef class MomentumWeights(LaggedWeights):
    """SIG-M's three sequences. The gradient is constant, and a step is

        mixed = tau1 z + tau2 snapshot + rest y;  z <- prox(z - steps * (gradient + kick * row))
        y <- tau1 z + tau2 snapshot + rest y,  with rest = 1 - tau1 - tau2 at most 1/2.

    Margins are taken at this step's mixed point, or with `stale` at the last step's.
    """

    cdef Coupled* features
    cdef bint stale
    cdef double tau1, rest, rest_horizon
    cdef double rest_powers[MEMORY + 1]

    def __init__(self, penalty, bint stale):
        super().__init__(penalty)
        self.features, self.stale = <Coupled*>self.allocate(sizeof(Coupled)), stale

    def start(self, const double[::1] z, const double[::1] gradient, const double[::1] steps):
        cdef int64_t j
        super().start(z, gradient, steps)
        for j in range(self.size):
            stamp(&self.features[j].z, z[j], gradient[j], steps[j], self.l1[j], self.l2[j])

    def couple(self, const double[::1] y, const double[::1] snapshot, double tau1, double tau2):
        """Must follow `start`."""
        cdef int64_t j
        cdef double separation
        self.tau1, self.rest = tau1, rest_of(tau1, tau2, y.shape[0] == snapshot.shape[0] == self.size, self.rest_powers)
        self.rest_horizon = 1 / (tau1 + tau2)
        for j in range(self.size):
            self.features[j].y, self.features[j].mixed = y[j], snapshot[j]
            self.features[j].anchor = tau2 * snapshot[j]
            separation = self.features[j].z.rule.keep - self.rest
            self.features[j].inverse_separation = 1 / separation if separation >= MIN_SEPARATION else 0

    def finish(self):
        """The last mixed point, y and z."""
        cdef double[:, ::1] out
        cdef int64_t j
        out = result = np.empty((3, self.size))
        for j in range(self.size):
            self.point(j, True)
            out[0, j], out[1, j] = self.features[j].mixed, self.features[j].y
            out[2, j] = self.features[j].z.w
        return tuple(result)

    cdef inline double boxed(self, int64_t j, double z) noexcept nogil:
        return clipped(z, self.lower[j], self.upper[j]) if self.bounded else z

    cdef inline double mix(self, const Coupled* feature) noexcept nogil:
        return self.tau1 * feature.z.w + feature.anchor + self.rest * feature.y

    cdef inline void step(self, int64_t j, double kick) noexcept nogil:
        cdef Coupled* feature = self.features + j
        feature.mixed = self.mix(feature)
        feature.z.w = self.boxed(j, one_step(&feature.z.rule, feature.z.w - feature.z.step * kick))
        feature.y = self.mix(feature)
        feature.z.time += 1

    cdef inline void glide(self, Coupled* feature, double move, double total, int64_t count) noexcept nogil:
        """Steps on which z follows one geometric series of this `total`; y sums it with the weights rest^k."""
        cdef double z = feature.z.w, left = self.rest_powers[min(count, <int64_t>MEMORY)]
        cdef double lag = self.rest * feature.inverse_separation * (1 - left - (1 - feature.z.rule.keep) * total)
        feature.z.w = z + move * total
        feature.y = left * feature.y + self.rest_horizon * (
            (1 - left) * (feature.anchor + self.tau1 * z) + self.tau1 * move * (total - lag)
        )

    cdef void skip(self, int64_t j, int64_t count) noexcept nogil:
        """Take `count` steps of y and z without a kick, in pieces that end where z meets zero or a bound."""
        cdef Coupled* feature = self.features + j
        cdef const Recurrence* rule = &feature.z.rule
        cdef double z, side, move, total, end, reach
        cdef int64_t taken
        if count > MEMORY:
            # y remembers only the last steps.
            feature.z.w, count = self.boxed(j, many_steps(rule, feature.z.w, count - MEMORY)), MEMORY
        while count > 0:
            z = feature.z.w
            if self.boxed(j, one_step(rule, z)) == z:
                self.glide(feature, 0, 0, count)
                return
            if feature.inverse_separation and (z != 0 or rule.threshold == 0):
                side = copysign(1, z)
                move, total = first_move(rule, z, side), geometric_sum(rule, count)
                end = self.boxed(j, z + move * total)
                end = end if rule.threshold == 0 or side * end > 0 else 0
                if end == z + move * total:
                    self.glide(feature, move, total, count)
                    return
                # No later move is longer than the first, so these steps stop short.
                reach = (end - z) / move
                taken = min(<int64_t>reach, count - 1) if 1 < reach < MEMORY else 0
                if taken:
                    self.glide(feature, move, geometric_sum(rule, taken), taken)
                    count -= taken
            self.step(j, 0)
            count -= 1

    cdef inline double point(self, int64_t j, bint stale) noexcept nogil:
        """Bring a weight up to date, and give the last step's mixed point if `stale`, else the next one's."""
        cdef Coupled* feature = self.features + j
        cdef int64_t missed = self.time - feature.z.time
        if missed > stale:
            self.skip(j, missed - stale)
        if missed and stale:
            self.step(j, 0)
        feature.z.time = self.time
        return feature.mixed if stale else self.mix(feature)

    cdef double margin(self, const Row* row) noexcept nogil:
        cdef int64_t k
        cdef double total = self.point(self.n_columns, self.stale) if self.size > self.n_columns else 0
        for k in range(row.length):
            prefetch(&self.features[row.columns[k]].z)
            prefetch(&self.features[row.columns[k]].mixed)
        for k in range(row.length):
            total += row.values[k] * self.point(row.columns[k], self.stale)
        return total

    cdef void push(self, const Row* row, double kick, double change) noexcept nogil:
        cdef int64_t k
        for k in range(row.length):
            self.step(row.columns[k], kick * row.values[k])
        if self.size > self.n_columns:
            self.step(self.n_columns, kick)


cdef struct Trailing:
    double base
    double drift
    double rest_point  # the part of y that no step changes
    double surplus  # the part that only decays, as of `time`
    int64_t time
    double kick  # what the last row took from z


cdef class ScaledMomentumWeights(LaggedWeights):
    """`MomentumWeights` for one step and one l2 on all columns, where z = factor * base - travel * drift.

    Then y = follow * z + rest_point + surplus. Only a kick feeds the surplus, and each step multiplies it by rest.
    """

    cdef Trailing* features
    cdef const double[::1] snapshot
    cdef bint stale
    cdef double step, decay, factor, travel, tau1, rest, follow
    cdef double intercept_y, intercept_anchor, intercept_mixed, intercept_kick
    cdef double rest_powers[MEMORY + 1]

    def __init__(self, penalty, bint stale):
        super().__init__(penalty)
        self.features, self.stale = <Trailing*>self.allocate(sizeof(Trailing)), stale

    def start(self, const double[::1] z, const double[::1] gradient, const double[::1] steps):
        cdef int64_t j
        super().start(z, gradient, steps)
        self.step, self.factor, self.travel, self.intercept_kick = steps[0], 1, 0, 0
        self.decay = 1 / (1 + self.step * self.l2[0])
        for j in range(self.n_columns):
            self.features[j] = Trailing(z[j], self.step * gradient[j], 0, 0, 0, 0)

    def couple(self, const double[::1] y, const double[::1] snapshot, double tau1, double tau2):
        """Must follow `start`, with step * l2 at most `MAX_SCALED_DECAY`."""
        cdef int64_t j
        cdef Trailing* feature
        self.tau1, self.rest = tau1, rest_of(tau1, tau2, y.shape[0] == snapshot.shape[0] == self.size, self.rest_powers)
        if not self.decay - self.rest >= MIN_SEPARATION:
            raise ValueError("z decays too fast for y to follow it in closed form")
        self.snapshot, self.follow = snapshot, tau1 * self.decay / (self.decay - self.rest)
        for j in range(self.n_columns):
            feature = self.features + j
            feature.rest_point = self.decay * (self.follow - tau1) * feature.drift + tau2 * snapshot[j]
            feature.rest_point /= tau1 + tau2
            feature.surplus = y[j] - self.follow * feature.base - feature.rest_point
        if self.size > self.n_columns:
            self.intercept_y, self.intercept_mixed = y[self.n_columns], snapshot[self.n_columns]
            self.intercept_anchor = tau2 * self.intercept_mixed

    def finish(self):
        """The last mixed point, y and z."""
        cdef double[:, ::1] out
        cdef int64_t j
        out = result = np.empty((3, self.size))
        for j in range(self.n_columns):
            out[0, j], out[1, j], out[2, j] = self.last_mixed(j), self.y(j), self.z(j)
        if self.size > self.n_columns:
            j = self.n_columns
            out[0, j], out[1, j], out[2, j] = self.intercept_mixed, self.intercept_y, self.intercept
        return tuple(result)

    cdef inline double z(self, int64_t j) noexcept nogil:
        return self.factor * self.features[j].base - self.travel * self.features[j].drift

    cdef inline double surplus(self, const Trailing* feature) noexcept nogil:
        return feature.surplus * self.rest_powers[min(self.time - feature.time, <int64_t>MEMORY)]

    cdef inline double y(self, int64_t j) noexcept nogil:
        return self.follow * self.z(j) + self.features[j].rest_point + self.surplus(self.features + j)

    cdef inline double last_mixed(self, int64_t j) noexcept nogil:
        """It differs from y by tau1 times z's last move. Before any step it is the snapshot."""
        cdef const Trailing* feature = self.features + j
        cdef double kick = feature.kick if feature.time == self.time - 1 else 0
        if self.time == 0:
            return self.snapshot[j]
        return self.y(j) + self.tau1 * (self.z(j) * self.step * self.l2[0] + feature.drift + kick)

    cdef inline double next_intercept(self) noexcept nogil:
        return self.tau1 * self.intercept + self.intercept_anchor + self.rest * self.intercept_y

    cdef double margin(self, const Row* row) noexcept nogil:
        cdef int64_t k
        cdef const Trailing* feature
        cdef double value, base = 0, drift = 0, rest_point = 0, surplus = 0
        if self.stale:
            for k in range(row.length):
                base += row.values[k] * self.last_mixed(row.columns[k])
            return base + self.intercept_mixed
        for k in range(row.length):
            if k + ENTRIES_AHEAD < row.length:
                prefetch(self.features + row.columns[k + ENTRIES_AHEAD])
                prefetch(&self.features[row.columns[k + ENTRIES_AHEAD]].kick)
            feature, value = self.features + row.columns[k], row.values[k]
            base += value * feature.base
            drift += value * feature.drift
            rest_point += value * feature.rest_point
            surplus += value * self.surplus(feature)
        # tau1 z + anchor + rest y, with the anchor written in terms of the rest point.
        return (
            (self.tau1 + self.rest * self.follow) * (self.factor * base - self.travel * drift)
            + rest_point - self.decay * (self.follow - self.tau1) * drift + self.rest * surplus + self.next_intercept()
        )

    cdef void push(self, const Row* row, double kick, double change) noexcept nogil:
        cdef int64_t k, time = self.time
        cdef Trailing* feature
        cdef double own, length = self.step * kick, to_base = 1 / self.factor, follow = self.follow
        for k in range(row.length):
            feature, own = self.features + row.columns[k], length * row.values[k]
            feature.base -= to_base * own
            feature.surplus, feature.time, feature.kick = self.surplus(feature) + follow * own, time, own
        self.intercept_kick = self.intercept_step * kick

    cdef void tick(self) noexcept nogil:
        cdef int64_t j
        self.time += 1
        self.intercept_mixed = self.next_intercept()
        self.intercept, self.intercept_kick = self.intercept - self.intercept_drift - self.intercept_kick, 0
        self.intercept_y = self.next_intercept()
        self.factor *= self.decay
        self.travel = self.decay * (self.travel + 1)
        if nears_underflow(self.factor):
            for j in range(self.n_columns):
                self.features[j].base = self.z(j)
            self.factor, self.travel = 1, 0
