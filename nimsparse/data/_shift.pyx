"""Subtract a constant from some columns of sparse rows."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t

from nimsparse.data.csr cimport index_t
from nimsparse.data.line cimport Line, address, index_at, sparse_row, take_entries, value_at


def subtract(X, const double[::1] levels, index_t[::1] indptr, index_t[::1] indices, double[::1] values):
    """Write X less each column's level as CSR arrays, without the zeros. Returns the entries written."""
    cdef Line entries, row
    cdef const char* starts = address(X.indptr)
    cdef int64_t i, k, column, count = 0, n_rows = X.shape[0], width = X.shape[1]
    cdef int64_t[::1] shifted = np.append(np.flatnonzero(levels), width)
    cdef const int64_t* pending
    cdef double value
    if (indptr.shape[0] != n_rows + 1 or levels.shape[0] != width
            or min(indices.shape[0], values.shape[0]) <= X.indptr[n_rows] + n_rows * (shifted.shape[0] - 1)):
        raise ValueError("the arrays have no room for the shifted rows")
    take_entries(&entries, X, False)
    with nogil:
        for i in range(n_rows):
            row, indptr[i], pending = sparse_row(&entries, starts, i), count, &shifted[0]
            for k in range(row.count + 1):
                column = index_at(&row, row.index_bytes, k) if k < row.count else width
                while pending[0] < column:
                    indices[count], values[count] = pending[0], -levels[pending[0]]
                    count, pending = count + 1, pending + 1
                if k < row.count:
                    value = value_at(&row, row.value_bytes, k) - levels[column]
                    indices[count], values[count] = column, value
                    count, pending = count + (value != 0), pending + (pending[0] == column)
        indptr[n_rows] = count
    return count


def columns_below(X, const double[::1] limits, const double[::1] row_weights):
    """The columns in which some row of positive weight has a non-zero value that is smaller than the column's limit."""
    cdef Line entries, row
    cdef const char* starts = address(X.indptr)
    cdef int64_t i, k, column
    cdef double size
    cdef unsigned char[::1] found = np.zeros(X.shape[1], np.uint8)
    if (row_weights.shape[0], limits.shape[0]) != X.shape:
        raise ValueError("the limits or the weights do not suit the rows")
    take_entries(&entries, X, False)
    with nogil:
        for i in range(row_weights.shape[0]):
            row = sparse_row(&entries, starts, i)
            for k in range(row.count if row_weights[i] > 0 else 0):
                column, size = index_at(&row, row.index_bytes, k), fabs(value_at(&row, row.value_bytes, k))
                if size < limits[column] and size > 0:
                    found[column] = True
    return found.base.view(bool)
