"""Passes that take one row at a time: the first-order methods' inner loop, and the sums behind their steps."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from nimsparse.native._pool cimport Job
from nimsparse.objective.losses._loss cimport LossKernel
from nimsparse.solvers.first_order._weights cimport LaggedWeights, Row, prefetch

cdef enum:
    AHEAD = 4  # visits between asking for a row's entries and using them; twice that for its header
    CACHE_LINE = 64
    PREFETCHED_ENTRIES = 64  # by then the hardware has seen that the row is read in order
    POLL_ENTRIES = 65536  # between two looks for Ctrl-C


cdef const char* address(array) except? NULL:
    return <const char*><size_t>array.ctypes.data


cdef class RowReader(Job):
    """Shows the rows of any block as int32 columns and float64 values, less the levels of centred columns.

    So the kernels are compiled once. Only a row of another type, or with centred columns, is copied.
    """

    cdef object block, arrays
    cdef const char* indptr
    cdef const char* indices
    cdef const char* data
    cdef int pointer_size, index_size, value_size
    cdef int64_t n_rows, n_columns, row_stride, column_stride, unpolled
    cdef bint dense, ones
    cdef const int64_t[::1] centred
    cdef const double[::1] levels
    cdef int32_t[:, ::1] columns
    cdef double[:, ::1] values

    def __init__(self, block, centred, levels, bint ones=False):
        """`centred` lists columns in order, with a level each. `ones` says that all stored values are 1."""
        X = block.X
        self.block, self.centred, self.levels, self.dense = block, centred, levels, block.is_dense
        self.n_rows, self.n_columns = X.shape
        self.ones, self.value_size = ones, X.dtype.itemsize
        self.columns = columns = np.empty((2, self.n_columns), np.int32)
        self.values = values = np.empty((2, self.n_columns))
        if ones:
            values[0] = 1
        if self.dense:
            columns[0] = np.arange(self.n_columns)
            self.data = address(X)
            self.row_stride, self.column_stride = X.strides
        else:
            self.arrays = [np.ascontiguousarray(array) for array in (X.indptr, X.indices, X.data)]
            self.indptr, self.indices = address(self.arrays[0]), address(self.arrays[1])
            self.data, self.column_stride = address(self.arrays[2]), self.value_size
            self.pointer_size, self.index_size = X.indptr.itemsize, X.indices.itemsize

    cdef inline int64_t first_entry(self, int64_t i) noexcept nogil:
        if self.pointer_size == 4:
            return (<const int32_t*>self.indptr)[i]
        return (<const int64_t*>self.indptr)[i]

    cdef inline void prefetch_entries(self, int64_t i) noexcept nogil:
        cdef int64_t first, length, k
        if self.dense:
            prefetch(self.data + i * self.row_stride)
            return
        first = self.first_entry(i)
        length = min(self.first_entry(i + 1) - first, <int64_t>PREFETCHED_ENTRIES)
        for k in range(length * self.index_size // CACHE_LINE + 2):
            prefetch(self.indices + first * self.index_size + k * CACHE_LINE)
        if not self.ones:
            for k in range(length * self.value_size // CACHE_LINE + 2):
                prefetch(self.data + first * self.value_size + k * CACHE_LINE)

    cdef bint read(self, int64_t i, Row* row) noexcept nogil:
        """False if the user has interrupted."""
        cdef int64_t first, k
        cdef const char* source
        cdef int32_t* columns = &self.columns[0, 0]
        cdef double* values = &self.values[0, 0]
        row.columns, row.values = columns, values
        if self.dense:
            row.length, source = self.n_columns, self.data + i * self.row_stride
        else:
            first = self.first_entry(i)
            row.length, source = self.first_entry(i + 1) - first, self.data + first * self.value_size
            if self.index_size == 4:
                row.columns = <const int32_t*>self.indices + first
            else:
                for k in range(row.length):
                    columns[k] = <int32_t>(<const int64_t*>self.indices)[first + k]
        if self.ones:
            pass
        elif self.value_size == 4:
            for k in range(row.length):
                values[k] = (<const float*>(source + k * self.column_stride))[0]
        elif self.column_stride == 8:
            row.values = <const double*>source
        else:
            for k in range(row.length):
                values[k] = (<const double*>(source + k * self.column_stride))[0]
        if self.centred.shape[0]:
            self.centre(row)
        self.unpolled += row.length + 1
        if self.unpolled < POLL_ENTRIES:
            return True
        self.unpolled = 0
        return not self.should_stop(0)

    cdef void centre(self, Row* row) noexcept nogil:
        """Merge the row with the centred columns. Those are over half full, so rows stay sparse."""
        cdef int32_t* columns = &self.columns[1, 0]
        cdef double* values = &self.values[1, 0]
        cdef int64_t k = 0, c = 0, length = 0, column, own, shifted
        while k < row.length or c < self.centred.shape[0]:
            own = row.columns[k] if k < row.length else self.n_columns
            shifted = self.centred[c] if c < self.centred.shape[0] else self.n_columns
            column = min(own, shifted)
            columns[length], values[length] = <int32_t>column, 0
            if own == column:
                values[length] = row.values[k]
                k += 1
            if shifted == column:
                values[length] -= self.levels[c]
                c += 1
            length += 1
        row.length, row.columns, row.values = length, columns, values


cdef class ColumnSums(RowReader):
    cdef const double[::1] weights
    cdef double[:, ::1] sums

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef Row row
        cdef int64_t i, k
        cdef double weight, value
        cdef double* sums
        for i in range(self.n_rows):
            if not self.read(i, &row):
                return
            weight = self.weights[i] if self.weights is not None else 1
            for k in range(row.length if weight else 0):
                sums, value = &self.sums[row.columns[k], 0], row.values[k]
                sums[0] += weight if value else 0
                sums[1] += weight * value
                sums[2] += weight * value * value

    def compute(self):
        """Each column's weighted count of non-zeros, sum, and sum of squares."""
        self.weights = self.block.sample_weight
        self.sums = sums = np.zeros((self.n_columns, 3))
        self.run(1)
        return sums.T


cdef class RowNorms(RowReader):
    cdef const double[::1] metric
    cdef double[::1] norms

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef Row row
        cdef int64_t i, k
        cdef double total
        for i in range(self.n_rows):
            if not self.read(i, &row):
                return
            total = 0
            for k in range(row.length):
                total += self.metric[row.columns[k]] * row.values[k] * row.values[k]
            self.norms[i] = total

    def compute(self, metric):
        """Each row's sum of metric_j x_j^2."""
        self.metric = metric
        self.norms = norms = np.empty(self.n_rows)
        self.run(1)
        return norms


cdef class Sweep(RowReader):
    """Visit rows and step. The methods differ in what a row's slope is compared with, and in the kick.

    With change = share * (slope - reference), the reference is the row's entry in `slopes`, which is then
    replaced while the change goes into the gradient; or the slope at `snapshot`; or 0 with neither.
    """

    cdef LaggedWeights weights
    cdef LossKernel loss
    cdef const double[::1] y, row_weights, offset, snapshot, repeats
    cdef double[::1] slopes
    cdef const int64_t[::1] order
    cdef double unit_weight, visits
    cdef int64_t batch_size, in_batch

    def visit(
        self, LaggedWeights weights, LossKernel loss, orders, *, double total_weight, double visits,
        repeats=None, slopes=None, snapshot=None, int64_t batch_size=1,
    ):
        """Take the rows of each array in `orders`; row i has `repeats[i]` of every `visits` visits.

        The kick makes the step's direction unbiased. `visits` = 0 leaves it out, as SAG does, and only then
        may several rows share a step.
        """
        self.weights, self.loss, self.unit_weight, self.visits = weights, loss, 1 / total_weight, visits
        self.y, self.row_weights, self.offset = self.block.y, self.block.sample_weight, self.block.offset
        self.repeats, self.slopes, self.snapshot = repeats, slopes, snapshot
        self.batch_size, self.in_batch = batch_size, 0
        for self.order in orders:
            self.run(1)
        if self.in_batch:
            weights.tick()

    cdef inline void prefetch_header(self, int64_t i) noexcept nogil:
        prefetch(&self.y[i])
        if not self.dense:
            prefetch(self.indptr + i * self.pointer_size)
        if self.slopes is not None:
            prefetch(&self.slopes[i])
        if self.repeats is not None:
            prefetch(&self.repeats[i])
        if self.row_weights is not None:
            prefetch(&self.row_weights[i])

    cdef inline double snapshot_margin(self, const Row* row) noexcept nogil:
        cdef int64_t k
        cdef const double* snapshot = &self.snapshot[0]
        cdef double total = snapshot[self.n_columns] if self.weights.size > self.n_columns else 0
        for k in range(row.length):
            total += row.values[k] * snapshot[row.columns[k]]
        return total

    cdef inline void take(self, int64_t i, const Row* row, double share) noexcept nogil:
        cdef double offset = self.offset[i] if self.offset is not None else 0
        cdef double boost = self.visits / self.repeats[i] if self.repeats is not None else self.visits
        cdef double reference = 0, slope, change
        if self.snapshot is not None:
            reference = self.loss.slope(self.y[i], self.snapshot_margin(row) + offset)
        slope = self.loss.slope(self.y[i], self.weights.margin(row) + offset)
        if self.slopes is None:
            self.weights.push(row, boost * share * (slope - reference), 0)
        else:
            change, self.slopes[i] = share * (slope - self.slopes[i]), slope
            # The step will use the changed gradient, which holds one part of the boost already.
            self.weights.push(row, (boost - 1) * change if self.visits else 0, change)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef Row row
        cdef int64_t t, i, count = self.order.shape[0]
        cdef double share
        for t in range(count):
            if t + 2 * AHEAD < count:
                self.prefetch_header(self.order[t + 2 * AHEAD])
                self.prefetch_entries(self.order[t + AHEAD])
            i = self.order[t]
            if not self.read(i, &row):
                return
            share = self.unit_weight * self.row_weights[i] if self.row_weights is not None else self.unit_weight
            if share:
                self.take(i, &row, share)
            self.in_batch += 1
            if self.in_batch == self.batch_size:
                self.weights.tick()
                self.in_batch = 0
