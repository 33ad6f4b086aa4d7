"""The Gram matrix of some sparse columns, a few new columns at a time."""

import numpy as np

from libc.stdint cimport UINT16_MAX, int32_t, int64_t, uint16_t
from libc.string cimport memmove

from nimsparse.data.line cimport address
from nimsparse.native._pool cimport Job, threads_for

from nimsparse._utils.arrays import untouched_room


cdef extern from * nogil:
    void __builtin_prefetch(const void* address)

cdef enum:
    AHEAD = 6  # rows between asking memory for one and reading it

# Once the members have this fraction of the entries, or if all are this few, each row gets room for all of its own.
cdef double ROOMY_FRACTION = 0.5
cdef int64_t ROOMY_ENTRIES = 1 << 18


cdef packed struct Entry:
    uint16_t member
    float value  # rounded on both sides of each product, so the result is still a Gram matrix


cdef void mirror(double[:, :] square) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(min(square.shape[0], square.shape[1])):
        for b in range(a):
            square[b, a] = square[a, b]


cdef class SparseGram(Job):
    """It keeps the members' entries by rows, and threads divide the rows.

    While the members have few of X's entries, the rows lie end to end and move apart for each new group.
    """

    cdef object room, indptr
    cdef Entry* entries
    cdef int64_t[::1] row_starts
    cdef const int64_t[::1] starts, counts
    cdef int32_t[::1] lengths, added
    cdef const int32_t[::1] rows
    cdef const double* values
    cdef const double[::1] factors
    cdef double[:, :, ::1] sums
    cdef int64_t[::1] pair_counts
    cdef int64_t first
    cdef bint summing, counting, roomy

    def __init__(self, indptr):
        """A row may have one more entry than in X: the intercept's."""
        cdef int64_t n_rows = len(indptr) - 1
        self.indptr, self.row_starts, self.lengths = indptr, np.zeros(n_rows, np.int64), np.zeros(n_rows, np.int32)
        self.room = untouched_room((int(indptr[n_rows]) + n_rows, sizeof(Entry) // 2), np.uint16, huge_pages=True)
        self.entries = <Entry*>address(self.room)

    def clear(self):
        self.lengths[:] = 0

    cdef int64_t first_from(self, int64_t c, int64_t row) noexcept nogil:
        cdef int64_t middle, low = self.starts[c], high = low + self.counts[c]
        while low < high:
            middle = (low + high) // 2
            if self.rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        return low

    cdef void count_added(self, int thread) noexcept nogil:
        cdef int64_t c, k, n_rows = self.lengths.shape[0]
        cdef int64_t first = n_rows * thread // self.n_threads, stop = n_rows * (thread + 1) // self.n_threads
        for c in range(self.starts.shape[0]):
            for k in range(self.first_from(c, first), self.first_from(c, stop)):
                self.added[self.rows[k]] += 1

    cdef int make_room(self, int64_t n_added, int n_threads) except -1:
        cdef int64_t i, n_rows = self.lengths.shape[0], n_entries = len(self.room)
        cdef int64_t start = np.asarray(self.lengths).sum(dtype=np.int64) + n_added
        self.roomy = n_entries <= ROOMY_ENTRIES or start >= ROOMY_FRACTION * n_entries
        if self.roomy:
            start, self.added = n_entries, (np.diff(self.indptr) + 1 - self.lengths).astype(np.int32)
        else:
            self.added, self.counting = np.zeros(n_rows, np.int32), True
            self.run(n_threads)
        with nogil:
            # No row starts earlier than it did, so from the last on none is overwritten.
            for i in range(n_rows - 1, -1, -1):
                start -= self.lengths[i] + self.added[i]
                if self.lengths[i]:
                    memmove(self.entries + start, self.entries + self.row_starts[i], self.lengths[i] * sizeof(Entry))
                self.row_starts[i] = start
        return 0

    cdef void run_thread(self, int thread) noexcept nogil:
        if self.counting:
            self.count_added(thread)
        else:
            self.add_columns(thread)

    cdef void add_columns(self, int thread) noexcept nogil:
        cdef int64_t c, i, k, b, stop, length, pairs = 0, n_rows = self.lengths.shape[0]
        cdef Entry* row
        cdef double* sums
        cdef double factor
        for c in range(self.starts.shape[0]):
            if self.should_stop(thread):
                return
            sums = &self.sums[thread, c * self.summing, 0]
            stop = self.first_from(c, n_rows * (thread + 1) // self.n_threads)
            for k in range(self.first_from(c, n_rows * thread // self.n_threads), stop):
                row = self.entries + self.row_starts[self.rows[min(k + <int64_t>AHEAD, stop - 1)]]
                __builtin_prefetch(row)
                __builtin_prefetch(row + 10)
                i = self.rows[k]
                row, length = self.entries + self.row_starts[i], self.lengths[i]
                row[length].member = self.first + c
                row[length].value = 1.0 if self.values == NULL else self.values[k]
                self.lengths[i] += 1
                factor = self.factors[i] * row[length].value
                if self.summing and factor != 0:
                    pairs += length + 1
                    for b in range(length + 1):
                        sums[row[b].member] += factor * row[b].value
        self.pair_counts[thread] = pairs

    def append(self, rows, values, starts, counts, int64_t first, factors):
        """Make these columns the members from `first` on. No column may be a member twice.

        Returns their rows of X' diag(factors) X, and the pairs of entries that it took.
        With `factors` None nothing is summed.
        """
        cdef int n_threads = threads_for(4 * counts.sum())
        if first + len(starts) > UINT16_MAX:
            raise ValueError("too many columns for a Gram matrix")
        self.rows, self.starts, self.counts, self.first = rows, starts, counts, first
        self.values = NULL
        if values is not None:
            self.values = <const double*>address(values)
        self.summing = factors is not None
        self.factors = factors if self.summing else np.zeros(self.lengths.shape[0])
        if self.factors.shape[0] != self.lengths.shape[0] or len(starts) != len(counts):
            raise ValueError("the factors or the counts do not suit the columns")
        if not self.roomy:
            self.make_room(counts.sum(), n_threads)
        self.counting = False
        self.sums = sums = np.zeros((n_threads, len(starts) if self.summing else 1, first + len(starts)))
        self.pair_counts = pairs = np.zeros(n_threads, np.int64)
        self.run(n_threads)
        self.sums, self.factors = None, None
        total = sums[0] if n_threads == 1 else sums.sum(axis=0)
        mirror(total[:, first:])
        return total, int(pairs.sum())
