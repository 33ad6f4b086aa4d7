# nimsparse: vectorised
"""Choose a working set from the gradient of every weight. It is only a guess: the gap is taken over them all."""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int64_t

from nimsparse._utils.arrays import untouched_zeros

cdef enum:
    STRETCH = 64  # weights tested together, without a branch: most stretches hold no candidate
    BINS = 256  # of the histogram that finds the strongest pulls without sorting them

# A start that is far from optimal is reached along a path of its own, whose penalties fall by this factor. On
# genes and on correlated noise, 0.5 is about as fast and 0.1 takes a fifth longer or more.
cdef double STAGE = 0.35
# A zero weight is a candidate once its gradient reaches this fraction of its l1. On the usual grids that is a little
# more than the sequential strong rule keeps (Tibshirani et al., 2012).
cdef double NEAR = 0.8
# A pass that copies sparse columns also takes those that are this near, which spares the next few passes.
cdef double LIKELY = 0.55
# The set takes in as many zero weights as it has non-zero ones; and at least this many, or one for each margin.
cdef int64_t MIN_INTAKE = 1000


def extrapolated(const double[::1] gradient, const double[::1] earlier, double ahead):
    """Its sizes go on by `ahead` times their last change. Either vector may hold mere bounds on them."""
    cdef double[::1] foreseen = np.empty(gradient.shape[0])
    cdef Py_ssize_t j
    if earlier.shape[0] != gradient.shape[0]:
        raise ValueError("the gradients differ in length")
    for j in range(gradient.shape[0]):
        foreseen[j] = copysign((1 + ahead) * fabs(gradient[j]) - ahead * fabs(earlier[j]), gradient[j])
    return foreseen.base


cdef class Screen:
    """A weight's pull is its gradient over its l1, and infinite unless it rests at zero."""

    cdef readonly double stage, excess
    cdef readonly int64_t n_wanted, n_held
    cdef int64_t[::1] weights
    cdef double[::1] pulls
    cdef int64_t size, count, room
    cdef bint sparse, bounded
    cdef int64_t n_margins
    cdef const double[::1] thresholds, lower, upper
    cdef const int64_t[::1] free

    def __init__(self, int64_t size, int64_t n_margins, bint sparse):
        self.weights, self.pulls = untouched_zeros((size + 1,), np.int64), untouched_zeros((size + 1,))
        self.size, self.n_margins, self.sparse = size, n_margins, sparse

    def start(self, penalty, bint by_stages):
        """Begin a fit under this penalty. Without `by_stages` every `stage` is 1."""
        self.thresholds, self.free, self.bounded = penalty.thresholds, penalty.free, penalty.has_bounds
        if self.bounded:
            self.lower, self.upper = penalty.lower, penalty.upper
        if penalty.size != self.size:
            raise ValueError("the penalty does not suit the weights")
        self.stage = INFINITY if by_stages else 1.0

    cdef void gather(self, const double* w, const double* gradient, double reach) noexcept nogil:
        cdef int64_t j, start = 0, stop, hits, forced = 0, step = self.thresholds.shape[0] > 1
        cdef double pull, shared = reach * self.thresholds[0]
        self.count = self.n_held = 0
        self.excess = 0
        while start < self.size:
            stop = min(start + <int64_t>STRETCH, self.size)
            hits = step or (forced < self.free.shape[0] and self.free[forced] < stop)
            for j in range(start, stop):
                hits += (fabs(gradient[j]) >= shared) | (w[j] != 0)
            for j in range(start, stop if hits else start):
                hits = forced < self.free.shape[0] and self.free[forced] == j
                forced += hits
                self.weights[self.count] = j
                self.pulls[self.count] = INFINITY if hits else fabs(gradient[j])
                self.count += hits | (fabs(gradient[j]) >= reach * self.thresholds[step * j]) | (w[j] != 0)
            start = stop
        for hits in range(self.count):
            j = self.weights[hits]
            pull = self.pulls[hits] / self.thresholds[step * j]
            if w[j] != 0 or not pull < INFINITY:
                pull = INFINITY
                self.n_held += 1
            elif self.bounded and (self.upper[j] <= 0 if gradient[j] < 0 else self.lower[j] >= 0):
                pull = 0
            else:
                self.excess = max(self.excess, pull)
            self.pulls[hits] = pull

    cdef int64_t count_above(self, double least) noexcept nogil:
        cdef int64_t k, count = 0
        for k in range(self.count):
            count += self.pulls[k] > least
        return count

    def update(self, const double[::1] w, const double[::1] gradient):
        """Go on to the next `stage`, the factor on the penalty, and rank the weights there."""
        cdef bint first = self.stage == INFINITY
        if not w.shape[0] == gradient.shape[0] == self.size:
            raise ValueError("the weights or the gradient do not suit the penalty")
        with nogil:
            self.stage = 1.0 if first else max(1.0, STAGE * self.stage)
            self.gather(&w[0], &gradient[0], (LIKELY if self.sparse else NEAR) * self.stage)
            # With about as many violators as margins, a Newton model on them is singular and its minimiser far off.
            if first and 2 * (self.count_above(1) - self.n_held) > self.n_margins:
                self.stage = max(1.0, STAGE * self.excess)
            self.n_wanted = self.count_above(self.stage)
            self.room = self.n_held + max(self.n_held, min(MIN_INTAKE, self.n_margins))

    cdef object strongest(self, double least, int64_t room):
        """The weights that pull harder than `least`; of too many, about `room` of the strongest."""
        cdef int64_t histogram[BINS]
        cdef int64_t k, top = BINS - 1, count = self.count_above(least), taken = self.n_held, spare = 0
        cdef double width = (self.excess - least) / BINS, most = INFINITY
        if count > room and width > 0:
            for k in range(BINS):
                histogram[k] = 0
            for k in range(self.count):
                if least < self.pulls[k] < INFINITY:
                    histogram[min(<int64_t>((self.pulls[k] - least) / width), top)] += 1
            while top > 0 and taken + histogram[top] < room:
                taken += histogram[top]
                top -= 1
            least, most, spare = least + top * width, least + (top + 1) * width, room - taken
        cdef int64_t[::1] chosen = np.empty(count + 1, np.int64)
        count = 0
        for k in range(self.count):
            if self.pulls[k] > least and (most == INFINITY or self.pulls[k] > most or spare > 0):
                spare -= self.pulls[k] <= most
                chosen[count] = self.weights[k]
                count += 1
        return chosen.base[:count]

    def wanted(self):
        """The weights that are not zero, or would leave it."""
        return self.strongest(self.stage, self.size)

    def chosen(self, int64_t most, double near=NEAR):
        """Those, and the weights whose gradient is this `near` to l1, which must be no less than the default."""
        return self.strongest(near * self.stage, min(self.room, most))

    def likely(self):
        """`chosen`, and the weights that may follow."""
        return self.strongest(0, self.room)

    def wanted_within(self, const int64_t[::1] subset):
        """Whether these sorted weights include the wanted ones."""
        cdef int64_t k, place = 0
        for k in range(self.count):
            if self.pulls[k] > self.stage:
                while place < subset.shape[0] and subset[place] < self.weights[k]:
                    place += 1
                if place == subset.shape[0] or subset[place] != self.weights[k]:
                    return False
        return True
