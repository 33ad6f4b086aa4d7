"""The bookkeeping between a working set and the members of its Gram matrix, which NumPy would do in dozens of calls."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t

from nimsparse.objective.penalties._penalty cimport PenaltyKernel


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


def minimise_over_members(method, matrix, const int32_t[::1] places, const double[::1] scales, double damping,
                          double min_damping, double[::1] diagonal, const int64_t[::1] subset, PenaltyKernel penalty,
                          const double[::1] w, const double[::1] gradient):
    """Run the active set `method` on the members, whose `places` count from 1. Returns the subset's weights or None.

    `diagonal` holds what was last added to the matrix, NaN for a new member, and is brought up to date.
    """
    cdef Py_ssize_t j, place
    cdef double entry
    cdef bint same_matrix = True
    cdef double[::1] w_newton
    # Members outside the set are at zero, and bounds of zero keep them there.
    cdef double[:, ::1] terms = np.zeros((5, scales.shape[0]))
    for length in (subset.shape[0], w.shape[0], gradient.shape[0]):
        penalty.require_size(length)
    for j in range(subset.shape[0]):
        place = places[subset[j]] - 1
        if place >= 0:
            entry = penalty.l2[j] + damping * scales[place] + min_damping
            same_matrix &= not fabs(diagonal[place] - entry) > 0
            diagonal[place], terms[0, place], terms[1, place] = entry, gradient[j] + penalty.l2[j] * w[j], w[j]
            terms[2, place], terms[3, place], terms[4, place] = penalty.l1[j], penalty.lower[j], penalty.upper[j]
    if not method.minimise(matrix, diagonal[:scales.shape[0]], terms[0], terms[1], terms[2], terms[3], terms[4], 0.0,
                           same_matrix):
        return None
    w_newton = result = np.empty(w.shape[0])
    for j in range(subset.shape[0]):
        place = places[subset[j]] - 1
        w_newton[j] = terms[1, place] if place >= 0 else w[j]
    return result
