"""A cache of columns of X, with the products and the coordinate descent that a working set needs."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from nimsparse.data.csr cimport index_t
from nimsparse.native._pool cimport Job, threads_for
from nimsparse.objective.penalties._penalty cimport clip, soft_threshold
from nimsparse.data.line cimport (
    Line,
    address,
    average_share,
    line_add,
    line_dot,
    line_square_dot,
    line_weighted_add,
    line_weighted_dot,
    part_of,
)


cdef enum:
    BATCH = 1024  # entries sifted at once, without a branch, for those in wanted columns


cdef class Transposition(Job):
    """Copies chosen columns out of CSR rows. Each thread takes a stretch of the rows."""

    cdef object X
    cdef const void* indptr
    cdef const void* indices
    cdef const void* source
    cdef bint wide, single, counting
    cdef const int64_t[::1] borders
    cdef int32_t[:, ::1] counts
    cdef const unsigned char[::1] wanted
    cdef const int32_t[::1] slots
    cdef int64_t[:, ::1] cursors
    cdef int32_t* rows
    cdef double* values
    cdef readonly object thread_counts

    def __init__(self, X):
        """Counts each column's entries in each thread's rows: `thread_counts`."""
        n_entries = int(X.indptr[X.shape[0]])
        n_threads = min(threads_for(n_entries), 1 + n_entries // X.shape[1])
        self.X, self.indptr, self.indices, self.source = X, address(X.indptr), address(X.indices), address(X.data)
        self.wide, self.single = X.indices.itemsize == 8, X.data.itemsize == 4
        borders = np.searchsorted(X.indptr, (np.arange(n_threads + 1) * n_entries // n_threads).astype(X.indptr.dtype))
        self.borders = borders.astype(np.int64)
        self.counts = self.thread_counts = np.zeros((n_threads, X.shape[1]), np.int32)
        self.counting = True
        self.run(n_threads)

    cdef void scan(self, const index_t* indptr, const index_t* indices, int thread) noexcept nogil:
        cdef int32_t* counts = &self.counts[thread, 0]
        cdef int64_t i, k
        for i in range(self.borders[thread], self.borders[thread + 1]):
            if i % 256 == 0 and self.should_stop(thread):
                return
            if self.counting:
                for k in range(indptr[i], indptr[i + 1]):
                    counts[indices[k]] += 1
            else:
                self.copy_row(indices, i, indptr[i], indptr[i + 1], &self.cursors[thread, 0])

    cdef inline void copy_row(self, const index_t* indices, int64_t i, int64_t start, int64_t stop,
                              int64_t* cursors) noexcept nogil:
        cdef const unsigned char* wanted = &self.wanted[0]
        cdef const int32_t* slots = &self.slots[0]
        cdef int64_t hits[BATCH]
        cdef int64_t k, n_hits, place, slot
        while start < stop:
            n_hits = 0
            for k in range(start, min(start + <int64_t>BATCH, stop)):
                hits[n_hits] = k
                n_hits += wanted[indices[k]]
            for k in range(n_hits):
                slot = slots[indices[hits[k]]]
                place = cursors[slot]
                cursors[slot] = place + 1
                self.rows[place] = i
                if self.values != NULL:
                    self.values[place] = ((<const float*>self.source)[hits[k]] if self.single
                                          else (<const double*>self.source)[hits[k]])
            start += BATCH

    cdef void run_thread(self, int thread) noexcept nogil:
        if self.wide:
            self.scan(<const int64_t*>self.indptr, <const int64_t*>self.indices, thread)
        else:
            self.scan(<const int32_t*>self.indptr, <const int32_t*>self.indices, thread)

    def copy(self, columns, starts, int32_t[::1] rows, double[::1] values):
        """Write distinct `columns` from `starts` on; `values` may be None."""
        counts = self.thread_counts[:, columns].astype(np.int64)
        ends = starts + counts.cumsum(axis=0)
        if starts.min() < 0 or ends.max() > rows.shape[0] or (values is not None and ends.max() > values.shape[0]):
            raise ValueError("the columns do not fit")
        wanted, slots = np.zeros(self.X.shape[1], np.uint8), np.empty(self.X.shape[1], np.int32)
        wanted[columns], slots[columns] = 1, np.arange(len(columns))
        self.wanted, self.slots, self.cursors = wanted, slots, np.ascontiguousarray(ends - counts)
        self.rows, self.values = &rows[0], NULL if values is None else &values[0]
        self.counting = False
        self.run(self.counts.shape[0])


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
    cdef const int64_t[::1] starts, counts, outputs, order
    cdef int64_t n_rows, n_outputs
    cdef readonly int64_t size, n_entries
    cdef Operation operation
    cdef const double[:, ::1] given, coupling
    cdef const double[::1] factors
    cdef double[:, ::1] results, terms, states
    cdef double[::1] w, falls
    cdef double step_scale
    cdef bint coupled

    def __init__(self, rows, values, starts, counts, outputs, int64_t n_rows, int64_t n_outputs):
        """`values` is None where all are 1."""
        self.arrays, self.starts, self.counts, self.outputs = (rows, values), starts, counts, outputs
        self.entries.indices, self.entries.index_bytes = address(rows), rows.itemsize
        if values is not None:
            self.entries.values, self.entries.value_bytes = address(values), values.itemsize
        self.size, self.n_entries, self.n_rows, self.n_outputs = len(starts), counts.sum(), n_rows, n_outputs

    cdef inline Line column(self, int64_t c) noexcept nogil:
        return part_of(&self.entries, self.starts[c], self.counts[c])

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t k, c, first, seen = 0, total = 0, count = self.order.shape[0]
        if self.operation == AVERAGE:
            average_share(&self.states[0, 0], self.n_threads, self.states.shape[1], thread)
            return
        for k in range(count):
            total += self.counts[self.order[k]] + 1
        # A thread takes the coordinates that start within its share of the entries.
        first = total * thread // self.n_threads
        total = total * (thread + 1) // self.n_threads
        for k in range(count):
            c = self.order[k]
            if first <= seen < total:
                if k % 64 == 0 and self.should_stop(thread):
                    return
                self.visit(c, self.order[min(k + 1, count - 1)], thread)
            seen += self.counts[c] + 1

    cdef inline void visit(self, int64_t c, int64_t next, int thread) noexcept nogil:
        cdef int64_t output = self.outputs[c]
        cdef Line column = self.column(c), following = self.column(next)
        if self.operation == DOTS:
            self.results[0, c] = line_dot(&column, &self.given[output, 0], &following)
        elif self.operation == MOMENTS:
            self.results[0, c] = line_square_dot(&column, &self.given[output, 0], &self.results[1, c])
        elif self.operation == DESCEND:
            self.descend(c, &column, &following, thread)
        else:
            line_add(&column, self.factors[c], &self.results[thread, output * self.n_rows])

    cdef inline void descend(self, int64_t c, const Line* column, const Line* following, int thread) noexcept nogil:
        cdef int64_t output = self.outputs[c]
        cdef const double* term = &self.terms[c, 0]
        cdef double gradient = term[0], curvature = term[1], damping = term[2], centre = term[3]
        cdef double mean = term[4], weighted_sum = term[5], l1 = term[6], l2 = term[7]
        cdef double* moves = &self.states[thread, output * self.n_rows]
        cdef double* pooled = &self.states[thread, self.n_outputs * self.n_rows]
        cdef double* shift = &self.states[thread, self.states.shape[1] - 1]
        cdef double old = self.w[c], new, change, stiffness = self.step_scale * curvature + damping
        gradient += line_dot(column, moves, following) + shift[0] * weighted_sum + damping * (old - centre)
        if self.coupled:
            gradient -= line_weighted_dot(column, &self.coupling[output, 0], pooled)
        new = clip(soft_threshold(stiffness * old - gradient, l1) / (stiffness + l2), term[8], term[9])
        if new == old:
            return
        self.w[c] = new
        self.falls[8 * thread] += (stiffness + l2) * (new - old) * (new - old)
        change = self.n_threads * (new - old)
        line_weighted_add(column, change, &self.given[output, 0], moves)
        if self.coupled:
            line_weighted_add(column, change, &self.given[output, 0], pooled)
        shift[0] -= change * mean

    cdef int take_rows(self, vectors) except -1:
        if vectors.shape != (self.n_outputs, self.n_rows):
            raise ValueError("the row vectors do not suit the columns")
        self.given = vectors
        return 0

    cdef object gather(self, Operation operation, vectors, int n_results):
        self.take_rows(vectors)
        self.operation, self.order = operation, np.arange(self.size)
        self.results = results = np.empty((n_results, self.size))
        self.run(threads_for(self.n_entries))
        return results

    def dots(self, vectors):
        """X' vectors"""
        return self.gather(DOTS, vectors, 1)[0]

    def moments(self, vectors):
        """The same with X's entries squared, and then plain."""
        return self.gather(MOMENTS, vectors, 2)

    def threads_for_rows(self):
        """A thread must do more work than it takes to add up its own row vectors."""
        return min(threads_for(self.n_entries / 2), 1 + self.n_entries // (2 * self.n_outputs * self.n_rows))

    def combine(self, const double[::1] w):
        """X w"""
        cdef int n_threads = self.threads_for_rows()
        if w.shape[0] != self.size:
            raise ValueError("the weights do not suit the columns")
        self.operation, self.order, self.factors = COMBINE, np.flatnonzero(w), w
        self.results = results = np.zeros((n_threads, self.n_outputs * self.n_rows))
        self.run(n_threads)
        for k in range(1, n_threads):
            results[0] += results[k]
        return results[0].reshape(self.n_outputs, self.n_rows)

    def sweep(self, order, w, terms, own, coupling, states, double step_scale):
        """Minimise a quadratic model plus the penalty in each of the distinct coordinates `order`, in place.

        A row of `terms` holds the gradient at the centre, curvature, damping, centre, the column's mean and its
        sum under `own`, l1, l2 and both bounds. A row of `states`, zero at the centre, is a thread's record of the
        step: own * (X step), with coupling its sum over outputs, and the shift that centring adds.
        Returns the sum of curvature * change^2.
        """
        cdef int n_threads = len(states)
        self.coupled = coupling is not None
        if (terms.shape != (self.size, 10) or len(w) != self.size or order.min(initial=0) < 0
                or order.max(initial=-1) >= self.size
                or states.shape[1] != (self.n_outputs + self.coupled) * self.n_rows + 1):
            raise ValueError("the model does not suit the columns")
        if self.coupled:
            self.take_rows(coupling)
            self.coupling = coupling
        self.take_rows(own)
        self.operation, self.order, self.w, self.terms, self.states = DESCEND, order, w, terms, states
        self.step_scale = step_scale
        self.falls = falls = np.zeros(8 * n_threads)
        self.run(n_threads)
        if n_threads > 1:
            self.operation = AVERAGE
            self.run(n_threads)
        return float(falls.sum())
