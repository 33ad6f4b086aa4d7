cdef class Job:
    cdef readonly int n_threads
    cdef bint interrupted
    cdef double next_poll
    cdef object failure

    cdef void run_thread(self, int thread) noexcept nogil
    cdef bint should_stop(self, int thread) noexcept nogil
    cdef int run(self, int n_threads) except -1


cpdef int threads_for(double operations) except -1
cdef int defer_failure(error) except -1
cdef int raise_deferred() except -1
