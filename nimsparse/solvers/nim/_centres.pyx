"""The points at which rows were last visited. A batch shares one, so a row keeps only its number."""

import numpy as np

from libc.stdint cimport int32_t, int64_t


cdef int require_within(const int64_t[:, ::1] ranges, int64_t n_rows) except -1:
    cdef Py_ssize_t k
    for k in range(ranges.shape[0]):
        if not 0 <= ranges[k, 0] <= ranges[k, 1] <= n_rows:
            raise ValueError("a range of rows lies outside the block")
    return 0


cdef class Centres:
    """Number 0 stands for no visit yet. A point's place is used again once no row has its number."""

    cdef readonly object points
    cdef int64_t[::1] users
    cdef object newest
    cdef int32_t number

    def __init__(self, int64_t size):
        self.points, self.users = np.zeros((2, size)), np.zeros(2, np.int64)

    def split(self, const int32_t[::1] numbers, const int64_t[:, ::1] ranges):
        """The same rows in the same order, as ranges that each have one centre."""
        cdef int64_t i, k, start
        cdef list parts = []
        require_within(ranges, numbers.shape[0])
        for k in range(ranges.shape[0]):
            start = ranges[k, 0]
            for i in range(start + 1, ranges[k, 1] + 1):
                if i == ranges[k, 1] or numbers[i] != numbers[start]:
                    if not 0 <= numbers[start] < self.users.shape[0]:
                        raise ValueError("a row has no such centre")
                    parts.append((start, i))
                    start = i
        return np.array(parts, np.int64).reshape(-1, 2)

    cdef int add(self, w) except -1:
        self.newest, self.number = w, 1
        while self.number < self.users.shape[0] and self.users[self.number]:
            self.number += 1
        if self.number == self.users.shape[0]:
            more = (0, (self.number + 1) // 2)
            self.points, self.users = np.pad(self.points, (more, (0, 0))), np.pad(self.users, more)
        self.points[self.number] = w
        return 0

    def move(self, int32_t[::1] numbers, const int64_t[:, ::1] ranges, w):
        """Centre these ranges from `split` on `w`, an array that never changes."""
        cdef int64_t k, start, stop
        require_within(ranges, numbers.shape[0])
        if w is not self.newest:
            self.add(w)
        for k in range(ranges.shape[0]):
            start, stop = ranges[k, 0], ranges[k, 1]
            self.users[numbers[start]] -= stop - start
            self.users[self.number] += stop - start
            numbers[start:stop] = self.number
