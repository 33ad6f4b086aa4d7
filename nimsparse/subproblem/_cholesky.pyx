"""Cholesky factors R'R, with R upper triangular and row-major (LAPACK's column-major lower triangle)."""

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from nimsparse.native._pool cimport Job, threads_for

# A larger matrix goes by panels, whose updates the threads share, and between which Ctrl-C is heard.
cdef int LARGEST_WHOLE = 384, PANEL = 128


cdef class PanelUpdate(Job):
    """After a panel's corner has been factored. Threads take strips in turn, so their number changes no bit."""

    cdef double* corner
    cdef int rest, stride
    cdef bint solving

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int strip, start, width, below, panel = PANEL
        cdef double one = 1, minus_one = -1
        cdef double* rows
        cdef double* target
        for strip in range((self.rest + panel - 1) // panel):
            # To and fro, since the strips grow shorter.
            if strip % (2 * self.n_threads) not in (thread, 2 * self.n_threads - 1 - thread):
                continue
            start = strip * panel
            width, rows = min(panel, self.rest - start), self.corner + panel + start
            below, target = self.rest - start - width, self.corner + <Py_ssize_t>(panel + start) * (self.stride + 1)
            if self.solving:
                dtrsm("R", "L", "T", "N", &width, &panel, &one, self.corner, &self.stride, rows, &self.stride)
                continue
            dsyrk("L", "N", &width, &panel, &minus_one, rows, &self.stride, &one, target, &self.stride)
            if below:
                dgemm("N", "T", &below, &width, &panel, &minus_one, rows + width, &self.stride, rows, &self.stride,
                      &one, target + width, &self.stride)


cdef int update_after_panel(double* corner, int rest, int stride) except -1:
    cdef PanelUpdate job = PanelUpdate()
    job.corner, job.rest, job.stride = corner, rest, stride
    for job.solving in (True, False):
        job.run(min(threads_for(<double>rest * rest), rest // PANEL))
    return PyErr_CheckSignals()


cdef int factorise_in_place(double* matrix, int order, int stride) except -1 nogil:
    """1 on success, 0 if the matrix is not positive definite."""
    cdef int info = 0, panel = PANEL
    while order > LARGEST_WHOLE:
        dpotrf("L", &panel, matrix, &stride, &info)
        if info != 0:
            return 0
        order -= panel
        with gil:
            update_after_panel(matrix, order, stride)
        matrix += <Py_ssize_t>panel * (stride + 1)
    if order > 0:
        dpotrf("L", &order, matrix, &stride, &info)
    return info == 0


cdef int extend_in_place(double* matrix, int order, int count, int stride) except -1 nogil:
    """The same for `count` more rows and columns, beside a factor of this order."""
    cdef double one = 1, minus_one = -1
    cdef double* corner = matrix + <Py_ssize_t>order * (stride + 1)
    if order > 0:
        dtrsm("R", "L", "T", "N", &count, &order, &one, matrix, &stride, matrix + order, &stride)
        dsyrk("L", "N", &count, &order, &minus_one, matrix + order, &stride, &one, corner, &stride)
    return factorise_in_place(corner, count, stride)


cdef void solve_transposed(const double* factor, int order, int stride, double* x) noexcept nogil:
    cdef int step = 1
    if order > 0:
        dtrsv("L", "N", "N", &order, <double*>factor, &stride, x, &step)


cdef void solve_upper(const double* factor, int order, int stride, double* x) noexcept nogil:
    cdef int step = 1
    if order > 0:
        dtrsv("L", "T", "N", &order, <double*>factor, &stride, x, &step)


def factorise(const double[:, ::1] matrix, const double[::1] diagonal, double[:, ::1] factor):
    """Write the factor of matrix + diag(diagonal); False if that is not positive definite."""
    cdef int j, order = matrix.shape[0], success
    with nogil:
        for j in range(order):
            memcpy(&factor[j, j], &matrix[j, j], (order - j) * sizeof(double))
            factor[j, j] += diagonal[j]
        success = factorise_in_place(&factor[0, 0], order, order)
    return success == 1


def solve(const double[:, ::1] factor, double[::1] x):
    """Overwrite x with (R'R)^-1 x."""
    with nogil:
        solve_transposed(&factor[0, 0], x.shape[0], x.shape[0], &x[0])
        solve_upper(&factor[0, 0], x.shape[0], x.shape[0], &x[0])
