# nimsparse: vectorised
"""Coordinate ascent on the dual of an l2-penalised loss, one row at a time.

A row's dual value is kept as the loss's slope at a margin of its own, so it is always feasible and the step
needs no formula for the conjugate. The weights are -X'(row_weights * slopes) / l2.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan
from libc.stdint cimport int64_t

from nimsparse.data._rows cimport RowView, Tile
from nimsparse.data.line cimport Line, line_squared_norm, sparse_row
from nimsparse.objective.losses._loss cimport LossKernel
from nimsparse.solvers.wide._ascent cimport Ascent


cdef extern from "row_step.h" nogil:
    enum: PACK
    double row_product(const Line* row, const double* w, double* kept, const Line* next)
    void row_update(const Line* row, double factor, const double* kept, double* w)

cdef enum:
    MAX_TRIALS = 60

# A row's equation is solved until its residual has shrunk by this factor; the next epoch does the rest.
cdef double ROW_ACCURACY = 0.3
# A first slope this many times the label's size is given up for the slope at margin 0.
cdef double STEEP = 100


cdef struct Row:
    double margin  # where the dual value is the loss's slope
    double slope
    double secant  # the loss's curvature over the last step
    double norm  # the row's squared length; NaN until its first visit


cdef void solve_row(LossKernel loss, double y, double z, double stiffness, bint known, Row* row) noexcept nogil:
    """Find u with u = z - stiffness * (slope(u) - dual value), by secant steps inside a bracket."""
    cdef double dual = row.slope, margin = row.margin, slope = dual, secant = row.secant
    cdef double residual, least, goal, far, trial, trial_slope, trial_residual
    cdef bint bisect = False
    if not known:
        margin, slope = z, loss.slope(y, z)
        # Far up an exponential the slope is no guide, and may have overflowed.
        if not fabs(slope) < STEEP * (1 + fabs(y)):
            margin, slope = 0, loss.slope(y, 0)
    residual = margin - z + stiffness * (slope - dual)
    row.margin, row.slope, least = margin, slope, fabs(residual)
    # The residual rises at least as fast as the margin, so the root is no further than this.
    far, goal = margin - residual, ROW_ACCURACY * fabs(residual)
    for _ in range(MAX_TRIALS):
        if not fabs(residual) > goal:
            break
        trial = margin - residual / (1 + stiffness * secant)
        if bisect or trial == margin or not (trial - margin) * (far - trial) >= 0:
            trial = (margin + far) / 2
        if trial == margin:
            break
        trial_slope = loss.slope(y, trial)
        if not fabs(trial_slope) < INFINITY:
            far, bisect = trial, True
            continue
        trial_residual = trial - z + stiffness * (trial_slope - dual)
        bisect = not (bisect or fabs(trial_residual) < least / 2)
        secant = fabs((trial_slope - slope) / (trial - margin))
        if (trial_residual < 0) != (residual < 0):
            far = margin
        margin, slope, residual = trial, trial_slope, trial_residual
        if fabs(residual) < least:
            row.margin, row.slope, row.secant, least = margin, slope, secant, fabs(residual)
    if row.slope == 0 and dual == 0:
        row.secant = 0


cdef inline bint one_step(LossKernel loss, double y, double z, double stiffness, Row* row) noexcept nogil:
    """`solve_row`'s first trial, which after a few epochs is nearly always enough. False if it is not."""
    cdef double residual = row.margin - z, softness = 1 + stiffness * row.secant
    # The reciprocal need not wait for z.
    cdef double trial = row.margin - residual * (1 / softness), scale = softness / residual
    cdef double slope = loss.slope(y, trial), change = slope - row.slope
    if not fabs(trial - z + stiffness * change) < ROW_ACCURACY * fabs(residual):
        return False
    row.margin, row.slope, row.secant = trial, slope, fabs(change * scale)
    return True


cdef class DualAscent(Ascent):
    """A row of `rows` is a `Row`."""

    cdef LossKernel loss
    cdef RowView view
    cdef const double[::1] offset
    cdef double[:, ::1] scratch
    cdef bint has_offset, kinked

    def __init__(self, LossKernel loss, block, *state, kinked=False):
        """For a `kinked` loss a row keeps only its slope and norm."""
        Ascent.__init__(self, block, *state)
        self.kinked = kinked
        if self.rows.shape[1] != 4 or self.copy_size != block.n_columns + 1:
            raise ValueError("the dual state does not suit the rows")
        self.view, self.loss, self.has_offset = block.view, loss, block.offset is not None
        room = self.view.scratch_size if block.is_dense else np.diff(block.X.indptr).max()
        # The spare numbers also keep the threads off each other's cache lines.
        self.scratch = np.empty((len(self.copies), room + PACK + 16))
        if self.has_offset:
            self.offset = block.offset

    cdef inline double step(self, int64_t i, double z, double* intercept, double* gap) noexcept nogil:
        """From the row's product `z` to the multiple of the row that the weights gain."""
        cdef Row* row = <Row*>&self.rows[i, 0]
        cdef double change, stiffness, weight = self.row_weights[i], margin = row.margin, dual = row.slope
        if weight == 0:
            return 0
        z += intercept[0] + (self.offset[i] if self.has_offset else 0.0)
        stiffness = self.step_scale * weight * (self.inv_l2 * row.norm + self.intercept_inv_l2)
        if self.kinked:
            row.margin, row.slope = z, self.loss.dual_step(self.y[i], z, dual, stiffness, gap)
            change = weight * (dual - row.slope)
            gap[0] = self.gains[i] = weight * gap[0]
        else:
            if isnan(margin) or not one_step(self.loss, self.y[i], z, stiffness, row):
                solve_row(self.loss, self.y[i], z, stiffness, not isnan(margin), row)
            change = weight * (dual - row.slope)
            gap[0], self.gains[i] = weight * row.secant * (z - margin) * (z - margin) / 2, fabs(change * (z - margin))
        intercept[0] += self.intercept_inv_l2 * self.n_threads * change
        return self.inv_l2 * self.n_threads * change

    cdef double visit(self, int64_t i, int64_t following, int thread) noexcept nogil:
        cdef double* w = <double*>self.addresses[thread]
        cdef double* scratch = &self.scratch[thread, 0]
        cdef double change, z, gap = 0
        cdef Line line, next_line
        cdef Tile tile
        if self.indptr == NULL:
            tile.start, tile.count = i, 1
            self.view.open(&tile, scratch)
            self.view.product(&tile, w, &z)
            if isnan(self.rows[i, 3]):
                self.view.squared_norms(&tile, &self.rows[i, 3])
            change = self.step(i, z, w + self.view.n_columns, &gap)
            self.view.scatter(&tile, &change, w)
            return gap
        line, next_line = sparse_row(&self.entries, self.indptr, i), sparse_row(&self.entries, self.indptr, following)
        z = row_product(&line, w, scratch, &next_line)
        if isnan(self.rows[i, 3]):
            self.rows[i, 3] = line_squared_norm(&line)
        change = self.step(i, z, w + self.view.n_columns, &gap)
        if change != 0:
            row_update(&line, change, scratch, w)
        return gap
