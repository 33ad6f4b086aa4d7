"""Find the grid that some rows lie on, for the integer sums of `grid.h`."""

import numpy as np

from cython cimport floating
from libc.math cimport INFINITY, fabs, rint, sqrt
from libc.stdint cimport int64_t


cdef extern from "grid.h" nogil:
    enum: MOST_STEPS, GRID_IS_QUICKER
    const double GRID_ROUNDING, ROUNDER

IS_QUICKER = bool(GRID_IS_QUICKER)
ROUNDING = GRID_ROUNDING

# A count of steps this near a whole number is one. It only guides the search: the sum checks every entry.
cdef double NEARLY_WHOLE = 1e-9


cdef struct Column:
    double first, inverse_step, lowest, highest, nearest_zero, squares


cdef double denominator(double fraction) noexcept nogil:
    """By Euclid's algorithm; infinite if no grid is that fine."""
    cdef double divisor = 1
    while fraction > NEARLY_WHOLE * <int>MOST_STEPS:
        divisor, fraction = fraction, fabs(divisor - rint(divisor / fraction) * fraction)
    return rint(1 / divisor) if 1 < 1 / divisor <= 2 * <int>MOST_STEPS else INFINITY


cdef inline bint admit(Column* column, double value) noexcept nogil:
    """Divide the column's step until `value` is on its grid. False if the grid then has too many points."""
    cdef double steps = (value - column.first) * column.inverse_step
    cdef double fraction = fabs(steps - ((steps + ROUNDER) - ROUNDER))
    if column.inverse_step == 0 and value != column.first:
        column.inverse_step = 1 / fabs(value - column.first)
    elif fraction > NEARLY_WHOLE:
        column.inverse_step *= denominator(fraction)
    column.lowest, column.highest = min(column.lowest, value), max(column.highest, value)
    column.nearest_zero = value if fabs(value) < fabs(column.nearest_zero) else column.nearest_zero
    column.squares += value * value
    return (column.highest - column.lowest) * column.inverse_step <= 2 * <int>MOST_STEPS


cdef bint describe(const Column* column, int64_t n_rows, double[:] out) noexcept nogil:
    cdef double reach = max(column.highest - column.nearest_zero, column.nearest_zero - column.lowest)
    cdef double steps = rint(reach * column.inverse_step)
    out[0] = column.nearest_zero
    # The longest stretch gives the step most exactly.
    out[1] = reach / steps if steps else 0
    out[2] = steps / reach if steps else 0
    # Centring leaves the rounding of larger numbers on entries near 0. This is less than the column's own size allows.
    out[3] = GRID_ROUNDING * sqrt(column.squares / n_rows)
    return steps <= <int>MOST_STEPS and out[3] < INFINITY


def grid_through(const floating[:, :] X, const int64_t[::1] rows, int64_t n_rows):
    """The coarsest grid through these rows of X, which are a sample of `n_rows`; None if there is none.

    Its rows are each column's origin, step, inverse step, and the slack that an entry has beside `ROUNDING`.
    """
    cdef int64_t i, j, d = X.shape[1]
    cdef double[:, ::1] room = np.empty((d, sizeof(Column) // sizeof(double))), described
    cdef Column* columns = <Column*>&room[0, 0]
    cdef double first
    for j in range(d):
        first = X[rows[0], j]
        columns[j] = Column(first, 0, first, first, first, 0)
    for i in range(rows.shape[0]):
        for j in range(d):
            if not admit(columns + j, X[rows[i], j]):
                return None
    described = grid = np.empty((4, d))
    for j in range(d):
        if not describe(columns + j, n_rows, described[:, j]):
            return None
    return grid
