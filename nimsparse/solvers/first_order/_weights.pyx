"""Weights that take the step w <- prox(w - steps * (gradient + kick * row)) in the time of the row alone.

Between two rows that use it, a weight sees a constant gradient, so it can wait and then catch up at once.
A kick is applied ahead of its step, whose remainder is the first of those that the weight then waits for.
"""

import numpy as np

from nimsparse.solvers.first_order._catch_up cimport Stamped, clipped, many_steps, one_step, stamp

cdef enum:
    CACHE_LINE = 64
    HUGE_PAGE = 2 << 20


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
        if nears_underflow(self.factor):
            self.fold()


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
