"""Coordinate ascent on the dual of an l2-penalised loss, one row at a time.

A row's dual value is kept as the loss's slope at a margin of its own, so it is always feasible and the step
needs no formula for the conjugate. The weights are -X'(shares * slopes) / l2.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan
from libc.stdint cimport int64_t

from nimsparse.data._rows cimport RowView, Tile
from nimsparse.native._pool cimport Job
from nimsparse.objective.losses._loss cimport LossKernel
from nimsparse.data.line cimport (
    Line,
    address,
    average_share,
    line_add,
    line_dot,
    line_squared_norm,
    sparse_row,
    take_entries,
)

from nimsparse.data._scans import all_ones


cdef extern from * nogil:
    void __builtin_prefetch(const void* address)

cdef enum:
    MAX_TRIALS = 60

# A row's equation is solved until its residual has shrunk by this factor; the next epoch does the rest.
cdef double ROW_ACCURACY = 0.1
# A first slope this many times the label's size is given up for the slope at margin 0.
cdef double STEEP = 100


cdef struct Row:
    double margin  # where the dual value is the loss's slope
    double slope
    double secant  # the loss's curvature over the last step
    double norm  # the row's squared length; NaN until its first visit


cdef inline void solve_row(LossKernel loss, double y, double z, double stiffness, bint known, Row* row) noexcept nogil:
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


cdef class DualAscent(Job):
    """Each thread steps on its own copy of the weights, as `n_threads` describes."""

    cdef LossKernel loss
    cdef RowView view
    cdef object block
    cdef const double[::1] y, row_weights, offset
    cdef double[:, ::1] rows, copies, scratch
    cdef double[::1] gaps
    cdef const int64_t[::1] starts
    cdef int64_t chunk
    cdef double inv_l2, intercept_inv_l2, step_scale
    cdef bint has_offset, averaging
    cdef const char* indptr
    cdef Line entries

    def __init__(self, block, LossKernel loss, row_weights, rows, copies, double inv_l2, double intercept_inv_l2,
                 double step_scale):
        """`inv_l2` is 1 / l2, and `intercept_inv_l2` the same for the intercept, which ends each of `copies`.

        `rows` holds each row's margin, slope, secant and squared norm. `step_scale` scales those norms.
        """
        if (rows.shape != (block.n_rows, 4) or len(row_weights) != block.n_rows
                or copies.shape[1] != block.n_columns + 1):
            raise ValueError("the dual state does not suit the rows")
        self.block, self.view, self.loss, self.y, self.row_weights = block, block.view, loss, block.y, row_weights
        self.rows, self.copies = rows, copies
        self.inv_l2, self.intercept_inv_l2, self.step_scale = inv_l2, intercept_inv_l2, step_scale
        self.scratch = np.empty((len(copies), self.view.scratch_size + 1))
        self.has_offset = block.offset is not None
        if self.has_offset:
            self.offset = block.offset
        if not block.is_dense:
            self.indptr = address(block.X.indptr)
            take_entries(&self.entries, block.X, all_ones(block.X.data))

    cdef inline double step(self, int64_t i, double z, double* intercept, double* gap) noexcept nogil:
        """From the row's product `z` to the multiple of the row that the weights gain.

        `gap` gains the row's share of the duality gap before the step, to second order.
        """
        cdef Row* row = <Row*>&self.rows[i, 0]
        cdef double change, share = self.row_weights[i], margin = row.margin, dual = row.slope
        if share == 0:
            return 0
        z += intercept[0] + (self.offset[i] if self.has_offset else 0.0)
        solve_row(self.loss, self.y[i], z, self.step_scale * share * (self.inv_l2 * row.norm + self.intercept_inv_l2),
                  not isnan(margin), row)
        gap[0] += share * row.secant * (z - margin) * (z - margin) / 2
        change = self.n_threads * share * (dual - row.slope)
        intercept[0] += self.intercept_inv_l2 * change
        return self.inv_l2 * change

    cdef inline void visit_sparse(self, int64_t i, int64_t next, double* w, double* gap) noexcept nogil:
        cdef Line line = sparse_row(&self.entries, self.indptr, i)
        cdef Line following = sparse_row(&self.entries, self.indptr, next)
        cdef double change, z = line_dot(&line, w, &following)
        if isnan(self.rows[i, 3]):
            self.rows[i, 3] = line_squared_norm(&line)
        change = self.step(i, z, w + self.view.n_columns, gap)
        if change != 0:
            line_add(&line, change, w)

    cdef inline void visit_dense(self, int64_t i, int thread, double* w, double* gap) noexcept nogil:
        cdef double change, z
        cdef Tile tile
        tile.start, tile.count = i, 1
        self.view.open(&tile, &self.scratch[thread, 0])
        self.view.product(&tile, w, &z)
        if isnan(self.rows[i, 3]):
            self.view.squared_norms(&tile, &self.rows[i, 3])
        change = self.step(i, z, w + self.view.n_columns, gap)
        self.view.scatter(&tile, &change, w)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t i, k, end, ahead, stop = self.starts.shape[0] * (thread + 1) // self.n_threads
        cdef double gap = 0
        cdef double* w = &self.copies[thread, 0]
        if self.averaging:
            average_share(&self.copies[0, 0], self.n_threads, self.copies.shape[1], thread)
            return
        for k in range(self.starts.shape[0] * thread // self.n_threads, stop):
            if k % 16 == 0 and self.should_stop(thread):
                return
            ahead = max(self.starts[min(k + 2, stop - 1)], 0)
            __builtin_prefetch(&self.rows[ahead, 0])
            __builtin_prefetch(&self.y[ahead])
            __builtin_prefetch(&self.row_weights[ahead])
            if self.indptr != NULL:
                __builtin_prefetch(self.indptr + ahead * self.entries.index_bytes)
            ahead = max(self.starts[min(k + 1, stop - 1)], 0)
            end = min(self.starts[k] + self.chunk, self.view.n_rows)
            for i in range(max(self.starts[k], 0), end):
                if self.indptr == NULL:
                    self.visit_dense(i, thread, w, &gap)
                else:
                    self.visit_sparse(i, i + 1 if i + 1 < end else ahead, w, &gap)
        self.gaps[thread] = gap

    def sweep(self, starts, int64_t chunk):
        """Visit `chunk` rows from each of `starts` and estimate their gap.

        The chunks must not overlap.
        """
        cdef int n_threads = self.copies.shape[0]
        if len(starts) and starts.max() >= self.view.n_rows:
            raise ValueError("a chunk starts beyond the rows")
        self.starts, self.chunk, self.averaging = starts, chunk, False
        self.gaps = gaps = np.zeros(n_threads)
        self.run(n_threads)
        if n_threads > 1:
            self.averaging = True
            self.run(n_threads)
        return float(gaps.sum())
