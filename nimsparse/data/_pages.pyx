"""Checksums of stored rows, and whether their pages and the heap's are in memory."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

from nimsparse.native._pool cimport Job, threads_for


cdef extern from "pages.h" nogil:
    uint64_t xxh64(const unsigned char* data, int64_t size)
    bint pages_cached(const unsigned char* mapping, int64_t size)
    void trim_heap()


cdef class Checksums(Job):
    cdef const unsigned char* data
    cdef const int64_t[::1] bounds
    cdef uint64_t[::1] sums

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t k = thread
        while k < self.sums.shape[0] and not self.should_stop(thread):
            self.sums[k] = xxh64(self.data + self.bounds[k], self.bounds[k + 1] - self.bounds[k])
            k += self.n_threads


def checksum(const unsigned char[::1] data):
    cdef const unsigned char* start = &data[0] if data.shape[0] else NULL
    cdef uint64_t found
    with nogil:
        found = xxh64(start, data.shape[0])
    return found


def checksums(const unsigned char[::1] data, const int64_t[::1] bounds):
    """One for each stretch of `data` between two neighbours in `bounds`."""
    cdef Checksums job = Checksums()
    cdef int64_t k, count = bounds.shape[0] - 1
    for k in range(count):
        if not 0 <= bounds[k] <= bounds[k + 1] <= data.shape[0]:
            raise ValueError("a stretch lies outside the data")
    job.data, job.bounds = &data[0] if data.shape[0] else NULL, bounds
    job.sums = sums = np.empty(count, np.uint64)
    job.run(min(threads_for(data.shape[0] / 8), max(count, 1)))
    return sums


def is_cached(const unsigned char[::1] mapping):
    """Whether a mapping can be read without waiting for the disk, judged by some of its pages."""
    return pages_cached(&mapping[0], mapping.shape[0])


def release_heap():
    """Give freed memory back to the system; glibc would keep it resident."""
    trim_heap()
