# nimsparse: vectorised
"""The products and the coordinate descent that a working set needs, on stored columns of X."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from nimsparse.native._pool cimport Job, threads_for
from nimsparse.native.vector cimport simd_axpy, simd_dot
from nimsparse.objective.penalties._penalty cimport clip, soft_threshold
from nimsparse.data.line cimport (
    Line,
    address,
    average_share,
    line_add,
    line_dot,
    line_square_dot,
    line_weighted_add,
    part_of,
)


cdef enum:
    STRETCH = 64  # products kept on the stack
    DENSE_SPEED = 4  # dense entries in the time of a sparse one

# The other classes of a row count as at least this likely, so that a class's steps leave a trace to divide by it.
cdef double LEAST_REST = 1e-15


cdef inline double dot(const Line* column, const double* vector, const Line* following) noexcept nogil:
    if column.index_bytes:
        return line_dot(column, vector, following)
    return simd_dot(column.count, <const double*>column.values, vector)


cdef inline double square_dot(const Line* column, const double* vector) noexcept nogil:
    """Of a dense column."""
    cdef double products[STRETCH]
    cdef const double* values = <const double*>column.values
    cdef int64_t i, count, start = 0
    cdef double total = 0
    while start < column.count:
        count = min(<int64_t>STRETCH, column.count - start)
        for i in range(count):
            products[i] = values[start + i] * vector[start + i]
        total += simd_dot(count, values + start, products)
        start += count
    return total


cdef inline void weighted_add(const Line* column, double factor, const double* weights, double* out) noexcept nogil:
    cdef const double* values = <const double*>column.values
    cdef int64_t i
    if column.index_bytes:
        line_weighted_add(column, factor, weights, out)
    else:
        for i in range(column.count):
            out[i] += factor * values[i] * weights[i]


cdef enum Operation:
    DOTS
    MOMENTS
    COMBINE
    DESCEND
    AVERAGE


cdef class Coordinates(Job):
    """Some weights, each a stored column and the output that it feeds. Row vectors are (outputs, rows)."""

    cdef object arrays
    cdef Line entries
    cdef const int64_t[::1] starts, counts, outputs, order, every
    cdef int64_t n_rows, n_outputs
    cdef readonly int64_t size, n_entries
    cdef Operation operation
    cdef const double[:, ::1] given, plain, coupling
    cdef const double[::1] factors
    cdef double[:, ::1] results, terms, states
    cdef double[:, :, ::1] turns
    cdef double[::1] w, falls
    cdef double step_scale
    cdef bint coupled

    def __init__(self, rows, values, starts, counts, outputs, int64_t n_rows, int64_t n_outputs):
        """`rows` is None for dense columns, and `values` where all are 1."""
        self.arrays, self.starts, self.counts, self.outputs = (rows, values), starts, counts, outputs
        cdef int64_t c
        if rows is not None:
            self.entries.indices, self.entries.index_bytes = address(rows), rows.itemsize
        if values is not None:
            self.entries.values, self.entries.value_bytes = address(values), values.itemsize
        self.size, self.n_rows, self.n_outputs, self.every = len(starts), n_rows, n_outputs, np.arange(len(starts))
        for c in range(self.size):
            self.n_entries += self.counts[c]

    cdef inline Line column(self, int64_t c) noexcept nogil:
        return part_of(&self.entries, self.starts[c], self.counts[c])

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t k, c, first, seen = 0, total = 0, count = self.order.shape[0]
        cdef bint is_mine = False, by_outputs = self.operation == DESCEND and self.coupled
        if self.operation == AVERAGE:
            average_share(&self.states[0, 0], self.n_threads, self.states.shape[1], thread)
            return
        for k in range(count):
            total += self.counts[self.order[k]] + 1
        # A thread takes the coordinates that start within its share of the entries; in a coupled sweep, whole outputs.
        first = total * thread // self.n_threads
        total = total * (thread + 1) // self.n_threads
        for k in range(count):
            c = self.order[k]
            if not (by_outputs and k and self.outputs[c] == self.outputs[self.order[k - 1]]):
                is_mine = first <= seen < total
            if is_mine:
                if k % 64 == 0 and self.should_stop(thread):
                    return
                if by_outputs and not (k and self.outputs[c] == self.outputs[self.order[k - 1]]):
                    self.begin_turn(self.outputs[c], thread)
                self.visit(c, self.order[min(k + 1, count - 1)], thread)
                if by_outputs and not (k + 1 < count and self.outputs[c] == self.outputs[self.order[k + 1]]):
                    self.end_turn(self.outputs[c], thread)
            seen += self.counts[c] + 1

    cdef void begin_turn(self, int64_t output, int thread) noexcept nogil:
        """While one class steps, its rows' slopes and curvatures are those of a single output."""
        cdef const double* moves = &self.states[output, 0]
        cdef const double* pooled = &self.states[self.n_outputs + thread, 0]
        cdef const double* row_weights = &self.given[0, 0]
        cdef const double* p = &self.coupling[output, 0]
        cdef double* slopes = &self.turns[thread, 0, 0]
        cdef double* curvatures = &self.turns[thread, 1, 0]
        cdef int64_t i, n_rows = self.n_rows
        cdef double least = LEAST_REST
        for i in range(n_rows):
            slopes[i] = moves[i] - p[i] * pooled[i]
        for i in range(n_rows):
            curvatures[i] = row_weights[i] * p[i] * max(1 - p[i], least)
        memcpy(&self.turns[thread, 2, 0], slopes, n_rows * sizeof(double))

    cdef void end_turn(self, int64_t output, int thread) noexcept nogil:
        cdef double* moves = &self.states[output, 0]
        cdef double* pooled = &self.states[self.n_outputs + thread, 0]
        cdef const double* p = &self.coupling[output, 0]
        cdef const double* slopes = &self.turns[thread, 0, 0]
        cdef const double* before = &self.turns[thread, 2, 0]
        cdef int64_t i, n_rows = self.n_rows
        cdef double change, least = LEAST_REST
        for i in range(n_rows):
            change = (slopes[i] - before[i]) / max(1 - p[i], least)
            moves[i] += change
            pooled[i] += change

    cdef inline void visit(self, int64_t c, int64_t next, int thread) noexcept nogil:
        cdef int64_t output = self.outputs[c]
        cdef Line column = self.column(c), following = self.column(next)
        cdef double* sums
        if self.operation == DOTS:
            self.results[0, c] = dot(&column, &self.given[output, 0], &following)
        elif self.operation == MOMENTS and not column.index_bytes:
            self.results[0, c] = square_dot(&column, &self.given[output, 0])
            self.results[1, c] = dot(&column, &self.plain[output, 0], &following)
        elif self.operation == MOMENTS:
            self.results[0, c] = line_square_dot(&column, &self.given[output, 0], &self.plain[output, 0],
                                                 &self.results[1, c])
        elif self.operation == DESCEND:
            self.descend(c, &column, &following, thread)
        else:
            sums = &self.states[thread - 1, output * self.n_rows] if thread else &self.results[output, 0]
            if column.index_bytes:
                line_add(&column, self.factors[c], sums)
            else:
                simd_axpy(self.n_rows, self.factors[c], <const double*>column.values, sums)

    cdef inline void descend(self, int64_t c, const Line* column, const Line* following, int thread) noexcept nogil:
        cdef const double* term = &self.terms[c, 0]
        cdef double gradient = term[0], curvature = term[1], damping = term[2], centre = term[3]
        cdef double mean = term[4], weighted_sum = term[5], l1 = term[6], l2 = term[7]
        cdef double* slopes = &self.turns[thread, 0, 0] if self.coupled else &self.states[thread, 0]
        cdef double* curvatures = &self.turns[thread, 1, 0] if self.coupled else <double*>&self.given[0, 0]
        cdef double* shift = &self.states[self.outputs[c] if self.coupled else thread, self.n_rows]
        cdef double old = self.w[c], new, change, stiffness = self.step_scale * curvature + damping
        gradient += dot(column, slopes, following) + shift[0] * weighted_sum + damping * (old - centre)
        new = clip(soft_threshold(stiffness * old - gradient, l1) / (stiffness + l2), term[8], term[9])
        if new == old:
            return
        self.w[c] = new
        self.falls[8 * thread] += (stiffness + l2) * (new - old) * (new - old)
        change = (1 if self.coupled else self.n_threads) * (new - old)
        weighted_add(column, change, curvatures, slopes)
        shift[0] -= change * mean

    cdef double operations(self):
        return self.n_entries / (1.0 if self.entries.index_bytes else DENSE_SPEED)

    cdef int take_rows(self, vectors) except -1:
        if vectors.shape != (self.n_outputs, self.n_rows):
            raise ValueError("the row vectors do not suit the columns")
        self.given = vectors
        return 0

    cdef void release(self) noexcept:
        """Row vectors can be large, so none is kept after the call that gave it."""
        self.given, self.plain, self.coupling = None, None, None
        self.results, self.states, self.turns = None, None, None

    cdef object gather(self, Operation operation, vectors, int n_results):
        self.take_rows(vectors)
        self.operation, self.order = operation, self.every
        self.results = results = np.empty((n_results, self.size))
        self.run(threads_for(self.operations()))
        self.release()
        return results

    def dots(self, vectors):
        """X' vectors"""
        return self.gather(DOTS, vectors, 1)[0]

    def moments(self, vectors, plain=None):
        """The same with X's entries squared; and X' plain, by default of the same vectors."""
        self.take_rows(vectors if plain is None else plain)
        self.plain = self.given
        return self.gather(MOMENTS, vectors, 2)

    def threads_for_rows(self):
        """A thread must do more work than it takes to add up its own row vectors."""
        return min(threads_for(self.operations() / 2), 1 + self.n_entries // (2 * self.n_outputs * self.n_rows))

    def combine(self, const double[::1] w):
        """X w"""
        cdef int thread, n_threads = self.threads_for_rows()
        if w.shape[0] != self.size:
            raise ValueError("the weights do not suit the columns")
        self.operation, self.order, self.factors = COMBINE, np.asarray(w).nonzero()[0], w
        self.results = results = np.zeros((self.n_outputs, self.n_rows))
        if n_threads > 1:
            self.states = np.zeros((n_threads - 1, results.size))
        self.run(n_threads)
        for thread in range(1, n_threads):
            simd_axpy(results.size, 1, &self.states[thread - 1, 0], &self.results[0, 0])
        self.release()
        return results

    def sweep(self, order, w, terms, own, coupling, states, double step_scale):
        """Minimise a quadratic model plus the penalty in each of the distinct coordinates `order`, in place.

        A row of `terms` holds the gradient at the centre, curvature, damping, centre, the column's mean and its
        sum under `own`, l1, l2 and both bounds. A row of `states`, zero at the centre, records the step:
        own * (X step), and the shift that centring adds. For one output each thread has one, as `cocoa` describes.
        With `coupling`, `own` is the rows' weights alone, `order` goes output by output, and each output has a row.
        Then each thread has one for their sum, which learns of the other threads' steps after the sweep.
        Returns the sum of curvature * change^2.
        """
        self.coupled = coupling is not None
        cdef int n_threads = len(states) - self.coupled * self.n_outputs
        if (terms.shape != (self.size, 10) or len(w) != self.size or order.min(initial=0) < 0
                or order.max(initial=-1) >= self.size or n_threads < 1 or states.shape[1] != self.n_rows + 1
                or (self.n_outputs > 1) != self.coupled or own.shape != (1, self.n_rows)):
            raise ValueError("the model does not suit the columns")
        if self.coupled:
            self.take_rows(coupling)
            self.coupling, self.turns = coupling, np.empty((n_threads, 3, self.n_rows))
        self.given = own
        self.operation, self.order, self.w, self.terms, self.states = DESCEND, order, w, terms, states
        self.step_scale = step_scale
        self.falls = falls = np.zeros(8 * n_threads)
        self.run(n_threads)
        if n_threads > 1 and self.coupled:
            states[self.n_outputs:] = states[:self.n_outputs].sum(axis=0)
        elif n_threads > 1:
            self.operation = AVERAGE
            self.run(n_threads)
        self.release()
        return float(falls.sum())
