"""Copy some columns out of a dense matrix."""

from cython cimport floating
from libc.stdint cimport int64_t

from nimsparse.data.line cimport address
from nimsparse.native._pool cimport Job, threads_for


cdef enum:
    BAND = 16  # rows read side by side, so that each column gains whole cache lines


cdef class ColumnCopy(Job):
    cdef const void* values
    cdef int64_t row_stride, column_stride, band
    cdef bint single
    cdef const int64_t[::1] columns
    cdef double[:, ::1] out

    cdef void copy_rows(self, const floating* x, int64_t start, int64_t stop) noexcept nogil:
        cdef int64_t i, k, row_stride = self.row_stride
        cdef const floating* column
        cdef double* copy
        for k in range(self.columns.shape[0]):
            column, copy = x + self.columns[k] * self.column_stride, &self.out[k, 0]
            for i in range(start, stop):
                copy[i] = column[i * row_stride]

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t n_rows = self.out.shape[1]
        cdef int64_t start = n_rows * thread // self.n_threads, stop = n_rows * (thread + 1) // self.n_threads
        while start < stop and not self.should_stop(thread):
            if self.single:
                self.copy_rows(<const float*>self.values, start, min(start + self.band, stop))
            else:
                self.copy_rows(<const double*>self.values, start, min(start + self.band, stop))
            start += self.band


def copy_columns(X, const int64_t[::1] columns, double[:, ::1] out):
    """Write X[:, columns].T to `out`."""
    cdef ColumnCopy job = ColumnCopy()
    cdef int64_t k, n_columns = X.shape[1]
    if out.shape[0] != columns.shape[0] or out.shape[1] != X.shape[0]:
        raise ValueError("the columns do not fit")
    for k in range(columns.shape[0]):
        if not 0 <= columns[k] < n_columns:
            raise ValueError("the matrix has no such column")
    job.values, job.single, job.columns, job.out = address(X), X.itemsize == 4, columns, out
    job.row_stride, job.column_stride = [stride // X.itemsize for stride in X.strides]
    job.band = X.shape[0] if job.row_stride == 1 else BAND
    job.run(threads_for(2.0 * out.shape[0] * out.shape[1]))
