# nimsparse: vectorised
"""Cholesky factors for a preconditioner, whose time goes to reading them. Packed in float32, they take a quarter."""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.native._pool cimport Job, threads_for


cdef extern from "packed_factor.h" nogil:
    enum: LANES
    void pack_factor(const double* factor, const double* scales, int64_t size, int64_t order, float* out)
    void solve_packed(const float* factor, int64_t order, double* x)


cdef class PackedFactors(Job):
    """Each is that of a matrix scaled to a unit diagonal, so that float32 has the range for it."""

    cdef float[:, ::1] factors
    cdef double[:, ::1] scales, scaled, sides
    cdef int64_t size, order

    def __init__(self, int64_t count, int64_t size):
        self.size, self.order = size, (size + <int64_t>LANES - 1) // <int64_t>LANES * <int64_t>LANES
        self.factors = np.zeros((count, self.order * (self.order + <int64_t>LANES) // 2), np.float32)
        self.scales, self.scaled = np.zeros((count, size)), np.zeros((count, self.order))

    def set(self, int64_t k, const double[:, ::1] factor, diagonal):
        """Take the k-th from `_cholesky`'s factor of a matrix with this diagonal."""
        if not (0 <= k < self.factors.shape[0] and factor.shape[0] == factor.shape[1] == len(diagonal) == self.size):
            raise ValueError("the factor does not suit its place")
        self.scales.base[k] = 1 / np.sqrt(diagonal)
        with nogil:
            pack_factor(&factor[0, 0], &self.scales[k, 0], self.size, self.order, &self.factors[k, 0])

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t j, k, count = self.factors.shape[0]
        for k in range(count * thread // self.n_threads, count * (thread + 1) // self.n_threads):
            for j in range(self.order):
                self.scaled[k, j] = self.scales[k, j] * self.sides[k, j] if j < self.size else 0.0
            solve_packed(&self.factors[k, 0], self.order, &self.scaled[k, 0])
            for j in range(self.size):
                self.sides[k, j] = self.scales[k, j] * self.scaled[k, j]

    def solve(self, sides):
        """Overwrite each row with its solution under its own factor."""
        if sides.shape != (self.factors.shape[0], self.size):
            raise ValueError("the factors do not suit the right sides")
        self.sides = sides
        self.run(min(threads_for(self.factors.size / 4), len(sides)))
