cdef class LossKernel:
    cdef double slope(self, double y, double z) noexcept nogil
    cdef double dual_step(self, double y, double z, double dual, double stiffness, double* gap) noexcept nogil
    cdef void derivatives(self, Py_ssize_t n, const double* y, const double* z, double* slopes,
                          double* curvatures, double* loss_value) noexcept nogil
    cdef void dual_gaps(self, Py_ssize_t n, const double* y, const double* z, const double* loss_value,
                        double* duals, double* gaps) noexcept nogil
