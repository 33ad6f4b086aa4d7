from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, int64_t


cdef extern from "line.h" nogil:
    ctypedef struct Line:
        const char* indices
        const char* values
        int64_t count
        int index_bytes, value_bytes
    int64_t index_at(const Line* line, int index_bytes, int64_t k)
    double value_at(const Line* line, int value_bytes, int64_t k)
    double line_dot(const Line* line, const double* vector, const Line* next)
    double line_squared_norm(const Line* line)
    double line_square_dot(const Line* line, const double* vector, const double* other, double* plain)
    void line_add(const Line* line, double factor, double* out)
    void line_weighted_add(const Line* line, double factor, const double* weights, double* out)
    void average_copies(double* copies, int n, int64_t size, int64_t start, int64_t stop)


cdef extern from "side_by_side.h" nogil:
    void line_combine(const Line* line, const double* matrix, int64_t width, double* out, bint fetch)
    void line_add_outer(const Line* line, const double* factors, int64_t width, double* matrix, int power, bint fetch)
    void transpose(const double* source, int64_t stride, int64_t height, int64_t width, double* out, int64_t pitch)


cdef inline const char* address(array) except? NULL:
    """Of an array's first element. The caller must keep the array alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef const char* start = <const char*>view.buf
    PyBuffer_Release(&view)
    return start


cdef inline object side_by_side(int copies, int64_t height, int64_t width):
    """Room for such matrices. It starts on a cache line, so that no four outputs lie across two."""
    import numpy as np

    room = np.empty(copies * height * width + 8)
    cdef int64_t skipped = -<size_t>address(room) % 64 // 8
    return room[skipped:skipped + copies * height * width].reshape(copies, height, width)


cdef inline int take_entries(Line* entries, X, bint ones) except -1:
    """All the entries of a CSR matrix, which the caller must keep alive."""
    entries.indices, entries.values = address(X.indices), address(X.data)
    entries.index_bytes, entries.value_bytes = X.indices.itemsize, 0 if ones else X.data.itemsize
    return 0


cdef inline Line part_of(const Line* whole, int64_t start, int64_t count) noexcept nogil:
    cdef Line line = whole[0]
    line.indices, line.values = whole.indices + start * whole.index_bytes, whole.values + start * whole.value_bytes
    line.count = count
    return line


cdef inline Line sparse_row(const Line* entries, const char* indptr, int64_t i) noexcept nogil:
    cdef const int32_t* narrow = <const int32_t*>indptr
    cdef const int64_t* wide = <const int64_t*>indptr
    if entries.index_bytes == 4:
        return part_of(entries, narrow[i], narrow[i + 1] - narrow[i])
    return part_of(entries, wide[i], wide[i + 1] - wide[i])


cdef inline void average_share(double* copies, int n_threads, int64_t size, int thread) noexcept nogil:
    """This thread's part of averaging the threads' copies."""
    average_copies(copies, n_threads, size, size * thread // n_threads, size * (thread + 1) // n_threads)
