"""Copy sparse rows with only some of their columns."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from nimsparse.data.csr cimport index_t
from nimsparse.data.line cimport address
from nimsparse.native._pool cimport Job, threads_for

# Values are moved as whole numbers of their size.
ctypedef fused word_t:
    int32_t
    int64_t


cdef inline void copy_kept(const index_t* indices, const word_t* values, const int32_t* places, index_t* new_indices,
                           word_t* new_values, int64_t count) noexcept nogil:
    """The first `count` entries that have a place. Each is written, and overwritten if it has none."""
    cdef int64_t k = 0, written = 0
    cdef int32_t place
    while written < count:
        place = places[indices[k]]
        new_indices[written], new_values[written] = place, values[k]
        k, written = k + 1, written + (place >= 0)


cdef class Narrowing(Job):
    """It counts each row's entries, and then copies them."""

    cdef const int32_t[::1] places
    cdef const char* indptr
    cdef const char* indices
    cdef const char* values
    cdef const char* new_indptr
    cdef const char* new_indices
    cdef const char* new_values
    cdef int64_t n_rows
    cdef bint wide, single, counting

    cdef void scan(self, const index_t* indptr, int thread) noexcept nogil:
        cdef const index_t* indices = <const index_t*>self.indices
        cdef index_t* ends = <index_t*>self.new_indptr
        cdef const int32_t* places = &self.places[0]
        cdef int64_t i, k, count, start
        for i in range(self.n_rows * thread // self.n_threads, self.n_rows * (thread + 1) // self.n_threads):
            if i % 256 == 0 and self.should_stop(thread):
                return
            if self.counting:
                count = 0
                for k in range(indptr[i], indptr[i + 1]):
                    count += places[indices[k]] >= 0
                ends[i + 1] = count
                continue
            k, start, count = indptr[i], ends[i], ends[i + 1] - ends[i]
            if self.single:
                copy_kept(indices + k, <const int32_t*>self.values + k, places, <index_t*>self.new_indices + start,
                          <int32_t*>self.new_values + start, count)
            else:
                copy_kept(indices + k, <const int64_t*>self.values + k, places, <index_t*>self.new_indices + start,
                          <int64_t*>self.new_values + start, count)

    cdef void run_thread(self, int thread) noexcept nogil:
        if self.wide:
            self.scan(<const int64_t*>self.indptr, thread)
        else:
            self.scan(<const int32_t*>self.indptr, thread)


cdef Narrowing reading(X, places, indptr):
    cdef Narrowing job = Narrowing()
    if len(places) != X.shape[1]:
        raise ValueError("the places do not suit the columns")
    job.indptr, job.indices, job.values = address(X.indptr), address(X.indices), address(X.data)
    job.n_rows, job.wide, job.single = X.shape[0], X.indices.itemsize == 8, X.data.itemsize == 4
    job.places, job.new_indptr = places, address(indptr)
    return job


def places_of(columns, n_columns):
    """For each column, its place among these, or -1."""
    places = np.full(n_columns, -1, np.int32)
    places[columns] = np.arange(len(columns), dtype=np.int32)
    return places


def row_ends(X, places):
    """The indptr of a checked CSR matrix on the columns that have a place."""
    indptr = np.zeros_like(X.indptr)
    cdef Narrowing job = reading(X, places, indptr)
    job.counting = True
    job.run(threads_for(X.data.size))
    return np.cumsum(indptr, out=indptr)


def narrowed(X, columns):
    """Its values, indices and indptr on these rising columns."""
    places = places_of(columns, X.shape[1])
    indptr = row_ends(X, places)
    cdef Narrowing job = reading(X, places, indptr)
    indices, values = np.empty(indptr[job.n_rows], X.indices.dtype), np.empty(indptr[job.n_rows], X.data.dtype)
    job.new_indices, job.new_values = address(indices), address(values)
    job.run(threads_for(X.data.size))
    return values, indices, indptr
