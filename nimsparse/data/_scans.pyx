# nimsparse: vectorised
"""Read-only scans of arrays that nobody has vouched for yet."""

import numpy as np

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from nimsparse.data.csr cimport index_t
from nimsparse.native._pool cimport Job, threads_for

cdef enum:
    STRETCH = 1024  # items between looks at the verdict: long enough to vectorise, short enough to stop early

cpdef enum Fault:
    UNSORTED = 1
    OUT_OF_RANGE = 2


cdef int scan_indices(const index_t* indptr, const index_t* indices, int64_t n_rows, int64_t n_columns) noexcept nogil:
    """Rows are strictly sorted exactly if every place where the indices fail to rise starts a row."""
    cdef int64_t i, k, start = indptr[0], stop = indptr[n_rows]
    cdef index_t smallest, largest, falls = 0
    if start == stop:
        return 0
    smallest = largest = indices[start]
    for k in range(start + 1, stop):
        smallest = min(smallest, indices[k])
        largest = max(largest, indices[k])
        falls += indices[k] <= indices[k - 1]
    for i in range(1, n_rows):
        k = indptr[i]
        if start < k < indptr[i + 1]:
            falls -= indices[k] <= indices[k - 1]
    return (falls != 0) * UNSORTED | (smallest < 0 or largest >= n_columns) * OUT_OF_RANGE


cdef class IndexScan(Job):
    cdef const void* indptr
    cdef const void* indices
    cdef bint wide
    cdef int64_t n_rows, n_columns
    cdef int[::1] faults

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = self.n_rows * thread // self.n_threads, stop = self.n_rows * (thread + 1) // self.n_threads
        cdef int64_t count
        cdef int faults = 0
        while start < stop and not self.should_stop(thread):
            count = min(<int64_t>STRETCH, stop - start)
            if self.wide:
                faults |= scan_indices(
                    <const int64_t*>self.indptr + start, <const int64_t*>self.indices, count, self.n_columns)
            else:
                faults |= scan_indices(
                    <const int32_t*>self.indptr + start, <const int32_t*>self.indices, count, self.n_columns)
            start += count
        self.faults[thread] = faults


def index_faults(const index_t[::1] indptr, const index_t[::1] indices, int64_t n_columns):
    """The faults, or-ed together, of the indices under an `indptr` that is already known to be sound."""
    cdef IndexScan job = IndexScan()
    cdef int k, n_threads = threads_for(indices.shape[0] / 8)
    if indices.shape[0] == 0:
        return 0
    job.indptr, job.indices, job.wide = &indptr[0], &indices[0], index_t is int64_t
    job.n_rows, job.n_columns = indptr.shape[0] - 1, n_columns
    job.faults = np.zeros(n_threads, np.intc)
    job.run(n_threads)
    for k in range(1, n_threads):
        job.faults[0] |= job.faults[k]
    return job.faults[0]


def first_fall(const index_t[::1] indptr):
    """The first place that holds less than the one before it, or 0."""
    cdef int64_t k
    for k in range(1, indptr.shape[0]):
        if indptr[k] < indptr[k - 1]:
            return k
    return 0


def all_finite(const double[::1] values):
    cdef int64_t k, others = 0
    with nogil:
        for k in range(values.shape[0]):
            others += values[k] - values[k] != 0
    return others == 0


def all_ones(const floating[::1] values):
    cdef int64_t start = 0, k, others = 0
    with nogil:
        while start < values.shape[0] and others == 0:
            for k in range(start, min(start + STRETCH, values.shape[0])):
                others += values[k] != 1
            start += STRETCH
    return others == 0


def mark_columns(const index_t[::1] indices, unsigned char[::1] seen, int64_t enough):
    """Set `seen` for the columns in use, stopping once `enough` are new; return how many were."""
    cdef int64_t start = 0, k, count = 0
    with nogil:
        while start < indices.shape[0] and count < enough:
            for k in range(start, min(start + STRETCH, indices.shape[0])):
                count += 1 - seen[indices[k]]
                seen[indices[k]] = 1
            start += STRETCH
    return count


def tally_pair(const double[::1] labels):
    """If the labels take exactly two values, those in order and below them their counts; otherwise None."""
    cdef int64_t k, n_first = 0, n_second = 0
    cdef double first = labels[0], second = first
    with nogil:
        for k in range(labels.shape[0]):
            if labels[k] != first:
                first, second = min(first, labels[k]), max(first, labels[k])
                break
        for k in range(labels.shape[0]):
            n_first += labels[k] == first
            n_second += labels[k] == second
    return np.array([[first, second], [n_first, n_second]]) if n_first + n_second == labels.shape[0] else None
