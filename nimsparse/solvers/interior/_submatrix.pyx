"""Scaled parts of symmetric matrices, for rising lists of rows. Only upper triangles are read and written."""

import numpy as np

from libc.stdint cimport int64_t


cdef int require_within(const int64_t[::1] rows, const double[::1] scales, Py_ssize_t order) except -1:
    if scales.shape[0] != rows.shape[0] or (rows.shape[0] and not 0 <= rows[0] <= rows[rows.shape[0] - 1] < order):
        raise ValueError("the rows do not suit the matrix")
    return 0


def gather(const double[:, ::1] matrix, const int64_t[::1] rows, const double[::1] scales):
    """diag(scales) matrix[rows, rows] diag(scales)"""
    cdef Py_ssize_t i, j, count = rows.shape[0]
    cdef double[:, ::1] part = np.empty((count, count))
    require_within(rows, scales, matrix.shape[0])
    with nogil:
        for i in range(count):
            for j in range(i, count):
                part[i, j] = scales[i] * scales[j] * matrix[rows[i], rows[j]]
    return part.base


def scatter(double[:, ::1] matrix, const int64_t[::1] rows, const double[::1] scales, const double[:, ::1] part):
    """matrix[rows, rows] += diag(scales) part diag(scales)"""
    cdef Py_ssize_t i, j, count = rows.shape[0]
    require_within(rows, scales, matrix.shape[0])
    with nogil:
        for i in range(count):
            for j in range(i, count):
                matrix[rows[i], rows[j]] += scales[i] * scales[j] * part[i, j]
