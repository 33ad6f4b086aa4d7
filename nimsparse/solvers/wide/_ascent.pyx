"""The order and the threads of dual coordinate ascent. Subclasses give the step on one row."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from nimsparse.data.line cimport address, sparse_row, take_entries
from nimsparse.native.vector cimport simd_axpy, simd_sum

from nimsparse.data._scans import all_ones


cdef extern from * nogil:
    void __builtin_prefetch(const void* address)

# A row's own equation costs about as much as this many entries.
cdef double ROW_COST = 20
# A copy of up to this many numbers stays in its own core's cache, unless another core writes it.
cdef int64_t CACHED_NUMBERS = 1 << 18
# Copies are averaged this many numbers at a time, so that each comes from memory once.
cdef int64_t STRETCH = 1024
# A visit soon after the last one gains little, so a row moves forward by at most this share of the order.
# That saves a sweep in five on SMS. At half of it the orders are too alike, and take up to twice as many.
cdef double SHUFFLE_WINDOW = 0.4


cdef inline int64_t draw(uint64_t* state, int64_t count) noexcept nogil:
    """From 0 to count - 1, by Knuth's linear congruential generator, whose high bits are the good ones."""
    state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return <int64_t>(<int64_t>(state[0] >> 12) * 2.0 ** -52 * count)


cdef inline double row_cost(Ascent job, int64_t i) noexcept nogil:
    return ROW_COST + (job.row_length if job.indptr == NULL else sparse_row(&job.entries, job.indptr, i).count)


cdef class Ascent(Job):
    """The weights are the first of `copies`. Each further thread steps on a copy, as `cocoa` describes."""

    def __init__(self, block, row_weights, rows, copies, double inv_l2, double intercept_inv_l2, uint64_t seed):
        """`inv_l2` is 1 / l2, and `intercept_inv_l2` the same for the intercepts, which end each copy."""
        cdef double[::1] copy
        if not len(rows) == len(row_weights) == block.n_rows:
            raise ValueError("the dual state does not suit the rows")
        self.block, self.y, self.row_weights, self.rows, self.copies = block, block.y, row_weights, rows, copies
        self.addresses, self.copy_size = np.empty(len(copies), np.uintp), len(copies[0])
        for k in range(len(copies)):
            copy = copies[k]
            if copy.shape[0] != self.copy_size:
                raise ValueError("the copies differ in length")
            self.addresses[k] = <size_t>&copy[0]
        self.inv_l2, self.intercept_inv_l2, self.random_state = inv_l2, intercept_inv_l2, seed
        self.gains, self.gaps, self.row_length = np.zeros(len(rows)), np.zeros(len(copies)), block.n_columns
        self.order, self.runs = np.empty(len(rows), np.int64), None
        if not block.is_dense:
            self.indptr = address(block.X.indptr)
            take_entries(&self.entries, block.X, all_ones(block.X.data))

    cdef double visit(self, int64_t i, int64_t following, int thread) noexcept nogil:
        """Step on row i and note its gain. Returns its term of the duality gap before the step, to second order."""

    def full_cost(self):
        return self.block.n_entries + ROW_COST * self.rows.shape[0]

    cdef void visit_share(self, int thread) noexcept nogil:
        cdef int64_t k, ahead, part = self.round * self.n_threads + thread, n_parts = self.n_rounds * self.n_threads
        cdef int64_t stop = self.count * (part + 1) // n_parts
        cdef double gap = 0
        for k in range(self.count * part // n_parts, stop):
            if k % 64 == 0 and self.should_stop(thread):
                return
            ahead = self.order[min(k + 3, stop - 1)]
            __builtin_prefetch(&self.rows[ahead, 0])
            __builtin_prefetch(&self.y[ahead])
            __builtin_prefetch(&self.row_weights[ahead])
            if self.indptr != NULL:
                __builtin_prefetch(self.indptr + ahead * self.entries.index_bytes)
            gap += self.visit(self.order[k], self.order[min(k + 1, stop - 1)], thread)
        self.gaps[thread] += gap

    cdef void average(self, int64_t start, int64_t stop, bint spread) noexcept nogil:
        cdef int64_t j, count
        cdef double share = 1.0 / self.n_threads
        cdef double* weights
        cdef int other
        while start < stop:
            count, weights = min(STRETCH, stop - start), <double*>self.addresses[0] + start
            for other in range(1, self.n_threads):
                simd_axpy(count, 1.0, <double*>self.addresses[other] + start, weights)
            for j in range(count):
                weights[j] *= share
            for other in range(1, self.n_threads if spread else 1):
                memcpy(<double*>self.addresses[other] + start, weights, count * sizeof(double))
            start += count

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = 0, stop = self.copy_size
        cdef bint shared = stop > CACHED_NUMBERS
        cdef int other
        if shared:
            start, stop = stop * thread // self.n_threads, stop * (thread + 1) // self.n_threads
        if self.stage == VISIT:
            self.visit_share(thread)
        elif self.stage == SPREAD:
            for other in range(1, self.n_threads):
                if shared or other == thread:
                    memcpy(<double*>self.addresses[other] + start, <double*>self.addresses[0] + start,
                           (stop - start) * sizeof(double))
        elif shared or thread == 0:
            self.average(start, stop, shared and self.round + 1 < self.n_rounds)

    def shuffle(self, int64_t chunk):
        """Put all the rows in a random order, in runs of `chunk` neighbours. Later calls mix the last order."""
        cdef int64_t i, k, run, other, n_rows = self.rows.shape[0], phase = draw(&self.random_state, chunk)
        # There are enough runs for any phase, so the last may be empty.
        cdef int64_t n_runs = (n_rows + 2 * chunk - 2) // chunk, window = <int64_t>(SHUFFLE_WINDOW * n_runs) + 2
        cdef int64_t* place = &self.order[0]
        cdef uint64_t state = self.random_state
        if self.runs is None or self.runs.shape[0] != n_runs:
            self.runs, window = np.arange(n_runs, dtype=np.int64), n_runs
        for k in range(n_runs):
            other = k + draw(&state, min(window, n_runs - k))
            run = self.runs[other]
            self.runs[other] = self.runs[k]
            self.runs[k] = run
            for i in range(max(run * chunk - phase, 0), min((run + 1) * chunk - phase, n_rows)):
                place[0] = i
                place += 1
        self.count, self.random_state = n_rows, state

    def shuffle_moving(self):
        """Drop from the order the rows whose last gain was 0, and shuffle the rest. Returns their share of the work."""
        cdef int64_t k, other
        cdef double gain, cost
        self.keep_above(0, &gain, &cost)
        for k in range(self.count - 1, 0, -1):
            other = draw(&self.random_state, k + 1)
            self.order[k], self.order[other] = self.order[other], self.order[k]
        return cost / self.full_cost()

    def select(self, rows):
        """Make these distinct rows the order."""
        np.asarray(self.order)[:len(rows)], self.count = np.arange(self.rows.shape[0])[rows], len(rows)

    def sweep(self, double step_scale, int n_threads, int n_rounds=1):
        """Visit the rows in their order, with `step_scale` times their norms, and estimate their gap.

        The threads' copies are averaged after each of the rounds.
        """
        if not 1 <= n_threads <= len(self.copies):
            raise ValueError("each thread needs a copy of the weights")
        self.step_scale, self.n_rounds, self.gaps[:] = step_scale, n_rounds, 0
        for self.round in range(n_rounds):
            spread = [] if self.round and self.copy_size > CACHED_NUMBERS else [SPREAD]
            for stage in [*spread, VISIT, AVERAGE] if n_threads > 1 else [VISIT]:
                self.stage = stage
                self.run(n_threads)
        return sum([self.gaps[thread] for thread in range(n_threads)])

    cdef int keep_above(self, double rate, double* gain, double* cost) except -1:
        """Keep in the order the rows whose last gain exceeded `rate` times their cost, and sum those two.

        The others move behind its end.
        """
        cdef int64_t i, k, kept = 0
        cdef double own_cost, kept_gain = 0, kept_cost = 0
        for k in range(self.count):
            i = self.order[k]
            own_cost = row_cost(self, i)
            if self.gains[i] > rate * own_cost:
                self.order[k] = self.order[kept]
                self.order[kept] = i
                kept, kept_gain, kept_cost = kept + 1, kept_gain + self.gains[i], kept_cost + own_cost
        self.count, gain[0], cost[0] = kept, kept_gain, kept_cost
        return 0

    def revisit(self, double step_scale, double standing_out, double worthwhile, double most):
        """After a sweep, go round the rows whose gain for their cost was `standing_out` times the mean.

        Each stays while it gains `worthwhile` times what the others did, for up to about `most` times the sweep's work.
        Returns the passes made.
        """
        cdef double all_gain = 0, all_cost = 0, gain, cost, rate, spent = 0
        cdef int64_t k, count = self.count
        if count == self.rows.shape[0]:
            all_gain, all_cost = simd_sum(count, &self.gains[0]), self.full_cost()
        else:
            for k in range(count):
                all_gain, all_cost = all_gain + self.gains[self.order[k]], all_cost + row_cost(self, self.order[k])
        self.keep_above(standing_out * all_gain / all_cost, &gain, &cost)
        rate = worthwhile * (all_gain - gain) / (all_cost - cost)
        while self.count and spent < most * all_cost:
            self.sweep(step_scale, 1)
            spent += cost
            self.keep_above(rate, &gain, &cost)
        self.count = count
        return spent / self.full_cost()
