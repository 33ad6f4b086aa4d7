"""Proximal maps of l1 |w| + l2 w^2 / 2 inside a 1- or 2-norm ball, by a search for the ball's multiplier."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport copysign, fabs, isinf, sqrt

from nimsparse.objective.penalties._penalty cimport PenaltyKernel, soft_threshold

# Newton's method on the multiplier rises monotonically and takes under ten steps; this guards against NaN.
cdef int MAX_NEWTON_STEPS = 100
cdef int BISECTIONS = 60


cdef class BallKernel(PenaltyKernel):
    """Its scratch space makes it serve one thread at a time."""

    cdef const unsigned char[::1] held
    cdef double radius, margin
    cdef int norm
    # Each held weight minimises stiffness w^2 / 2 - pull |w|; the pull of the others is 0.
    cdef double[::1] pull, stiffness

    def __init__(self, l1, l2, lower, upper, held, double radius, int norm):
        PenaltyKernel.__init__(self, l1, l2, lower, upper)
        self.require_size(len(held))
        self.held, self.radius, self.norm = held.view(np.uint8), radius, norm
        self.pull, self.stiffness = np.empty((2, self.size))
        # Points stay this far inside, so that their norm is within the radius in whatever order it is summed.
        self.margin = (4 + sqrt(self.size)) * DBL_EPSILON

    cdef double reach(self, const double* w) noexcept nogil:
        """The norm over the radius, by a compensated sum."""
        cdef Py_ssize_t j
        cdef double total = 0, lost = 0, term, before
        for j in range(self.size):
            if self.held[j]:
                term = fabs(w[j]) / self.radius
                term = (term if self.norm == 1 else term * term) - lost
                before, total = total, total + term
                lost = 0 if isinf(total) else (total - before) - term
        return total if self.norm == 1 else sqrt(total)

    cdef void draw_in(self, double* w) noexcept nogil:
        cdef Py_ssize_t j
        cdef double reach = self.reach(w), factor = (1 - self.margin - 4 * DBL_EPSILON) / reach
        if reach > 1 - self.margin:
            for j in range(self.size):
                if self.held[j]:
                    w[j] *= factor

    cdef double fill_round(self, double* sizes) noexcept nogil:
        """Write pull / (stiffness + multiplier) and return the multiplier, for the 2-norm."""
        cdef Py_ssize_t j
        cdef int _step
        cdef double shift = 0, squares, slope, share, rise, divisor
        # In units of the radius and from this start no entry exceeds 1, so no square overflows.
        for j in range(self.size):
            shift = max(shift, self.pull[j] - self.stiffness[j] * self.radius)
        for _step in range(MAX_NEWTON_STEPS):
            squares = slope = 0
            for j in range(self.size):
                sizes[j] = 0
                if self.pull[j] != 0:
                    divisor = self.stiffness[j] * self.radius + shift
                    share = self.pull[j] / divisor
                    squares += share * share
                    slope += share * share / divisor
                    sizes[j] = share * self.radius if shift > 0 else self.pull[j] / self.stiffness[j]
            rise = (sqrt(squares) - 1) * squares / slope
            if not (squares > 1 + 2 * DBL_EPSILON and rise > DBL_EPSILON * shift):
                break
            shift += rise
        return shift / self.radius

    cdef double fill_diamond(self, double* sizes) noexcept nogil:
        """Write (pull - multiplier)+ / stiffness and return the multiplier, for the 1-norm (Michelot).

        Pulls are measured from that of the softest weight, whose size would otherwise be all rounding.
        """
        cdef Py_ssize_t j, softest
        cdef double total = 0, softness, base = 0, shift = 0
        cdef bint dropped
        for j in range(self.size):
            sizes[j] = self.pull[j] / self.stiffness[j] if self.pull[j] != 0 != self.stiffness[j] else 0
            total += sizes[j]
        dropped = total > self.radius
        while dropped:
            softest = -1
            for j in range(self.size):
                if sizes[j] > 0 and (softest < 0 or self.stiffness[j] < self.stiffness[softest]):
                    softest = j
            if softest < 0:
                break
            base, total, softness, dropped = self.pull[softest], 0, 0, False
            for j in range(self.size):
                if sizes[j] > 0:
                    total += (self.pull[j] - base) / self.stiffness[j]
                    softness += 1 / self.stiffness[j]
            shift = (total - self.radius) / softness
            for j in range(self.size):
                if sizes[j] > 0 and self.pull[j] - base < shift:
                    sizes[j], dropped = 0, True
            if not dropped:
                for j in range(self.size):
                    if sizes[j] > 0:
                        sizes[j] = (self.pull[j] - base - shift) / self.stiffness[j]
        return max(base + shift, 0.0)

    cdef double fill(self, double* sizes) noexcept nogil:
        return self.fill_diamond(sizes) if self.norm == 1 else self.fill_round(sizes)

    cdef void apply_prox(self, const double* point, const double* steps, double* out) noexcept nogil:
        cdef Py_ssize_t j
        PenaltyKernel.apply_prox(self, point, steps, out)
        if self.reach(out) > 1:
            for j in range(self.size):
                self.stiffness[j] = 1 / steps[j] + self.l2[j]
                self.pull[j] = fabs(out[j]) * self.stiffness[j] if self.held[j] else 0
            self.fill(out)
            for j in range(self.size):
                out[j] = copysign(out[j], point[j]) + 0.0 if self.held[j] else point[j]
        self.draw_in(out)

    def relative_norm(self, const double[::1] w):
        self.require_size(w.shape[0])
        return self.reach(&w[0])

    def drawn_in(self, w):
        """A copy of `w`, scaled into the ball if it lies outside."""
        cdef double[::1] out
        self.require_size(len(w))
        out = result = np.array(w, np.float64)
        self.draw_in(&out[0])
        return result

    def multiplier(self, const double[::1] Xt_dual):
        """The ball's multiplier at the minimum of image.w + penalty(w)."""
        cdef Py_ssize_t j
        cdef double unresisted = 0, multiplier
        cdef double[::1] sizes = np.empty(self.size)
        self.require_size(Xt_dual.shape[0])
        with nogil:
            for j in range(self.size):
                self.stiffness[j] = self.l2[j]
                self.pull[j] = fabs(soft_threshold(Xt_dual[j], self.l1[j])) if self.held[j] else 0
                if self.norm == 1 and self.l2[j] == 0:
                    unresisted = max(unresisted, self.pull[j])
            multiplier = max(self.fill(&sizes[0]), unresisted * (1 + 4 * DBL_EPSILON))
        return multiplier


cdef class OffCentreBallKernel(BallKernel):
    """The l1 term has its kinks at `kinks` instead of at the ball's centre. It holds every weight."""

    cdef const double[::1] kinks

    def __init__(self, l1, l2, lower, upper, held, double radius, int norm, kinks):
        BallKernel.__init__(self, l1, l2, lower, upper, held, radius, norm)
        self.require_size(len(kinks))
        self.kinks = kinks

    cdef double relax(self, const double* point, const double* steps, double multiplier,
                      double* out) noexcept nogil:
        """Write the proximal point with the ball replaced by its multiplier, and return its reach."""
        cdef Py_ssize_t j
        cdef double stiffness, force, kink, beyond, between, behind
        for j in range(self.size):
            stiffness, force, kink = 1 / steps[j] + self.l2[j], point[j] / steps[j], self.kinks[j]
            if self.norm == 2:
                stiffness += multiplier
                out[j] = kink + soft_threshold(force - stiffness * kink, self.l1[j]) / stiffness
            else:
                force *= copysign(1, kink)
                beyond = (force - multiplier - self.l1[j]) / stiffness
                between = (force - multiplier + self.l1[j]) / stiffness
                behind = (force + multiplier + self.l1[j]) / stiffness
                out[j] = copysign(1, kink) * max(beyond, min(between, fabs(kink)), min(behind, 0.0))
        return self.reach(out)

    cdef void apply_prox(self, const double* point, const double* steps, double* out) noexcept nogil:
        cdef Py_ssize_t j
        cdef int _step
        cdef double low = 0, high = 0, middle, inside, outside, share
        cdef double* beyond = &self.pull[0]
        if self.relax(point, steps, 0, out) <= 1:
            return
        for j in range(self.size):
            high += fabs(point[j] / steps[j]) + self.l1[j]
        high = min(high if self.norm == 1 else high / self.radius, DBL_MAX)
        for _step in range(BISECTIONS):
            middle = low + (high - low) / 2
            if self.relax(point, steps, middle, out) > 1:
                low = middle
            else:
                high = middle
        # A soft weight jumps between neighbouring multipliers, so the answer lies between their points.
        outside, inside = self.relax(point, steps, low, beyond), self.relax(point, steps, high, out)
        share = (1 - inside) / (outside - inside) if outside > inside else 0
        for j in range(self.size):
            out[j] += share * (beyond[j] - out[j])
        self.draw_in(out)
