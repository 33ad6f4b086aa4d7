from libc.stdint cimport int64_t, uint64_t

from nimsparse.data.line cimport Line
from nimsparse.native._pool cimport Job


cdef enum Stage:
    SPREAD
    VISIT
    AVERAGE


cdef class Ascent(Job):
    cdef object block, copies
    cdef const char* indptr  # NULL for dense rows
    cdef Line entries
    cdef const double[::1] y, row_weights
    cdef double[:, ::1] rows
    cdef size_t[::1] addresses  # of the copies
    cdef double[::1] gains, gaps
    cdef int64_t[::1] order, runs
    cdef int64_t count, row_length, copy_size
    cdef double inv_l2, intercept_inv_l2, step_scale
    cdef uint64_t random_state
    cdef int round, n_rounds
    cdef Stage stage

    cdef double visit(self, int64_t i, int64_t following, int thread) noexcept nogil
    cdef void average(self, int64_t start, int64_t stop, bint spread) noexcept nogil
    cdef void visit_share(self, int thread) noexcept nogil
    cdef int keep_above(self, double rate, double* gain, double* cost) except -1
