"""Copy some columns out of sparse rows."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from nimsparse.data.csr cimport index_t
from nimsparse.data.line cimport address
from nimsparse.native._pool cimport Job, threads_for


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
