"""Looks at a few rows, for decisions that NumPy would take longer over than a small fit takes."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t

from nimsparse.data.line cimport Line, address, index_at, line_squared_norm, sparse_row, take_entries, value_at


def shared_entries(X, list rows):
    """The columns of the first of these CSR rows, and each row's values in them."""
    cdef Line entries, first, row
    cdef const char* indptr = address(X.indptr)
    cdef int64_t r, k, place, column
    cdef double[:, ::1] found
    take_entries(&entries, X, False)
    first = sparse_row(&entries, indptr, rows[0])
    found = values = np.zeros((len(rows), first.count))
    for r in range(len(rows)):
        row, place = sparse_row(&entries, indptr, rows[r]), 0
        for k in range(row.count):
            column = index_at(&row, row.index_bytes, k)
            while place < first.count and index_at(&first, first.index_bytes, place) < column:
                place += 1
            if place < first.count and index_at(&first, first.index_bytes, place) == column:
                found[r, place] = value_at(&row, row.value_bytes, k)
    place = X.indptr[rows[0]]
    return X.indices[place : place + first.count], values


def far_off(const double[:, ::1] values, double fraction, double unseen_spread):
    """The columns whose spread is below this fraction of their first value."""
    cdef int64_t r, j
    cdef double least, most
    found = []
    for j in range(values.shape[1]):
        least = most = values[0, j]
        for r in range(1, values.shape[0]):
            least, most = min(least, values[r, j]), max(most, values[r, j])
        if (most - least or unseen_spread) < fraction * fabs(values[0, j]):
            found.append(j)
    return found


def mean_squared_norm(X, int64_t stride):
    """Over every `stride`-th row of a CSR matrix."""
    cdef Line entries, row
    cdef const char* indptr = address(X.indptr)
    cdef int64_t k, count = 1 + (X.shape[0] - 1) // stride
    cdef double total = 0
    take_entries(&entries, X, False)
    for k in range(count):
        row = sparse_row(&entries, indptr, k * stride)
        total += line_squared_norm(&row)
    return total / count
