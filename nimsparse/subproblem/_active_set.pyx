# nimsparse: vectorised
"""Minimise a dense quadratic plus l1 in a box: coordinate descent finds the face, Newton steps finish on it.

A face fixes which weights rest at zero or at a bound, and the signs of the others. Its Cholesky factor is
made once and then updated in O(order^2) as weights leave and join, so collinear columns cost no more than others.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from nimsparse.native._pool cimport Job
from nimsparse.native.vector cimport simd_axpy, simd_dot
from nimsparse.subproblem._cholesky cimport extend_in_place, solve_transposed, solve_upper

from nimsparse._utils.arrays import untouched_room

# A pull this small beside the terms that cancel in it is rounding.
cdef double ROUNDING = 1e-14
# Sweeps go on while they change the face by enough to pay for themselves in updates of the factor.
cdef int MAX_SWEEPS = 30, WEIGHTS_PER_CHANGE = 200
# A new factor costs about as much as one update for every this many weights on the face.
cdef int WEIGHTS_PER_UPDATE = 8
cdef int MAX_FLIPS = 4
# From this many on, weights join by one matrix solve, which reads the factor once.
cdef int JOIN_TOGETHER = 4


cdef struct Ranked:
    double size
    Py_ssize_t weight


cdef int larger_first(const void* first, const void* second) noexcept nogil:
    cdef const Ranked* a = <const Ranked*>first
    cdef const Ranked* b = <const Ranked*>second
    return (a.size < b.size) - (a.size > b.size) or (a.weight > b.weight) - (a.weight < b.weight)


cdef class ActiveSet(Job):
    cdef const double[:, ::1] hessian
    cdef const double[::1] diagonal, l1, lower, upper
    cdef double[::1] w, gradient
    cdef int size, capacity
    # The face, by position in the factor. A weight that left keeps its position, marked -1.
    cdef double[:, ::1] factor
    cdef object room
    cdef Py_ssize_t* members
    cdef Ranked* ranked
    cdef double* low
    cdef double* high
    cdef double* slopes
    cdef double* step
    cdef double* spare
    cdef double* before
    cdef double* noise
    cdef double* half_step  # the factor times the Newton step, which is updated along with the factor
    cdef unsigned char* on_face
    cdef unsigned char* flips
    cdef int order, n_left
    cdef readonly int iterations
    cdef readonly double operations  # numbers that the solves so far have read, about
    cdef double allowance, limit
    cdef bint definite

    def __init__(self, int capacity, double allowance=INFINITY):
        """For up to this many weights. A solve gives up after `allowance` operations, lower than it began."""
        cdef double[:, ::1] room = np.zeros((13, capacity + 1))
        self.allowance = allowance
        self.capacity, self.room, self.factor = capacity, room, None
        self.low, self.high, self.slopes, self.step = &room[0, 0], &room[1, 0], &room[2, 0], &room[3, 0]
        self.spare, self.before, self.noise = &room[4, 0], &room[5, 0], &room[6, 0]
        self.on_face, self.members = <unsigned char*>&room[7, 0], <Py_ssize_t*>&room[8, 0]
        self.half_step, self.flips, self.ranked = &room[9, 0], <unsigned char*>&room[10, 0], <Ranked*>&room[11, 0]

    cdef inline void move(self, Py_ssize_t j, double to) noexcept nogil:
        cdef double change = to - self.w[j]
        simd_axpy(self.size, change, &self.hessian[j, 0], &self.gradient[0])
        self.gradient[j] += self.diagonal[j] * change
        self.w[j], self.operations = to, self.operations + self.size

    cdef inline bint rests(self, Py_ssize_t j, double w) noexcept nogil:
        return (w == 0 and self.l1[j] > 0) or w == self.lower[j] or w == self.upper[j]

    cdef inline double coordinate_minimum(self, Py_ssize_t j) noexcept nogil:
        cdef double curvature = self.hessian[j, j] + self.diagonal[j]
        cdef double above = self.w[j] - (self.gradient[j] + self.l1[j]) / curvature
        cdef double below = self.w[j] - (self.gradient[j] - self.l1[j]) / curvature
        return min(max(above if above > 0 else below if below < 0 else 0.0, self.lower[j]), self.upper[j])

    cdef void descend(self, double accuracy) noexcept nogil:
        """Coordinate descent, until a sweep gains under `accuracy`^2 of all so far; for 0, until the face settles."""
        cdef int j, changes = self.size + 1, sweeps = 0
        cdef double to, gain = 1, gained = 0
        while sweeps < MAX_SWEEPS and (changes > self.size // WEIGHTS_PER_CHANGE if accuracy == 0
                                       else gain > accuracy * accuracy * gained):
            changes, gain = 0, 0
            for j in range(self.size):
                to = self.coordinate_minimum(j)
                if to != self.w[j]:
                    changes += self.rests(j, to) != self.rests(j, self.w[j]) or to * self.w[j] < 0
                    gain += (self.hessian[j, j] + self.diagonal[j]) * (to - self.w[j]) * (to - self.w[j])
                    self.move(j, to)
            gained += gain
            sweeps += 1
        self.iterations += sweeps

    cdef void seat(self, int position, Py_ssize_t j, double side) noexcept nogil:
        """Give weight j a position, free to move on the side of zero where `side` lies."""
        self.members[position], self.on_face[j] = j, True
        self.low[position], self.high[position] = self.lower[j], self.upper[j]
        self.slopes[position] = self.l1[j] if side > 0 else -self.l1[j]
        if self.l1[j] > 0 and side > 0:
            self.low[position] = max(self.lower[j], 0.0)
        elif self.l1[j] > 0:
            self.high[position] = min(self.upper[j], 0.0)

    cdef int join_moving(self) except -1 nogil:
        """Add to the face every weight that does not rest."""
        cdef int a, b, first, count = 0
        cdef Py_ssize_t j
        cdef const double* row
        for j in range(self.size):
            if not (self.on_face[j] or self.rests(j, self.w[j])):
                self.ranked[count].size, self.ranked[count].weight = self.w[j] * self.w[j] * self.hessian[j, j], j
                count += 1
        # Small weights are the likeliest to leave, and leaving costs least from the last positions.
        qsort(self.ranked, count, sizeof(Ranked), larger_first)
        if count and (self.order + count > self.capacity or self.n_left * WEIGHTS_PER_UPDATE > self.order):
            self.close_ranks()
        first = self.order
        for a in range(count):
            self.seat(first + a, self.ranked[a].weight, self.w[self.ranked[a].weight])
        if count < JOIN_TOGETHER:
            for _ in range(count):
                self.extend_by_one()
            return 0
        self.order += count
        for a in range(self.order):
            j = self.members[a]
            if j < 0:
                memset(&self.factor[a, first], 0, count * sizeof(double))
                continue
            row = &self.hessian[j, 0]
            for b in range(max(a, first), self.order):
                self.factor[a, b] = row[self.members[b]]
            if a >= first:
                self.factor[a, a] += self.diagonal[j]
        self.operations += (self.order ** 3.0 - first ** 3.0) / 60 + first * first / 2.0
        self.definite &= extend_in_place(&self.factor[0, 0], first, count, self.capacity)
        return 0

    cdef void extend_by_one(self) noexcept nogil:
        cdef Py_ssize_t a, j = self.members[self.order]
        cdef double pivot
        for a in range(self.order):
            self.spare[a] = self.hessian[j, self.members[a]] if self.members[a] >= 0 else 0
        solve_transposed(&self.factor[0, 0], self.order, self.capacity, &self.spare[0])
        pivot = self.hessian[j, j] + self.diagonal[j] - simd_dot(self.order, &self.spare[0], &self.spare[0])
        self.definite &= pivot > 0
        self.operations += 0.5 * self.order * self.order
        for a in range(self.order):
            self.factor[a, self.order] = self.spare[a]
        self.factor[self.order, self.order] = sqrt(pivot)
        self.order += 1

    cdef int build_face(self) except -1 nogil:
        self.order, self.n_left, self.definite = 0, 0, True
        memset(self.on_face, 0, self.capacity)
        return self.join_moving()

    cdef int update_face(self) except -1 nogil:
        """Bring the last solve's face to that of `w`, unless a new factor would be cheaper."""
        cdef int a, changes = 0
        cdef Py_ssize_t j
        for j in range(self.size):
            changes += self.on_face[j] == self.rests(j, self.w[j])
        if changes * WEIGHTS_PER_UPDATE > self.order or not self.order:
            return False
        for a in range(self.order):
            j = self.members[a]
            if j >= 0 and self.rests(j, self.w[j]):
                self.leave(a)
            elif j >= 0:
                self.seat(a, j, self.w[j])
        self.join_moving()
        return self.definite

    cdef void leave(self, int position) noexcept nogil:
        """Rotate the position's row into the rows below, and leave a row and column of the identity."""
        cdef int a, b, order = self.order
        cdef double* spare = &self.spare[0]
        cdef double* row = &self.factor[position, 0]
        cdef double length, cosine, sine, entry, loose = self.half_step[position]
        self.on_face[self.members[position]], self.members[position] = False, -1
        self.n_left += 1
        memcpy(spare + position, row + position, (order - position) * sizeof(double))
        memset(row + position, 0, (order - position) * sizeof(double))
        row[position], self.half_step[position] = 1, 0
        for a in range(position):
            self.factor[a, position] = 0
        for a in range(position + 1, order):
            if spare[a] != 0:
                row = &self.factor[a, 0]
                length = sqrt(row[a] * row[a] + spare[a] * spare[a])
                cosine, sine = row[a] / length, spare[a] / length
                for b in range(a, order):
                    entry = row[b]
                    row[b] = cosine * entry + sine * spare[b]
                    spare[b] = cosine * spare[b] - sine * entry
                entry = self.half_step[a]
                self.half_step[a], loose = cosine * entry + sine * loose, cosine * loose - sine * entry
                self.operations += order - a

    cdef void close_ranks(self) noexcept nogil:
        """Drop the positions of the weights that left."""
        cdef int a, b, kept = 0, column
        for a in range(self.order):
            if self.members[a] >= 0:
                column = kept
                for b in range(a, self.order):
                    if self.members[b] >= 0:
                        self.factor[kept, column] = self.factor[a, b]
                        column += 1
                kept += 1
        kept = 0
        for a in range(self.order):
            if self.members[a] >= 0:
                self.members[kept], self.slopes[kept] = self.members[a], self.slopes[a]
                self.low[kept], self.high[kept] = self.low[a], self.high[a]
                kept += 1
        self.order, self.n_left = kept, 0

    cdef double search(self, double curvature, int* blocker) noexcept nogil:
        """The best length along `step`, and the position that then rests, or -1. Signs flip on the way."""
        cdef int a, k, n_kinks = 0
        cdef Py_ssize_t j
        cdef double room, end, kink, reach = 1, rise = 0
        blocker[0] = -1
        for a in range(self.order):
            j = self.members[a]
            if j >= 0 and self.step[a] != 0:
                end = self.high[a] if self.step[a] > 0 else self.low[a]
                room = (end - self.w[j]) / self.step[a]
                # A weight flips only so often, or the steps could zigzag about its kink.
                if room < 1 and end == 0 and self.lower[j] < 0 < self.upper[j] and self.flips[j] < MAX_FLIPS:
                    self.ranked[n_kinks].size, self.ranked[n_kinks].weight = -room, a
                    n_kinks += 1
                    room = ((self.upper[j] if self.step[a] > 0 else self.lower[j]) - self.w[j]) / self.step[a]
                if room < reach:
                    reach, blocker[0] = room, a
        qsort(self.ranked, n_kinks, sizeof(Ranked), larger_first)
        # At length t the slope along the step is curvature * (t - 1) + rise.
        for k in range(n_kinks):
            kink, a = -self.ranked[k].size, self.ranked[k].weight
            if kink >= reach:
                break
            j = self.members[a]
            rise += 2 * self.l1[j] * fabs(self.step[a])
            if not rise < curvature * (1 - kink):
                blocker[0] = a
                return kink
            self.seat(a, j, self.step[a])
            self.flips[j] += 1
            if 1 - rise / curvature < reach:
                reach, blocker[0] = 1 - rise / curvature, -1
        return reach

    cdef void push(self, double* change) noexcept nogil:
        """Add to the right side of the Newton equations. Leading zeros cost nothing."""
        cdef int first = 0, count
        while first < self.order and change[first] == 0:
            first += 1
        count = self.order - first
        if count:
            solve_transposed(&self.factor[first, first], count, self.capacity, change + first)
            simd_axpy(count, 1, change + first, self.half_step + first)
            self.operations += 0.5 * count * count

    cdef void minimise_on_face(self) noexcept nogil:
        """Newton steps to the face's minimum. A weight that stops at zero or at a bound on the way leaves."""
        cdef int a, blocker
        cdef Py_ssize_t j
        cdef double reach = 0, to
        memcpy(self.before, &self.w[0], self.size * sizeof(double))
        memset(self.flips, 0, self.size)
        for a in range(self.order):
            j = self.members[a]
            self.half_step[a], self.spare[a] = 0, -(self.gradient[j] + self.slopes[a]) if j >= 0 else 0
        self.push(self.spare)
        while reach < 1 and self.operations < self.limit and not self.should_stop(0):
            self.iterations += 1
            self.operations += 0.5 * self.order * self.order
            memcpy(self.step, self.half_step, self.order * sizeof(double))
            memcpy(self.spare, self.slopes, self.order * sizeof(double))
            solve_upper(&self.factor[0, 0], self.order, self.capacity, self.step)
            reach = self.search(simd_dot(self.order, self.half_step, self.half_step), &blocker)
            for a in range(self.order):
                j = self.members[a]
                self.half_step[a] *= 1 - reach
                self.spare[a] -= self.slopes[a]
                if j >= 0:
                    self.w[j] = min(max(self.w[j] + reach * self.step[a], self.low[a]), self.high[a])
            self.push(self.spare)
            if blocker >= 0:
                self.w[self.members[blocker]] = self.high[blocker] if self.step[blocker] > 0 else self.low[blocker]
                self.leave(blocker)
        for j in range(self.size):
            if self.w[j] != self.before[j]:
                to, self.w[j] = self.w[j], self.before[j]
                self.move(j, to)

    cdef int admit(self) noexcept nogil:
        """Move each resting weight that is pulled away by one coordinate step, which ensures descent."""
        cdef int admitted = 0
        cdef Py_ssize_t j
        cdef double to
        for j in range(self.size):
            if not self.on_face[j]:
                to = self.coordinate_minimum(j)
                if fabs(to - self.w[j]) * (self.hessian[j, j] + self.diagonal[j]) > self.noise[j]:
                    self.move(j, to)
                    admitted += 1
        return admitted

    cdef void run_thread(self, int thread) noexcept nogil:
        self.minimise_on_face()

    def minimise(self, hessian, diagonal, gradient, w, l1, lower, upper, double accuracy, bint same_matrix):
        """The objective has Hessian `hessian` + diag(`diagonal`) and `gradient` at `w`; those two are overwritten.

        With an `accuracy` above 0 it only descends by coordinates. `same_matrix` promises that the weights of the
        last call have kept their places, Hessian and diagonal. Returns False if a face is not positive definite.
        """
        cdef Py_ssize_t j
        self.hessian, self.diagonal, self.gradient, self.w = hessian, diagonal, gradient, w
        self.l1, self.lower, self.upper, self.size = l1, lower, upper, len(self.w)
        if not (self.size == len(self.diagonal) == len(self.gradient) == len(self.l1) == len(self.lower)
                == len(self.upper) <= min(self.capacity, self.hessian.shape[0], self.hessian.shape[1])):
            raise ValueError("the vectors and the Hessian differ in size")
        if accuracy == 0 and self.factor is None:
            self.factor = untouched_room((self.capacity, self.capacity))
        same_matrix &= self.definite
        self.limit = self.operations + self.allowance
        self.definite = False
        for j in range(self.size):
            if not self.hessian[j, j] + self.diagonal[j] > 0:
                return False
            self.noise[j] = ROUNDING * (fabs(self.gradient[j]) + self.l1[j])
        with nogil:
            self.definite = same_matrix
            if accuracy > 0 or not (same_matrix and self.update_face()):
                self.definite = False
                self.descend(accuracy)
                if accuracy == 0:
                    self.build_face()
        if accuracy > 0:
            return True
        # Every round lowers the objective, so no face repeats; the cap only guards against rounding.
        for _ in range(50 + self.size):
            if not self.definite:
                break
            self.run(1)
            with nogil:
                if self.operations >= self.limit or self.admit() == 0:
                    break
                self.join_moving()
        return self.definite
