"""Subtract a constant from some columns of sparse rows."""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.data.csr cimport index_t
from nimsparse.data.line cimport Line, address, index_at, sparse_row, take_entries, value_at


def subtract(X, const int64_t[::1] columns, const double[::1] levels, index_t[::1] indptr, index_t[::1] indices,
             double[::1] values):
    """Write X less `levels` in its sorted `columns` as CSR arrays, without the zeros. Returns the entries written."""
    cdef Line entries, row
    cdef const char* starts = address(X.indptr)
    cdef int64_t i, k, column, place, count = 0, n_rows = X.shape[0]
    cdef int64_t[::1] pending = np.append(columns, X.shape[1])
    cdef double[::1] by_column = np.zeros(X.shape[1])
    cdef double value
    if (indptr.shape[0] != n_rows + 1 or levels.shape[0] != columns.shape[0]
            or min(indices.shape[0], values.shape[0]) <= X.indptr[n_rows] + n_rows * columns.shape[0]):
        raise ValueError("the arrays have no room for the shifted rows")
    np.asarray(by_column)[columns] = levels
    take_entries(&entries, X, False)
    with nogil:
        for i in range(n_rows):
            row, indptr[i], place = sparse_row(&entries, starts, i), count, 0
            for k in range(row.count + 1):
                column = index_at(&row, row.index_bytes, k) if k < row.count else by_column.shape[0]
                while pending[place] < column:
                    indices[count], values[count] = pending[place], -levels[place]
                    count, place = count + 1, place + 1
                if k < row.count:
                    value = value_at(&row, row.value_bytes, k) - by_column[column]
                    indices[count], values[count] = column, value
                    count, place = count + (value != 0), place + (pending[place] == column)
        indptr[n_rows] = count
    return count
