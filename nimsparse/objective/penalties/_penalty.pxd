cdef class PenaltyKernel:
    cdef const double[::1] l1, l2, lower, upper
    cdef readonly Py_ssize_t size

    cdef void apply_prox(self, const double* point, const double* steps, double* out) noexcept nogil
    cdef (double, double) scales(self, const double* Xt_dual) noexcept nogil
    cdef double summed_gap(self, const double* w, const double* Xt_dual, double scale, bint lenient) noexcept nogil
    cdef int require_size(self, Py_ssize_t length) except -1


cdef inline double soft_threshold(double x, double threshold) noexcept nogil:
    return x - min(max(x, -threshold), threshold)


cdef inline double clip(double x, double lower, double upper) noexcept nogil:
    return lower if x < lower else upper if x > upper else x
