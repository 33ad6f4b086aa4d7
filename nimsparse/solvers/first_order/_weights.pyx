"""Weights that take the step w <- prox(w - steps * (gradient + kick * row)) in the time of the row alone.

Between two rows that use it, a weight sees a constant gradient, so it can wait and then catch up at once.
A kick is applied ahead of its step, whose remainder is the first of those that the weight then waits for.
"""

import numpy as np

from libc.math cimport copysign

from nimsparse.solvers.first_order._catch_up cimport (
    Recurrence,
    clipped,
    first_move,
    geometric_sum,
    many_steps,
    one_step,
    set_decay,
)

cdef enum:
    CACHE_LINE = 64
    HUGE_PAGE = 2 << 20
    ENTRIES_AHEAD = 48  # further than the processor looks by itself
    MEMORY = 56  # steps after which a factor of at most 1/2 a step has left nothing of a double

# The common factor is folded into the weights long before it underflows.
cdef double SMALLEST_FACTOR = 1e-100
# The momentum's closed form divides by the difference of its two decay factors.
cdef double MIN_SEPARATION = 0.05


cdef class LaggedWeights:
    """Call `start`, sweep some rows, then `finish`. The intercept is in every row, so it never lags."""

    def __init__(self, penalty):
        self.size = len(penalty.l1)
        self.n_columns = self.size - len(penalty.intercepts)
        self.l1, self.l2, self.lower, self.upper = penalty.l1, penalty.l2, penalty.lower, penalty.upper
        self.bounded = penalty.has_bounds

    cdef void* allocate(self, size_t item_size) except NULL:
        # Scattered reads of a large table miss the TLB. NumPy asks for huge pages only from two of them on.
        cdef size_t size = self.size * item_size
        cdef size_t unit = HUGE_PAGE if size > HUGE_PAGE // 4 else CACHE_LINE
        cdef unsigned char[::1] space = np.empty(size + 2 * unit, np.uint8)
        self.storage = space
        return &space[unit - <size_t>&space[0] % unit]

    def start(self, const double[::1] w, const double[::1] gradient, const double[::1] steps):
        if not w.shape[0] == gradient.shape[0] == steps.shape[0] == self.size:
            raise ValueError("the weights, gradient and steps must match the penalty in length")
        self.time = 0
        self.intercept = self.intercept_step = self.intercept_drift = 0
        if self.size > self.n_columns:
            self.intercept, self.intercept_step = w[self.n_columns], steps[self.n_columns]
            self.intercept_drift = self.intercept_step * gradient[self.n_columns]

    def finish(self):
        """The weights with every step taken, and the gradient with every change added."""
        w, gradient = np.empty(self.size), np.empty(self.size)
        if self.size > self.n_columns:
            w[self.n_columns] = self.intercept
            gradient[self.n_columns] = self.intercept_drift / self.intercept_step
        return w, gradient

    cdef double margin(self, const Row* row) noexcept nogil:
        """The row times the current weights."""

    cdef void push(self, const Row* row, double kick, double change) noexcept nogil:
        """After `margin`: add the row to the gradient, `change` times for good and `kick` times once."""

    cdef void tick(self) noexcept nogil:
        """Take the step."""
        self.time += 1
        self.intercept -= self.intercept_drift


cdef struct Scaled:
    double base
    double drift


cdef class ScaledWeights(LaggedWeights):
    """For one step and one l2 on all columns: w = factor * base - travel * drift, with two shared numbers."""

    cdef Scaled* features
    cdef double step, decay, factor, travel

    def __init__(self, penalty):
        super().__init__(penalty)
        self.features = <Scaled*>self.allocate(sizeof(Scaled))

    def start(self, const double[::1] w, const double[::1] gradient, const double[::1] steps):
        cdef int64_t j
        super().start(w, gradient, steps)
        self.step, self.factor, self.travel = steps[0], 1, 0
        self.decay = 1 / (1 + self.step * self.l2[0])
        for j in range(self.n_columns):
            self.features[j] = Scaled(w[j], self.step * gradient[j])

    def finish(self):
        cdef double[::1] w, gradient
        cdef int64_t j
        w, gradient = result = super().finish()
        self.fold()
        for j in range(self.n_columns):
            w[j], gradient[j] = self.features[j].base, self.features[j].drift / self.step
        return result

    cdef void fold(self) noexcept nogil:
        cdef int64_t j
        cdef Scaled* feature
        for j in range(self.n_columns):
            feature = self.features + j
            feature.base = self.factor * feature.base - self.travel * feature.drift
        self.factor, self.travel = 1, 0

    cdef double margin(self, const Row* row) noexcept nogil:
        cdef int64_t k
        cdef const Scaled* feature
        cdef double base = 0, drift = 0
        for k in range(row.length):
            if k + ENTRIES_AHEAD < row.length:
                prefetch(self.features + row.columns[k + ENTRIES_AHEAD])
            feature = self.features + row.columns[k]
            base += row.values[k] * feature.base
            drift += row.values[k] * feature.drift
        return self.factor * base - self.travel * drift + self.intercept

    cdef void push(self, const Row* row, double kick, double change) noexcept nogil:
        cdef int64_t k
        cdef Scaled* feature
        cdef double value, to_drift = self.step * change
        cdef double to_base = (self.travel * change - kick) * (self.step / self.factor)
        for k in range(row.length):
            feature, value = self.features + row.columns[k], row.values[k]
            feature.base += to_base * value
            feature.drift += to_drift * value
        self.intercept -= self.intercept_step * kick
        self.intercept_drift += self.intercept_step * change

    cdef void tick(self) noexcept nogil:
        self.intercept -= self.intercept_drift
        self.factor *= self.decay
        self.travel = self.decay * (self.travel + 1)
        if self.factor < SMALLEST_FACTOR:
            self.fold()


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


cdef class StampedWeights(LaggedWeights):
    """For any steps and any separable penalty: each weight knows how many steps it has taken."""

    cdef Stamped* features

    def __init__(self, penalty):
        super().__init__(penalty)
        self.features = <Stamped*>self.allocate(sizeof(Stamped))

    def start(self, const double[::1] w, const double[::1] gradient, const double[::1] steps):
        cdef int64_t j
        super().start(w, gradient, steps)
        for j in range(self.n_columns):
            stamp(self.features + j, w[j], gradient[j], steps[j], self.l1[j], self.l2[j])

    def finish(self):
        cdef double[::1] w, gradient
        cdef int64_t j
        w, gradient = result = super().finish()
        for j in range(self.n_columns):
            w[j], gradient[j] = self.current(j), self.features[j].rule.drift / self.features[j].step
        return result

    cdef inline double current(self, int64_t j) noexcept nogil:
        cdef Stamped* feature = self.features + j
        cdef int64_t missed = self.time - feature.time
        cdef double w = feature.w
        if self.bounded and missed:
            # A kick may have left the box, and the closed form holds only from inside it.
            w = clipped(one_step(&feature.rule, w), self.lower[j], self.upper[j])
            w = clipped(many_steps(&feature.rule, w, missed - 1), self.lower[j], self.upper[j])
        elif missed == 1:
            w = one_step(&feature.rule, w)
        else:
            w = many_steps(&feature.rule, w, missed)
        feature.w, feature.time = w, self.time
        return w

    cdef double margin(self, const Row* row) noexcept nogil:
        cdef int64_t k
        cdef double total = self.intercept
        # The catch-up's branches would otherwise make the cache misses wait for each other.
        for k in range(row.length):
            prefetch(self.features + row.columns[k])
        for k in range(row.length):
            total += row.values[k] * self.current(row.columns[k])
        return total

    cdef void push(self, const Row* row, double kick, double change) noexcept nogil:
        cdef int64_t k
        cdef Stamped* feature
        cdef double length
        for k in range(row.length):
            feature = self.features + row.columns[k]
            length = feature.step * row.values[k]
            feature.w -= kick * length
            feature.rule.drift += change * length
        self.intercept -= self.intercept_step * kick
        self.intercept_drift += self.intercept_step * change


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
        if not (y.shape[0] == snapshot.shape[0] == self.size and 0.5 <= tau1 + tau2 <= 1):
            raise ValueError("y and the snapshot must match the penalty, and tau1 + tau2 lie in [1/2, 1]")
        self.tau1, self.rest, self.rest_horizon = tau1, 1 - tau1 - tau2, 1 / (tau1 + tau2)
        self.rest_powers[0], self.rest_powers[MEMORY] = 1, 0
        for j in range(1, MEMORY):
            self.rest_powers[j] = self.rest * self.rest_powers[j - 1]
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

    cdef void skip(self, int64_t j, int64_t count) noexcept nogil:
        """Take `count` steps of y and z without a kick."""
        cdef Coupled* feature = self.features + j
        cdef const Recurrence* rule = &feature.z.rule
        cdef double z = feature.z.w, side = copysign(1, z)
        cdef double left = self.rest_powers[min(count, <int64_t>MEMORY)]
        cdef double move = first_move(rule, z, side), total = geometric_sum(rule, count)
        cdef double end = z + move * total, trailing = 0
        cdef int64_t _
        cdef double reach = self.rest * feature.inverse_separation
        cdef bint straight = (rule.threshold == 0 or side * end > 0) and end == self.boxed(j, end)
        if straight and feature.inverse_separation:
            # z follows one geometric series, and y sums it with the weights rest^k.
            trailing = move * (total - reach * (1 - left - (1 - rule.keep) * total))
        elif self.boxed(j, one_step(rule, z)) == z:
            end = z
        else:
            # z meets zero or a bound on the way. It can still jump, and y remembers only its last steps.
            if count > MEMORY:
                feature.z.w = self.boxed(j, many_steps(rule, z, count - MEMORY))
            for _ in range(min(count, <int64_t>MEMORY)):
                self.step(j, 0)
            return
        feature.z.w = end
        feature.y = left * feature.y + self.rest_horizon * (
            (1 - left) * (feature.anchor + self.tau1 * z) + self.tau1 * trailing
        )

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
