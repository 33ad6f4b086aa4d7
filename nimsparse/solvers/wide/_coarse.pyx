# nimsparse: vectorised
"""Upper bounds on |X' r| from a copy of dense X in 16 bits, which is read in a quarter of the time."""

import numpy as np

from cython cimport floating
from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t, uint32_t

from nimsparse.data.line cimport address
from nimsparse.native._pool cimport Job, threads_for


cdef extern from * nogil:
    """
    #include <string.h>
    static inline float as_float(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }
    static inline uint32_t top_half(float x) { uint32_t b; memcpy(&b, &x, 4); return (b + 0x8000u) & 0xffff0000u; }
    """
    void __builtin_prefetch(const void* address, int write, int locality)
    float as_float(uint32_t bits)
    uint32_t top_half(float x)

cdef enum:
    HALF = 64  # a panel has twice this many columns, and a word holds one from each half
    WIDTH = 2 * HALF
    ROWS_AHEAD = 4  # each row of a panel lies on another page, where the processor does not look ahead


cdef void pack(const floating* x, int64_t n_rows, int64_t count, int64_t row_stride, int64_t column_stride,
               uint32_t* words, double* errors) noexcept nogil:
    cdef double values[WIDTH]
    cdef double misses[WIDTH]
    cdef double squares[WIDTH]
    cdef uint32_t halves[WIDTH]
    cdef int64_t i, j
    cdef double miss
    for j in range(WIDTH):
        values[j] = misses[j] = squares[j] = 0
    for i in range(n_rows):
        if column_stride == 1:
            for j in range(0, count if i + ROWS_AHEAD < n_rows else 0, 8):
                __builtin_prefetch(x + (i + <int64_t>ROWS_AHEAD) * row_stride + j, 0, 2)
            for j in range(count):
                values[j] = x[i * row_stride + j]
        else:
            for j in range(count):
                values[j] = x[i * row_stride + j * column_stride]
        for j in range(WIDTH):
            halves[j] = top_half(<float>values[j])
            miss = values[j] - as_float(halves[j])
            misses[j], squares[j] = misses[j] + miss * miss, squares[j] + values[j] * values[j]
        for j in range(HALF):
            words[i * HALF + j] = halves[j] | halves[HALF + j] >> 16
    # The copy's own error, twice the worst rounding of a float32 sum, and whatever underflows.
    for j in range(count):
        errors[j] = 1.001 * sqrt(misses[j]) + (n_rows + 2) * (2.0 ** -23 * sqrt(squares[j]) + 1e-37)


cdef class CoarseColumns(Job):
    cdef const char* values
    cdef int64_t n_rows, n_columns, row_stride, column_stride
    cdef bint single, packing
    cdef uint32_t[:, ::1] panels
    cdef double[::1] errors, out
    cdef const float[::1] factors
    cdef double length
    cdef readonly double largest_error
    """No bound exceeds the truth by more than twice this times the 2-norm of r. It is NaN if X is not finite."""

    def __init__(self, X):
        self.values, self.single, (self.n_rows, self.n_columns) = address(X), X.itemsize == 4, X.shape
        self.row_stride, self.column_stride = [stride // X.itemsize for stride in X.strides]
        self.panels = np.empty((-(-X.shape[1] // WIDTH), self.n_rows * HALF), np.uint32)
        self.errors = errors = np.empty(self.n_columns)
        self.packing = True
        self.run(threads_for(X.size / 2))
        self.packing, self.largest_error = False, errors.max()

    cdef void bound(self, const uint32_t* words, int64_t first, int64_t count) noexcept nogil:
        cdef float high[HALF]
        cdef float low[HALF]
        cdef float factor
        cdef int64_t i, j
        for j in range(HALF):
            high[j] = low[j] = 0
        for i in range(self.n_rows):
            factor = self.factors[i]
            for j in range(HALF):
                high[j] += factor * as_float(words[i * HALF + j] & 0xffff0000u)
                low[j] += factor * as_float(words[i * HALF + j] << 16)
        for j in range(count):
            self.out[first + j] = self.length * (fabs(high[j] if j < HALF else low[j - HALF]) + self.errors[first + j])

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t panel, first, count, n_panels = self.panels.shape[0]
        for panel in range(n_panels * thread // self.n_threads, n_panels * (thread + 1) // self.n_threads):
            first, count = panel * WIDTH, min(<int64_t>WIDTH, self.n_columns - panel * WIDTH)
            if self.should_stop(thread):
                return
            if not self.packing:
                self.bound(&self.panels[panel, 0], first, count)
            elif self.single:
                pack(<const float*>self.values + first * self.column_stride, self.n_rows, count, self.row_stride,
                     self.column_stride, &self.panels[panel, 0], &self.errors[first])
            else:
                pack(<const double*>self.values + first * self.column_stride, self.n_rows, count, self.row_stride,
                     self.column_stride, &self.panels[panel, 0], &self.errors[first])

    def bounds(self, const double[::1] factors, double length, double[::1] out):
        """Write the bounds for r = `factors`, whose 2-norm is `length`, at the start of `out`."""
        cdef float[::1] scaled = np.empty(self.n_rows, np.float32)
        cdef int64_t i
        if factors.shape[0] != self.n_rows or out.shape[0] < self.n_columns or not length > 0:
            raise ValueError("the factors or the bounds do not suit the columns")
        for i in range(self.n_rows):
            scaled[i] = factors[i] / length
        self.factors, self.out, self.length = scaled, out, length
        self.run(threads_for(self.n_rows * self.n_columns / 16))
