from libc.stdint cimport int64_t

from nimsparse.native._pool cimport Job


cdef enum:
    TILE = 256  # rows handled together: their margins and derivatives stay in the first cache
    SIDE_BYTES = 256  # what `Outer.side` has for each column, at least


cdef struct Tile:
    int64_t start
    int count
    const double* dense  # dense rows as row-major float64; for other views, at most their scratch
    int64_t stride


cdef struct Outer:
    # One thread's running sum of factor * row * row', as a lower triangle.
    double* matrix
    int64_t size
    int64_t n_columns
    int64_t pack_from  # sparse rows with this many entries are packed and multiplied as dense ones
    bint single
    char* packed[2]  # rows that add, rows that subtract; each scaled by sqrt|factor|
    int filled[2]
    int capacity
    int64_t stride
    char* side  # where packed rows are summed, or a view's own sums
    void* marks  # room for two words a column
    void* grid  # a `GridSum` for the rows that lie on a grid, or NULL
    bint side_used
    bint matrix_used


cdef class RowView:
    cdef readonly int64_t n_rows, n_columns, n_entries
    cdef readonly int tile_rows
    cdef readonly bint dense  # its tiles have `dense` rows
    cdef readonly bint sums_on_grid  # `add_outer` uses `Outer.grid`
    cdef int64_t scratch_size
    cdef bint outer_has_ones  # `add_outer` also fills the intercept's row, but for its corner
    cdef object whole  # the one range that holds all rows

    cdef void open(self, Tile* tile, double* scratch) noexcept nogil
    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil
    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil
    cdef void scatter_sizes(self, const Tile* tile, const double* factors, bint squared, double* out) noexcept nogil
    cdef void squared_norms(self, const Tile* tile, double* out) noexcept nogil
    cdef void add_outer(self, const Tile* tile, const double* factors, Outer* outer) noexcept nogil
    cdef void flush_outer(self, Outer* outer) noexcept nogil


cdef class Gram:
    cdef Outer* outers
    cdef readonly int n_threads
    cdef readonly bint single
    cdef object matrix
    cdef list buffers


cdef class RowJob(Job):
    cdef RowView view
    cdef bint intercept
    cdef const int64_t[:, ::1] ranges
    cdef double[:, ::1] scratch
    cdef double[:, ::1] sums
    cdef Gram gram

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil
    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil
    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil
    cdef void add_outer(self, const Tile* tile, const double* factors, int thread) noexcept nogil
    cdef object sweep(self, RowView view, int64_t size, int64_t n_sums, ranges=*)
