"""Cholesky factors R'R, with R upper triangular and row-major (LAPACK's column-major lower triangle)."""

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

# One LAPACK call of this order takes a fraction of a second. Larger ones go by panels, to hear Ctrl-C.
cdef int UNINTERRUPTED_ORDER = 2500
cdef int PANEL = 128


cdef int factorise_in_place(double* matrix, int order, int stride) except -1 nogil:
    """1 on success, 0 if the matrix is not positive definite."""
    cdef int info = 0, panel = PANEL
    cdef double one = 1, minus_one = -1
    cdef double* rest
    while order > UNINTERRUPTED_ORDER:
        dpotrf("L", &panel, matrix, &stride, &info)
        if info != 0:
            return 0
        order -= panel
        rest = matrix + <Py_ssize_t>panel * (stride + 1)
        dtrsm("R", "L", "T", "N", &order, &panel, &one, matrix, &stride, matrix + panel, &stride)
        dsyrk("L", "N", &order, &panel, &minus_one, matrix + panel, &stride, &one, rest, &stride)
        matrix = rest
        with gil:
            PyErr_CheckSignals()
    if order > 0:
        dpotrf("L", &order, matrix, &stride, &info)
    return info == 0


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
