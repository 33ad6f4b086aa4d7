from libc.stdint cimport int32_t, int64_t


cdef extern from * nogil:
    """
    /* Without the empty statement GCC finds that a function of prefetches does nothing, and drops its calls. */
    static inline void prefetch(const void *address) {
        __builtin_prefetch(address);
        __asm__ volatile("");
    }
    """
    void prefetch(const void* address)


cdef enum:
    ENTRIES_AHEAD = 48  # further than the processor looks by itself


cdef struct Row:
    int64_t length
    const int32_t* columns
    const double* values


cdef class LaggedWeights:
    cdef readonly int64_t n_columns, size
    cdef int64_t time
    cdef double intercept, intercept_step, intercept_drift
    cdef const double[::1] l1, l2, lower, upper
    cdef bint bounded
    cdef object storage

    cdef void* allocate(self, size_t item_size) except NULL
    cdef double margin(self, const Row* row) noexcept nogil
    cdef void push(self, const Row* row, double kick, double change) noexcept nogil
    cdef void tick(self) noexcept nogil


cdef inline bint nears_underflow(double factor) noexcept nogil:
    """The common factor is folded into the weights long before it underflows."""
    return factor < 1e-100
