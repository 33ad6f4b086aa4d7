# nimsparse: vectorised
"""Proximal Newton steps on a few columns with the rows' curvatures held fixed, and the dual point of each step.

The slopes that a step's model foresees meet the optimality conditions on those columns. Their gap is therefore
about the square of the model's error, where that of the loss's own slopes is linear in it.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t

from nimsparse.data._rows cimport TILE
from nimsparse.native._pool cimport Job, threads_for
from nimsparse.native.vector cimport simd_dot, simd_sum
from nimsparse.objective.losses._loss cimport LossKernel
from nimsparse.objective.penalties._penalty cimport clip

# Evaluating the loss of a row costs about this many simple operations.
cdef double ROW_OPERATIONS = 6
cdef int MAX_HALVINGS = 12

cdef enum Work:
    SLOPES  # the loss at new margins
    SLOPES_AND_DUALS  # also the dual values that the model foresaw there, and their gap
    DUALS  # those again, after shrinking one side

cdef enum Total:
    LOSS
    GAP
    SUM
    SIZES


cdef class RowState(Job):
    """The rows' margins, slopes and dual values, and the curvatures that the model holds."""

    cdef LossKernel loss
    cdef const double[::1] y, offset, row_weights
    cdef double[::1] margins, previous, losses, slopes, fixed, duals, weighted
    cdef double[:, ::1] sums
    cdef double totals[4]
    cdef const double* base
    cdef Work work
    cdef double surplus, kept
    cdef readonly object factors
    """Of shape (1, rows): the dual values, or else the slopes, times the rows' weights."""

    def __init__(self, block, LossKernel loss, row_weights, products):
        """It takes over `products`, which is X w. The dual values begin as the slopes there."""
        if not len(row_weights) == len(products) == block.n_rows > 0:
            raise ValueError("the row weights or the products do not suit the rows")
        self.loss, self.y, self.offset, self.row_weights = loss, block.y, block.offset, row_weights
        rows = np.zeros((5, block.n_rows))
        self.losses, self.slopes, self.fixed, self.duals, self.weighted = rows
        self.factors, self.sums = rows[4:], np.zeros((threads_for(ROW_OPERATIONS * block.n_rows), 16))
        self.margins = products
        self.take_products(products)
        self.visit(SLOPES)
        self.duals[:] = self.slopes

    def fix_curvatures(self):
        """Hold them at those of the present margins, and return them times the rows' weights."""
        self.fixed = curvatures = self.loss.evaluate(self.y, self.margins)[2].copy()
        return (curvatures * self.row_weights).reshape(1, -1)

    cdef void take_products(self, double[::1] products) noexcept:
        cdef double* margins = &products[0]
        cdef const double* row_weights = &self.row_weights[0]
        cdef Py_ssize_t i, n_rows = self.y.shape[0]
        if self.offset is not None:
            for i in range(n_rows):
                margins[i] += (&self.offset[0])[i]
        for i in range(n_rows):
            # A row of weight 0 must not overflow the loss.
            margins[i] *= 1.0 if row_weights[i] > 0 else 0.0
        self.previous, self.margins = self.margins, products

    cdef void weigh(self, Py_ssize_t start, Py_ssize_t count, const double* values) noexcept nogil:
        cdef const double* row_weights = &self.row_weights[start]
        cdef double* weighted = &self.weighted[start]
        cdef Py_ssize_t i
        for i in range(count):
            weighted[i] = row_weights[i] * values[i]

    cdef void visit_tile(self, Py_ssize_t start, Py_ssize_t n, double* sums) noexcept nogil:
        cdef double terms[TILE]
        cdef const double* margins = &self.margins[start]
        cdef const double* previous = &self.previous[start]
        cdef const double* fixed = &self.fixed[start]
        cdef const double* weighted = &self.weighted[start]
        cdef double* duals = &self.duals[start]
        cdef double surplus = self.surplus, kept = self.kept
        cdef Py_ssize_t i
        if self.work == SLOPES_AND_DUALS:
            for i in range(n):
                terms[i] = self.base[start + i] + fixed[i] * (margins[i] - previous[i])
            for i in range(n):
                duals[i] = terms[i]
        elif self.work == DUALS:
            for i in range(n):
                duals[i] *= kept if duals[i] * surplus > 0 else 1.0
        if self.work != DUALS:
            self.loss.derivatives(n, &self.y[start], margins, &self.slopes[start], terms, &self.losses[start])
        sums[<int>LOSS] += simd_dot(n, &self.row_weights[start], &self.losses[start])
        if self.work == SLOPES:
            self.weigh(start, n, &self.slopes[start])
            return
        self.loss.dual_gaps(n, &self.y[start], margins, &self.losses[start], duals, terms)
        sums[<int>GAP] += simd_dot(n, &self.row_weights[start], terms)
        self.weigh(start, n, duals)
        for i in range(n):
            terms[i] = fabs(weighted[i])
        sums[<int>SUM] += simd_sum(n, weighted)
        sums[<int>SIZES] += simd_sum(n, terms)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef Py_ssize_t start = self.y.shape[0] * thread // self.n_threads
        cdef Py_ssize_t stop = self.y.shape[0] * (thread + 1) // self.n_threads
        while start < stop and not self.should_stop(thread):
            self.visit_tile(start, min(<Py_ssize_t>TILE, stop - start), &self.sums[thread, 0])
            start += TILE

    cdef int visit(self, Work work) except -1:
        cdef int k, thread
        self.work, self.sums[:, :] = work, 0
        self.run(min(threads_for(ROW_OPERATIONS * self.y.shape[0]), self.sums.shape[0]))
        for k in range(4):
            self.totals[k] = 0
            for thread in range(self.n_threads):
                self.totals[k] += self.sums[thread, k]
        return 0

    def dual_gap(self, double balanced):
        """The rows' term of the gap, and the weighted sum of the dual values' sizes; infinite if there are none.

        If their own sum exceeds the fraction `balanced` of that, one side shrinks towards 0, which is feasible.
        """
        if self.work == SLOPES:
            return INFINITY, INFINITY
        self.surplus = self.totals[<int>SUM]
        if fabs(self.surplus) > balanced * self.totals[<int>SIZES]:
            self.kept = 1 - 2 * fabs(self.surplus) / (self.totals[<int>SIZES] + fabs(self.surplus))
            self.visit(DUALS)
        return self.totals[<int>GAP], self.totals[<int>SIZES]


cdef class ChordSteps:
    """`w` holds every weight, and changes in place. Only the members move, and all others must be zero."""

    cdef RowState rows
    cdef object coordinates, method, matrix, box, model
    cdef const double[::1] l1, l2, lower, upper
    cdef const double[:, ::1] gram
    cdef const int64_t[::1] members
    cdef double[::1] w, aimed, diagonal, gradient, trial
    cdef Py_ssize_t size
    cdef bint same_matrix
    cdef double rounding, damping, min_damping
    cdef readonly double loss_value, objective
    cdef readonly double length, operations
    """Of the last step: the fraction that was taken, and the active set's work."""

    def __init__(self, RowState rows not None, w, double rounding, double min_damping):
        """`rows` is at `w`. The objective has the relative `rounding`."""
        self.rows, self.w, self.aimed, self.loss_value = rows, w, np.zeros(len(w)), rows.totals[<int>LOSS]
        self.rounding, self.min_damping, self.diagonal = rounding, min_damping, np.zeros(0)

    def take(self, members, coordinates, matrix, method, double damping):
        """`matrix` begins with the members' Hessian under the fixed curvatures, and `method` is its active set."""
        cdef Py_ssize_t k
        self.members, self.coordinates, self.size, self.l1 = members, coordinates, len(members), None
        for k in range(self.size):
            if not (0 <= self.members[k] < self.w.shape[0] and self.size == coordinates.size <= len(matrix)):
                raise ValueError("the members do not suit their columns or matrix")
        self.same_matrix &= method is self.method and damping == self.damping
        self.gram, self.matrix, self.method, self.damping = matrix, matrix, method, damping
        cdef double[::1] before = self.diagonal
        self.model = tuple(np.empty((3, self.size)))
        self.diagonal, self.gradient, self.trial = self.model
        for k in range(self.size):
            self.diagonal[k] = before[k] if self.same_matrix and k < before.shape[0] else -1

    def penalise(self, l1, l2, lower, upper):
        """Each has an entry for each member."""
        cdef Py_ssize_t k
        cdef double entry
        if not len(l1) == len(l2) == len(lower) == len(upper) == self.size:
            raise ValueError("the penalty does not suit the members")
        self.l1, self.l2, self.lower, self.upper, self.box = l1, l2, lower, upper, (l1, lower, upper)
        for k in range(self.size):
            entry = self.l2[k] + self.damping * self.gram[k, k] + self.min_damping
            self.same_matrix &= self.diagonal[k] < 0 or self.diagonal[k] == entry
            self.diagonal[k], self.trial[k] = entry, self.w[self.members[k]]
        self.objective = self.loss_value + self.trial_penalty()

    cdef double trial_penalty(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.size):
            total += fabs(self.trial[k]) * (self.l1[k] + self.l2[k] * fabs(self.trial[k]) / 2)
        return total

    cdef int minimise(self, const double[::1] image) except -1:
        """Set `trial` to the minimiser of the model whose gradient is X' `rows.factors`, which `image` may hold."""
        cdef const double[:] gradient = image
        cdef Py_ssize_t k
        if self.l1 is None or (image is not None and image.shape[0] != self.w.shape[0]):
            raise ValueError("the penalty or the image does not suit the members")
        if image is None:
            gradient = self.coordinates.dots(self.rows.factors)
        for k in range(self.size):
            self.trial[k] = self.w[self.members[k]]
            self.gradient[k] = gradient[k if image is None else self.members[k]] + self.l2[k] * self.trial[k]
        cdef double before = self.method.operations
        self.same_matrix = self.method.minimise(self.matrix, *self.model, *self.box, 0.0, self.same_matrix)
        self.operations = self.method.operations - before
        return self.same_matrix

    cdef int move(self, Work work) except -1:
        """To `trial`, or as far towards it as lowers the objective. Only a whole step has dual values."""
        cdef RowState rows = self.rows
        cdef double objective
        cdef Py_ssize_t i, k
        rows.take_products(self.coordinates.combine(self.model[2])[0])
        self.length = 1
        for _ in range(MAX_HALVINGS):
            rows.visit(work)
            objective = rows.totals[<int>LOSS] + self.trial_penalty()
            if objective <= self.objective * (1 + self.rounding) < INFINITY:
                for k in range(self.size):
                    self.w[self.members[k]] = self.trial[k]
                self.loss_value, self.objective = rows.totals[<int>LOSS], objective
                return 0
            self.length, work = self.length / 2, SLOPES
            for k in range(self.size):
                self.trial[k] = (self.trial[k] + self.w[self.members[k]]) / 2
            for i in range(rows.margins.shape[0]):
                rows.margins[i] = (rows.margins[i] + rows.previous[i]) / 2
        self.length, rows.margins = 0, rows.previous
        return rows.visit(SLOPES)

    def predict(self, image, bint exact_model):
        """Under a new penalty, step from the last dual point. False if the model has no minimiser.

        Unless the model is exact, it will miss the optimum about as it missed the last, so that is added.
        """
        cdef Py_ssize_t j, k
        cdef double aimed, corrected
        if not self.minimise(image):
            return False
        for k in range(0 if exact_model else self.size):
            j, aimed = self.members[k], self.trial[k]
            corrected = aimed + self.w[j] - self.aimed[j]
            if self.w[j] * self.aimed[j] > 0 and self.w[j] * aimed > 0 and corrected * aimed > 0:
                self.trial[k] = clip(corrected, self.lower[k], self.upper[k])
            self.aimed[j] = aimed
        self.rows.base = &self.rows.duals[0]
        self.move(SLOPES_AND_DUALS if exact_model else SLOPES)
        return True

    def correct(self):
        """Step from the true gradient on the members. False if the model has no minimiser."""
        cdef RowState rows = self.rows
        rows.base = &rows.slopes[0]
        if rows.work != SLOPES:
            rows.weigh(0, rows.y.shape[0], rows.base)
        if not self.minimise(None):
            return False
        self.move(SLOPES_AND_DUALS)
        return True
