# nimsparse: vectorised
"""Products with tiles of rows, for CSR and dense matrices as they lie in memory."""

import numpy as np

from cython cimport floating
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from nimsparse.data._rows cimport TILE, Outer, RowView, Tile
from nimsparse.data.csr cimport Ones, index_t, value_t
from nimsparse.data.line cimport address
from nimsparse.native.vector cimport simd_axpy, simd_dot


cdef extern from "dense.h" nogil:
    void dense_product(const double* x, int64_t stride, int64_t n, int64_t d, const double* w, double* out)
    void dense_scatter(const double* x, int64_t stride, int64_t n, int64_t d, const double* factors, double* out)

cdef extern from "syrk.h" nogil:
    enum: PANEL_BYTES, MOST_ROWS
    double* doubles_entry(double* row, int64_t capacity, int64_t column)
    float* floats_entry(float* row, int64_t capacity, int64_t column)
    void doubles_clear(double* row, int64_t capacity, int64_t d)
    void floats_clear(float* row, int64_t capacity, int64_t d)
    void doubles_pack(double* row, int64_t capacity, int64_t d, const double* x, double factor)
    void floats_pack(float* row, int64_t capacity, int64_t d, const double* x, double factor)
    void doubles_syrk(double* x, int64_t capacity, int64_t n, int64_t d, double sign, double* out, int64_t stride,
                      void* marks)
    void floats_syrk(float* x, int64_t capacity, int64_t n, int64_t d, float sign, float* out, int64_t stride,
                     void* marks)
    void doubles_drain(double* sums, int64_t stride, int64_t d, double* matrix, int64_t size)
    void floats_drain(float* sums, int64_t stride, int64_t d, double* matrix, int64_t size)

cdef extern from "grid.h" nogil:
    ctypedef struct GridSum:
        double* spread
    bint grid_wants(const GridSum* sum, double factor)
    bint grid_add(GridSum* sum, const double* x, double factor, double* matrix, int64_t size)
    void grid_drain(GridSum* sum, double* matrix, int64_t size)

cdef extern from * nogil:
    void __builtin_prefetch(const void* address, int write, int locality)

cdef enum:
    ENTRIES_AHEAD = 512
    COLUMNS_AHEAD = 8
    LONG_ROW = 40

# A tile is read several times, so its entries must stay in the second cache.
cdef int64_t TILE_ENTRIES = 32768

# With a factor on fewer than one row in this many, skipping the rest beats keeping the sums in registers.
cdef int FEW_ROWS = 6

cdef enum Operation:
    PRODUCT
    SCATTER
    SCATTER_ABSOLUTE
    SCATTER_SQUARED
    NORMS
    OUTER


cdef void multiply_packed(Outer* outer, int side) noexcept nogil:
    cdef int n = outer.filled[side], sign = -1 if side else 1
    if n == 0:
        return
    if outer.single:
        floats_syrk(<float*>outer.packed[side], outer.capacity, n, outer.n_columns, sign, <float*>outer.side,
                    outer.stride, outer.marks)
    else:
        doubles_syrk(<double*>outer.packed[side], outer.capacity, n, outer.n_columns, sign, <double*>outer.side,
                     outer.stride, outer.marks)
    outer.side_used, outer.filled[side] = True, 0


cdef inline char* next_packed_row(Outer* outer, double factor) noexcept nogil:
    cdef int side = factor < 0
    if outer.filled[side] == min(outer.capacity, <int>MOST_ROWS):
        multiply_packed(outer, side)
    outer.filled[side] += 1
    return outer.packed[side] + (outer.filled[side] - 1) * <int64_t>PANEL_BYTES


cdef inline int select_rows(int count, const double* factors, int* chosen, double* roots) noexcept nogil:
    """List the rows with a factor, without a branch: which rows have one cannot be predicted."""
    cdef int i, n_chosen = 0
    for i in range(count):
        roots[i] = sqrt(fabs(factors[i]))
    for i in range(count):
        chosen[n_chosen] = i
        n_chosen += factors[i] != 0
    return n_chosen


cdef class PackingView(RowView):
    cdef object arrays

    cdef void set_shape(self, int64_t n_rows, int64_t n_columns, int64_t n_entries):
        self.n_rows, self.n_columns, self.n_entries = n_rows, n_columns, n_entries
        self.sums_on_grid = True
        self.whole = np.array([[0, n_rows]], np.int64)
        self.tile_rows = min(<int64_t>TILE, max(8, TILE_ENTRIES * n_rows // max(n_entries, 1) // 8 * 8))

    cdef void flush_outer(self, Outer* outer) noexcept nogil:
        multiply_packed(outer, 0)
        multiply_packed(outer, 1)
        if outer.side_used and outer.single:
            floats_drain(<float*>outer.side, outer.stride, outer.n_columns, outer.matrix, outer.size)
        elif outer.side_used:
            doubles_drain(<double*>outer.side, outer.stride, outer.n_columns, outer.matrix, outer.size)
        outer.side_used = False
        if outer.grid:
            grid_drain(<GridSum*>outer.grid, outer.matrix, outer.size)


cdef inline double entry(const value_t* values, int64_t k) noexcept nogil:
    if value_t is Ones:
        return 1.0
    else:
        return values[k]


cdef inline void fetch_ahead(const index_t* indices, const value_t* values, int64_t k) noexcept nogil:
    """The processor's own prefetcher stops at each page's end. Short rows are slow enough not to notice."""
    __builtin_prefetch(indices + k + <int64_t>ENTRIES_AHEAD, 0, 2)
    if value_t is not Ones:
        __builtin_prefetch(values + k + <int64_t>ENTRIES_AHEAD, 0, 2)


cdef inline void csr_product(const index_t* indptr, const index_t* indices, const value_t* values, int count,
                             const double* w, double* out, bint fetching) noexcept nogil:
    cdef int64_t i, k, stop
    cdef double even, odd
    for i in range(count):
        k, stop = indptr[i], indptr[i + 1]
        even = odd = 0
        while k + 3 < stop:
            if fetching:
                fetch_ahead(indices, values, k)
            even += entry(values, k) * w[indices[k]] + entry(values, k + 2) * w[indices[k + 2]]
            odd += entry(values, k + 1) * w[indices[k + 1]] + entry(values, k + 3) * w[indices[k + 3]]
            k += 4
        if k + 1 < stop:
            odd += entry(values, k) * w[indices[k]] + entry(values, k + 1) * w[indices[k + 1]]
            k += 2
        if k < stop:
            even += entry(values, k) * w[indices[k]]
        out[i] = even + odd


cdef inline void csr_scatter(const index_t* indptr, const index_t* indices, const value_t* values, int count,
                             const double* factors, double* out, bint fetching) noexcept nogil:
    cdef int64_t i, k, stop, j0, j1, j2, j3
    cdef double factor, sum0, sum1, sum2, sum3
    for i in range(count):
        factor = factors[i]
        if factor == 0:
            continue
        k, stop = indptr[i], indptr[i + 1]
        # A row's columns differ, so four loads can go before the stores; the compiler cannot know that.
        while k + 3 < stop:
            if fetching:
                fetch_ahead(indices, values, k)
            j0, j1, j2, j3 = indices[k], indices[k + 1], indices[k + 2], indices[k + 3]
            sum0, sum1 = out[j0] + factor * entry(values, k), out[j1] + factor * entry(values, k + 1)
            sum2, sum3 = out[j2] + factor * entry(values, k + 2), out[j3] + factor * entry(values, k + 3)
            out[j0], out[j1], out[j2], out[j3] = sum0, sum1, sum2, sum3
            k += 4
        if k + 1 < stop:
            out[indices[k]] += factor * entry(values, k)
            out[indices[k + 1]] += factor * entry(values, k + 1)
            k += 2
        if k < stop:
            out[indices[k]] += factor * entry(values, k)


cdef void csr_sizes(const index_t* indptr, const index_t* indices, const value_t* values, int count,
                    Operation operation, const double* factors, double* out) noexcept nogil:
    cdef int64_t i, k
    cdef double size, total
    for i in range(count):
        if operation == NORMS:
            total = 0
            for k in range(indptr[i], indptr[i + 1]):
                total += entry(values, k) * entry(values, k)
            out[i] = total
        elif factors[i] != 0:
            for k in range(indptr[i], indptr[i + 1]):
                size = fabs(entry(values, k))
                out[indices[k]] += factors[i] * (size * size if operation == SCATTER_SQUARED else size)


cdef inline void sparse_outer(const index_t* indices, const value_t* values, int64_t start, int64_t stop,
                              double factor, double* matrix, int64_t size) noexcept nogil:
    """Two rows of the triangle at a time, which halves the index loads and the loop exits."""
    cdef int64_t a = start, b, column
    cdef double first, second, value
    cdef double* upper
    cdef double* lower
    if (stop - start) & 1:
        matrix[indices[a] * (size + 1)] += factor * entry(values, a) * entry(values, a)
        a += 1
    while a < stop:
        upper, lower = matrix + indices[a] * size, matrix + indices[a + 1] * size
        first, second = factor * entry(values, a), factor * entry(values, a + 1)
        for b in range(start, a + 1):
            column, value = indices[b], entry(values, b)
            upper[column] += first * value
            lower[column] += second * value
        lower[indices[a + 1]] += second * entry(values, a + 1)
        a += 2


cdef inline bint sparse_on_grid(const index_t* indices, const value_t* values, int64_t start, int64_t stop,
                                double factor, Outer* outer) noexcept nogil:
    cdef GridSum* grid = <GridSum*>outer.grid
    cdef int64_t k
    if not grid_wants(grid, factor):
        return False
    memset(grid.spread, 0, outer.n_columns * sizeof(double))
    for k in range(start, stop):
        grid.spread[indices[k]] = entry(values, k)
    return grid_add(grid, grid.spread, factor, outer.matrix, outer.size)


cdef void csr_outer(const index_t* indptr, const index_t* indices, const value_t* values, int count,
                    const double* factors, Outer* outer) noexcept nogil:
    cdef int chosen[TILE]
    cdef double roots[TILE]
    cdef int64_t i, j, k, start, stop, capacity = outer.capacity
    cdef char* row
    for k in range(select_rows(count, factors, chosen, roots)):
        i = chosen[k]
        start, stop = indptr[i], indptr[i + 1]
        if stop - start < outer.pack_from:
            sparse_outer(indices, values, start, stop, factors[i], outer.matrix, outer.size)
            continue
        if sparse_on_grid(indices, values, start, stop, factors[i], outer):
            continue
        row = next_packed_row(outer, factors[i])
        if outer.single:
            floats_clear(<float*>row, capacity, outer.n_columns)
            for j in range(start, stop):
                floats_entry(<float*>row, capacity, indices[j])[0] = roots[i] * entry(values, j)
        else:
            doubles_clear(<double*>row, capacity, outer.n_columns)
            for j in range(start, stop):
                doubles_entry(<double*>row, capacity, indices[j])[0] = roots[i] * entry(values, j)


cdef inline void csr_apply(const index_t* indptr, const index_t* indices, const value_t* values, int count,
                           Operation operation, const double* given, void* out) noexcept nogil:
    # Each call has a constant, so that the compiler makes two loops.
    cdef bint long_rows = indptr[count] - indptr[0] >= count * <int64_t>LONG_ROW
    if operation == PRODUCT and long_rows:
        csr_product(indptr, indices, values, count, given, <double*>out, True)
    elif operation == PRODUCT:
        csr_product(indptr, indices, values, count, given, <double*>out, False)
    elif operation == SCATTER and long_rows:
        csr_scatter(indptr, indices, values, count, given, <double*>out, True)
    elif operation == SCATTER:
        csr_scatter(indptr, indices, values, count, given, <double*>out, False)
    elif operation == OUTER:
        csr_outer(indptr, indices, values, count, given, <Outer*>out)
    else:
        csr_sizes(indptr, indices, values, count, operation, given, <double*>out)


cdef inline void csr_apply_any(const index_t* indptr, const index_t* indices, const void* values, int value_bytes,
                               int count, Operation operation, const double* given, void* out) noexcept nogil:
    if value_bytes == 8:
        csr_apply(indptr, indices, <const double*>values, count, operation, given, out)
    elif value_bytes == 4:
        csr_apply(indptr, indices, <const float*>values, count, operation, given, out)
    else:
        csr_apply(indptr, indices, <const Ones*>values, count, operation, given, out)


cdef class CsrView(PackingView):
    """Checked, contiguous CSR arrays with sorted indices; `values` is None where all are 1."""

    cdef const void* indptr
    cdef const void* indices
    cdef const void* values
    cdef int index_bytes, value_bytes

    def __init__(self, indptr, indices, values, int64_t n_columns):
        n_rows = len(indptr) - 1
        self.arrays = indptr, indices, values
        self.set_shape(n_rows, n_columns, indptr[n_rows] - indptr[0])
        self.indptr, self.indices, self.index_bytes = address(indptr), address(indices), indices.itemsize
        if values is not None:
            self.values, self.value_bytes = address(values), values.itemsize

    cdef void apply(self, const Tile* tile, Operation operation, const double* given, void* out) noexcept nogil:
        if self.index_bytes == 4:
            csr_apply_any(<const int32_t*>self.indptr + tile.start, <const int32_t*>self.indices, self.values,
                          self.value_bytes, tile.count, operation, given, out)
        else:
            csr_apply_any(<const int64_t*>self.indptr + tile.start, <const int64_t*>self.indices, self.values,
                          self.value_bytes, tile.count, operation, given, out)

    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil:
        self.apply(tile, PRODUCT, w, out)

    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil:
        self.apply(tile, SCATTER, factors, out)

    cdef void scatter_sizes(self, const Tile* tile, const double* factors, bint squared, double* out) noexcept nogil:
        self.apply(tile, SCATTER_SQUARED if squared else SCATTER_ABSOLUTE, factors, out)

    cdef void squared_norms(self, const Tile* tile, double* out) noexcept nogil:
        self.apply(tile, NORMS, NULL, out)

    cdef void add_outer(self, const Tile* tile, const double* factors, Outer* outer) noexcept nogil:
        self.apply(tile, OUTER, factors, outer)


cdef void gather_tile(const floating* x, int64_t row_stride, int64_t column_stride, int count, int64_t d,
                      double* out) noexcept nogil:
    cdef int64_t i, j, u
    cdef const floating* first
    if column_stride == 1:
        for i in range(count):
            for j in range(d):
                out[i * d + j] = x[i * row_stride + j]
        return
    # Four columns go at a time. Each is too short a run for the processor to fetch the next in time.
    for j in range(0, d - 3, 4):
        for i in range(count):
            first = x + i * row_stride + j * column_stride
            __builtin_prefetch(first + (<int64_t>COLUMNS_AHEAD + (i & 3)) * column_stride, 0, 2)
            for u in range(4):
                out[i * d + j + u] = first[u * column_stride]
    for j in range(d - d % 4, d):
        for i in range(count):
            out[i * d + j] = x[i * row_stride + j * column_stride]


cdef class DenseView(PackingView):
    """An aligned float32 or float64 matrix. Unless it is row-major float64, each tile is copied when opened."""

    cdef const void* values
    cdef int64_t row_stride, column_stride
    cdef bint single

    def __init__(self, matrix):
        self.arrays, self.dense = matrix, True
        self.set_shape(matrix.shape[0], matrix.shape[1], matrix.size)
        self.values = address(matrix)
        self.single = matrix.dtype == np.float32
        self.row_stride, self.column_stride = [stride // matrix.itemsize for stride in matrix.strides]
        if self.single or self.column_stride != 1:
            self.scratch_size = self.tile_rows * self.n_columns

    cdef void open(self, Tile* tile, double* scratch) noexcept nogil:
        cdef int64_t first = tile.start * self.row_stride
        tile.dense, tile.stride = scratch, self.n_columns
        if self.single:
            gather_tile(<const float*>self.values + first, self.row_stride, self.column_stride, tile.count,
                        self.n_columns, scratch)
        elif self.column_stride != 1:
            gather_tile(<const double*>self.values + first, self.row_stride, self.column_stride, tile.count,
                        self.n_columns, scratch)
        else:
            tile.dense, tile.stride = <const double*>self.values + first, self.row_stride

    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil:
        dense_product(tile.dense, tile.stride, tile.count, self.n_columns, w, out)

    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil:
        cdef int i, used = 0
        for i in range(tile.count):
            used += factors[i] != 0
        if used * FEW_ROWS > tile.count:
            dense_scatter(tile.dense, tile.stride, tile.count, self.n_columns, factors, out)
            return
        for i in range(tile.count):
            if factors[i] != 0:
                simd_axpy(self.n_columns, factors[i], tile.dense + i * tile.stride, out)

    cdef void scatter_sizes(self, const Tile* tile, const double* factors, bint squared, double* out) noexcept nogil:
        cdef int64_t i, j
        cdef double factor
        cdef const double* row
        for i in range(tile.count):
            row, factor = tile.dense + i * tile.stride, factors[i]
            if factor != 0:
                for j in range(self.n_columns):
                    out[j] += factor * (row[j] * row[j] if squared else fabs(row[j]))

    cdef void squared_norms(self, const Tile* tile, double* out) noexcept nogil:
        cdef int i
        for i in range(tile.count):
            out[i] = simd_dot(self.n_columns, tile.dense + i * tile.stride, tile.dense + i * tile.stride)

    cdef void add_outer(self, const Tile* tile, const double* factors, Outer* outer) noexcept nogil:
        cdef int chosen[TILE]
        cdef double roots[TILE]
        cdef int64_t i, k, d = self.n_columns
        cdef const double* row
        cdef char* packed
        cdef GridSum* grid = <GridSum*>outer.grid
        for k in range(select_rows(tile.count, factors, chosen, roots) if d else 0):
            i = chosen[k]
            row = tile.dense + i * tile.stride
            if grid_wants(grid, factors[i]) and grid_add(grid, row, factors[i], outer.matrix, outer.size):
                continue
            packed = next_packed_row(outer, factors[i])
            if outer.single:
                floats_pack(<float*>packed, outer.capacity, d, row, roots[i])
            else:
                doubles_pack(<double*>packed, outer.capacity, d, row, roots[i])
