# nimsparse: vectorised
"""`_dual_ascent` for softmax cross-entropy on sparse rows, with each column's weights side by side."""

import numpy as np

from libc.math cimport INFINITY, isnan, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from nimsparse.data.line cimport (
    Line,
    address,
    average_share,
    line_add_outer,
    line_combine,
    line_squared_norm,
    sparse_row,
    take_entries,
)
from nimsparse.native._pool cimport Job
from nimsparse.native.vector cimport simd_dot, simd_exp, simd_sum

cdef enum:
    MAX_TRIALS = 200

# A row's equations are solved until their residual has shrunk by this factor; the next epoch does the rest.
cdef double ROW_ACCURACY = 0.1
cdef double ARMIJO = 0.1


cdef inline double softmax(int n, const double* margins, double* probabilities) noexcept nogil:
    """Returns the log of the total odds."""
    cdef int k
    cdef double total, top = margins[0]
    for k in range(n):
        top = max(top, margins[k])
    for k in range(n):
        probabilities[k] = simd_exp(margins[k] - top)
    total = simd_sum(n, probabilities)
    for k in range(n):
        probabilities[k] *= 1 / total
    return top + log(total)


cdef void solve_row(int n, const double* centre, double stiffness, double* u, double* p, double* log_total,
                    double* room) noexcept nogil:
    """Minimise |u - centre|^2 / 2 + stiffness * log sum exp(u) by damped Newton steps. `p` is softmax(u)."""
    cdef double* residual = room
    cdef double* step = room + n
    cdef double* trial = room + 2 * n
    cdef double* trial_p = room + 3 * n
    cdef double goal = -1, size, coupling, length = 0, trial_total, rise, descent, radius = INFINITY
    cdef int k
    for _ in range(MAX_TRIALS):
        if length == 0:
            for k in range(n):
                residual[k] = u[k] - centre[k] + stiffness * p[k]
                step[k] = 1 / (1 + stiffness * p[k])
                trial[k] = p[k] * step[k]
            size = simd_dot(n, residual, residual)
            goal = ROW_ACCURACY * ROW_ACCURACY * size if goal < 0 else goal
            if not size > goal:
                return
            # The Hessian is a diagonal less a matrix of rank one.
            coupling = stiffness * simd_dot(n, trial, residual) / simd_sum(n, trial)
            for k in range(n):
                step[k] *= -(residual[k] + coupling * p[k])
            descent, length = simd_dot(n, step, residual), min(1.0, radius / sqrt(simd_dot(n, step, step)))
        for k in range(n):
            trial[k] = u[k] + length * step[k]
        trial_total = softmax(n, trial, trial_p)
        for k in range(n):
            residual[k] = trial[k] - centre[k] + stiffness * trial_p[k]
        if not simd_dot(n, residual, residual) <= goal:
            for k in range(n):
                residual[k] = (trial[k] + u[k]) / 2 - centre[k]
            rise = length * simd_dot(n, step, residual) + stiffness * (trial_total - log_total[0])
            if not rise < ARMIJO * length * descent:
                # Between saturated probabilities whole steps would zigzag, so later ones start no longer than this.
                length, radius = length / 2, length * sqrt(simd_dot(n, step, step)) / 2
                if length * length * size < 1e-24:
                    return
                continue
        memcpy(u, trial, n * sizeof(double))
        memcpy(p, trial_p, n * sizeof(double))
        log_total[0], length, radius = trial_total, 0, 1.5 * radius


cdef class SoftmaxAscent(Job):
    cdef object X
    cdef const char* indptr
    cdef Line entries
    cdef const double[::1] y, row_weights
    cdef double[:, ::1] rows, copies, scratch
    cdef double[::1] gaps
    cdef const int64_t[::1] starts
    cdef int64_t chunk, n_columns
    cdef int n_classes, width
    cdef double inv_l2, intercept_inv_l2, step_scale
    cdef bint averaging

    def __init__(self, block, int n_classes, row_weights, rows, copies, double inv_l2, double intercept_inv_l2,
                 double step_scale):
        """A row of `rows` holds its margins (NaN at first), its slopes, and its squared norm (NaN at first).

        Each of `copies` holds the classes' weights for one column after another, padded to a multiple of 4.
        """
        self.n_classes, self.width, self.n_columns = n_classes, (n_classes + 3) // 4 * 4, block.n_columns
        if (rows.shape != (block.n_rows, 2 * n_classes + 1) or len(row_weights) != block.n_rows
                or copies.shape[1] != (block.n_columns + 1) * self.width):
            raise ValueError("the dual state does not suit the rows")
        self.X, self.y, self.row_weights, self.rows, self.copies = block.X, block.y, row_weights, rows, copies
        self.inv_l2, self.intercept_inv_l2, self.step_scale = inv_l2, intercept_inv_l2, step_scale
        self.scratch, self.indptr = np.zeros((len(copies), 7 * self.width + 16)), address(block.X.indptr)
        take_entries(&self.entries, block.X, False)

    cdef double visit(self, int64_t i, double* w, double* room) noexcept nogil:
        """Returns the row's term of the duality gap before the step, to second order."""
        cdef int k, n = self.n_classes, label = <int>self.y[i]
        cdef Line line = sparse_row(&self.entries, self.indptr, i)
        cdef double* intercepts = w + self.n_columns * self.width
        cdef double* u = &self.rows[i, 0]
        cdef double* slopes = u + n
        cdef double* norm = u + 2 * n
        cdef double* z = room
        cdef double* p = room + self.width
        cdef double* change = room + 2 * self.width
        cdef double weight = self.row_weights[i], stiffness, log_total, mean, gap
        if isnan(norm[0]):
            norm[0] = line_squared_norm(&line)
        if weight == 0:
            return 0
        memcpy(z, intercepts, self.width * sizeof(double))
        line_combine(&line, w, self.width, z)
        if isnan(u[0]):
            memcpy(u, z, n * sizeof(double))
        log_total = softmax(n, u, p)
        stiffness = self.step_scale * weight * (self.inv_l2 * norm[0] + self.intercept_inv_l2)
        mean = simd_dot(n, p, z) - simd_dot(n, p, u)
        for k in range(n):
            change[k] = (z[k] - u[k] - mean) * (z[k] - u[k] - mean)
            z[k] += stiffness * slopes[k] - mean
        gap = weight * simd_dot(n, p, change) / 2
        z[label] += stiffness
        solve_row(n, z, stiffness, u, p, &log_total, room + 3 * self.width)
        p[label] = 0
        p[label] = -simd_sum(n, p)
        for k in range(n):
            change[k] = self.n_threads * weight * (slopes[k] - p[k])
            slopes[k] = p[k]
            intercepts[k] += self.intercept_inv_l2 * change[k]
            change[k] *= self.inv_l2
        line_add_outer(&line, change, self.width, w, 0, False)
        return gap

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t i, k, count = self.starts.shape[0]
        cdef double gap = 0
        if self.averaging:
            average_share(&self.copies[0, 0], self.n_threads, self.copies.shape[1], thread)
            return
        for k in range(count * thread // self.n_threads, count * (thread + 1) // self.n_threads):
            if k % 16 == 0 and self.should_stop(thread):
                return
            for i in range(max(self.starts[k], 0), min(self.starts[k] + self.chunk, self.rows.shape[0])):
                gap += self.visit(i, &self.copies[thread, 0], &self.scratch[thread, 0])
        self.gaps[thread] = gap

    def sweep(self, starts, int64_t chunk):
        """Visit `chunk` rows from each of `starts` and estimate their gap. The chunks must not overlap."""
        cdef int n_threads = self.copies.shape[0]
        self.starts, self.chunk, self.averaging = starts, chunk, False
        self.gaps = gaps = np.zeros(n_threads)
        self.run(n_threads)
        if n_threads > 1:
            self.averaging = True
            self.run(n_threads)
        return float(gaps.sum())
