cdef int factorise_in_place(double* matrix, int order, int stride) except -1 nogil
cdef int extend_in_place(double* matrix, int order, int count, int stride) except -1 nogil
cdef void solve_transposed(const double* factor, int order, int stride, double* x) noexcept nogil
cdef void solve_upper(const double* factor, int order, int stride, double* x) noexcept nogil
