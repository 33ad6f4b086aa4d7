"""`round_ball`'s search for the multiplier, with a Cholesky factor for each one that it tries."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.string cimport memcpy

from nimsparse.subproblem._cholesky cimport factorise_in_place, solve_transposed, solve_upper


def search(const double[:, ::1] matrix, const double[::1] gradient, const double[::1] centre, double radius,
           double multiplier, int max_steps, double last_step):
    """The step, its multiplier, and the number of factors. The multiplier is NaN if one failed."""
    cdef int j, count, size = centre.shape[0]
    cdef double squares, slope, reach, change
    cdef double[:, ::1] factor = np.empty((size, size))
    cdef double[::1] step = np.empty(size), direction = np.empty(size)
    if not matrix.shape[0] == matrix.shape[1] == gradient.shape[0] == size > 0:
        raise ValueError("the matrix and the vectors differ in size")
    for count in range(1, max_steps + 1):
        for j in range(size):
            memcpy(&factor[j, j], &matrix[j, j], (size - j) * sizeof(double))
            factor[j, j] += multiplier
            step[j] = -(gradient[j] + multiplier * centre[j])
        if not factorise_in_place(&factor[0, 0], size, size):
            return step.base, NAN, count
        solve_transposed(&factor[0, 0], size, size, &step[0])
        solve_upper(&factor[0, 0], size, size, &step[0])
        squares = slope = 0
        for j in range(size):
            direction[j] = (centre[j] + step[j]) / radius
            squares += direction[j] * direction[j]
        reach = sqrt(squares)
        if multiplier == 0 and reach <= 1:
            break
        solve_transposed(&factor[0, 0], size, size, &direction[0])
        for j in range(size):
            slope += direction[j] * direction[j]
        change = (reach - 1) * squares / slope if reach > 0 else -multiplier
        if not isfinite(change):
            return step.base, NAN, count
        change = max(change, -multiplier)
        multiplier += change
        if fabs(reach - 1) <= 4 * DBL_EPSILON or fabs(change) <= last_step * multiplier:
            solve_upper(&factor[0, 0], size, size, &direction[0])
            for j in range(size):
                step[j] -= change * radius * direction[j]
            break
    return step.base, multiplier, count
