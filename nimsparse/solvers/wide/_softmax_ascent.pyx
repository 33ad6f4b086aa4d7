# nimsparse: vectorised
"""`_dual_ascent` for softmax cross-entropy on sparse rows, with each column's weights side by side."""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from nimsparse.data.line cimport Line, line_add_outer, line_combine, line_squared_norm, sparse_row
from nimsparse.native.vector cimport simd_dot, simd_exp, simd_sum
from nimsparse.solvers.wide._ascent cimport Ascent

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


cdef inline void subtract_label(int n, int label, double* probabilities) noexcept nogil:
    """Summing the other classes keeps the digits of a small slope."""
    probabilities[label] = 0
    probabilities[label] = -simd_sum(n, probabilities)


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


cdef class SoftmaxAscent(Ascent):
    """A row of `rows` holds the margins whose slopes are its dual values, and its squared norm. All are NaN at first.

    Each of `copies` holds the classes' weights for one column after another, padded to a multiple of 4.
    """

    cdef double[:, ::1] scratch
    cdef int n_classes, width

    def __init__(self, int n_classes, block, *state):
        Ascent.__init__(self, block, *state)
        self.n_classes, self.width = n_classes, (n_classes + 3) // 4 * 4
        if (block.is_dense or self.rows.shape[1] != n_classes + 1
                or self.copy_size != (block.n_columns + 1) * self.width):
            raise ValueError("the dual state does not suit the rows")
        self.scratch = np.zeros((len(self.copies), 9 * self.width + 16))

    cdef double visit(self, int64_t i, int64_t following, int thread) noexcept nogil:
        cdef double* w = <double*>self.addresses[thread]
        cdef double* room = &self.scratch[thread, 0]
        cdef int k, n = self.n_classes, label = <int>self.y[i]
        cdef Line line = sparse_row(&self.entries, self.indptr, i)
        cdef double* intercepts = w + self.copy_size - self.width
        cdef double* u = &self.rows[i, 0]
        cdef double* norm = u + n
        cdef double* z = room
        cdef double* p = room + self.width
        cdef double* change = room + 2 * self.width
        cdef double* misses = room + 3 * self.width
        cdef double* slopes = room + 4 * self.width
        cdef bint known = not isnan(u[0])
        cdef double weight = self.row_weights[i], stiffness, log_total, mean, gap
        if isnan(norm[0]):
            norm[0] = line_squared_norm(&line)
        if weight == 0:
            return 0
        memcpy(z, intercepts, self.width * sizeof(double))
        line_combine(&line, w, self.width, z, True)
        if not known:
            memcpy(u, z, n * sizeof(double))
        log_total = softmax(n, u, p)
        for k in range(n):
            slopes[k] = p[k] if known else 0.0
        subtract_label(n, label, slopes)
        stiffness = self.step_scale * weight * (self.inv_l2 * norm[0] + self.intercept_inv_l2)
        mean = simd_dot(n, p, z) - simd_dot(n, p, u)
        for k in range(n):
            misses[k] = z[k] - u[k] - mean
            change[k] = misses[k] * misses[k]
            z[k] += stiffness * slopes[k] - mean
        gap = weight * simd_dot(n, p, change) / 2
        z[label] += stiffness
        solve_row(n, z, stiffness, u, p, &log_total, room + 5 * self.width)
        subtract_label(n, label, p)
        for k in range(n):
            change[k] = self.n_threads * weight * (slopes[k] - p[k])
            intercepts[k] += self.intercept_inv_l2 * change[k]
            change[k] *= self.inv_l2
        self.gains[i] = fabs(simd_dot(n, change, misses)) / self.n_threads
        line_add_outer(&line, change, self.width, w, 0, False)
        return gap
