from libc.stdint cimport int64_t


cdef extern from "dense_outputs.h" nogil:
    void dense_products(const double* x, int64_t stride, int64_t n, int64_t d, const double* w, int64_t size,
                        int64_t outputs, double* out, int64_t pitch)
    void dense_scatters(const double* x, int64_t stride, int64_t n, int64_t d, const double* factors, int64_t pitch,
                        int64_t outputs, double* out, int64_t size)
