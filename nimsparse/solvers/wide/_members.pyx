"""The bookkeeping between a working set and the members of its Gram matrix, which NumPy would do in dozens of calls."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from nimsparse.objective.penalties._penalty cimport PenaltyKernel, clip

# A column whose curvature has changed by more than the square of this is no longer like its old self.
cdef double MIN_UNIT = 0.1


def moving_weights(PenaltyKernel penalty, const double[::1] w, const double[::1] gradient):
    """The places of the weights that are off zero or would leave it, each one's pull, and how many are off zero."""
    cdef Py_ssize_t j, count = 0, n_held = 0
    cdef int64_t[::1] places = np.empty(w.shape[0], np.int64)
    cdef double[::1] pulls = np.empty(w.shape[0])
    cdef bint blocked
    penalty.require_size(w.shape[0])
    penalty.require_size(gradient.shape[0])
    for j in range(w.shape[0]):
        blocked = penalty.upper[j] <= 0 if gradient[j] < 0 else penalty.lower[j] >= 0
        if w[j] != 0 or (fabs(gradient[j]) >= penalty.l1[j] and not blocked):
            places[count], pulls[count] = j, INFINITY if w[j] != 0 else fabs(gradient[j]) - penalty.l1[j]
            count, n_held = count + 1, n_held + (w[j] != 0)
    return places.base[:count], pulls.base[:count], n_held


def minimise_over_members(method, matrix, const int32_t[::1] places, double[:, ::1] members, Py_ssize_t n_members,
                          double damping, double min_damping, const int64_t[::1] subset, PenaltyKernel penalty,
                          const double[::1] w, const double[::1] gradient, const double[::1] squares):
    """Run the active set `method` on the members, whose `places` count from 1. Returns the subset's weights or None.

    `members` has a column for each: what damping is relative to; what was last added to the diagonal, or NaN; and a
    unit for its weight. With `squares` the units are set so that the matrix has that diagonal, under the same factor.
    """
    cdef Py_ssize_t j, place
    cdef double entry, unit
    cdef const double[:, ::1] gram = matrix
    cdef double[::1] scales = members[0], diagonal = members[1], units = members[2]
    cdef bint same_matrix = True
    cdef double[::1] w_newton
    # Members outside the set are at zero, and bounds of zero keep them there.
    cdef double[:, ::1] terms = np.zeros((5, n_members))
    for length in (subset.shape[0], w.shape[0], gradient.shape[0], w.shape[0] if squares is None else len(squares)):
        penalty.require_size(length)
    for j in range(subset.shape[0]):
        place = places[subset[j]] - 1
        if place >= 0:
            entry = penalty.l2[j] + damping * scales[place] + min_damping
            same_matrix &= not fabs(diagonal[place] - entry) > 0
            if squares is not None:
                units[place] = clip(sqrt((squares[j] + entry) / (gram[place, place] + entry)), MIN_UNIT, 1 / MIN_UNIT)
            unit = units[place]
            diagonal[place], terms[0, place] = entry, (gradient[j] + penalty.l2[j] * w[j]) / unit
            terms[1, place], terms[2, place] = unit * w[j], penalty.l1[j] / unit
            terms[3, place], terms[4, place] = unit * penalty.lower[j], unit * penalty.upper[j]
    if not method.minimise(matrix, diagonal[:n_members], terms[0], terms[1], terms[2], terms[3], terms[4], 0.0,
                           same_matrix):
        return None
    w_newton = result = np.empty(w.shape[0])
    for j in range(subset.shape[0]):
        place = places[subset[j]] - 1
        if place < 0:
            w_newton[j] = w[j]
        elif terms[3, place] < terms[1, place] < terms[4, place]:
            w_newton[j] = clip(terms[1, place] / units[place], penalty.lower[j], penalty.upper[j])
        else:
            w_newton[j] = penalty.lower[j] if terms[1, place] == terms[3, place] else penalty.upper[j]
    return result
