"""What kernels know of rows: a view of a matrix, a sum of outer products, and a threaded pass by tiles."""

import numpy as np

from libc.stdlib cimport calloc, free
from libc.string cimport memset

from nimsparse.native._pool cimport Job, threads_for
from nimsparse.native.vector cimport simd_axpy, simd_sum


cdef extern from "grid.h" nogil:
    int64_t grid_bytes(int64_t d)
    void grid_start(void* room, const double* grid, int64_t d)

# Up to this width float32 saves nothing.
cdef int64_t SMALL_WIDTH = 64
# Every build's panels divide a row of this many bytes. An odd count of rows keeps them off each other's cache sets.
cdef int64_t WIDEST_PANEL = 192, PACKED_ROWS = 129
# A Hessian is mirrored by bands of rows, so that the strided side of the copy stays within a few cache lines.
cdef int64_t BAND = 32
# A row's loss and bookkeeping cost about as much as this many entries.
cdef double OPERATIONS_PER_ROW = 10
# A thread takes neighbouring tiles, which stream from memory better, while enough runs remain to even out the work.
cdef int64_t LONGEST_RUN = 8, RUNS_PER_THREAD = 64


cdef class RowView:
    """Products with tiles of rows. The subclasses in `_tiles` know the layouts."""

    cdef void open(self, Tile* tile, double* scratch) noexcept nogil:
        """Make the tile ready for the calls below."""

    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil:
        """out = X w"""

    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil:
        """out += X' factors"""

    cdef void scatter_sizes(self, const Tile* tile, const double* factors, bint squared, double* out) noexcept nogil:
        """out += |X|' factors, or with X's entries squared"""

    cdef void squared_norms(self, const Tile* tile, double* out) noexcept nogil:
        """out = each row's squared length"""

    cdef void add_outer(self, const Tile* tile, const double* factors, Outer* outer) noexcept nogil:
        """outer += X' diag(factors) X; some rows may wait for `flush_outer`"""

    cdef void flush_outer(self, Outer* outer) noexcept nogil:
        """Add the rows that wait."""


cdef char* aligned_zeros(list owner, int64_t size) except NULL:
    cdef unsigned char[::1] buffer = np.zeros(size + 64, np.uint8)
    owner.append(buffer)
    return <char*>&buffer[(64 - <size_t>&buffer[0] % 64) % 64]


cdef class Gram:
    """A running sum X' diag(factors) X of order `size`; one more than `n_columns` adds a column of ones.

    With `single`, dense-ish rows are multiplied in float32, at twice the speed. The ones stay exact.
    With a `grid` from `grid_of`, the dense-ish rows on it that share a factor are multiplied as integers.
    """

    def __cinit__(self, int64_t n_columns, int64_t size, int n_threads, bint single=False,
                  const double[:, ::1] grid=None):
        cdef Outer* thread
        cdef double[::1] flat
        cdef int item, k
        if grid is not None and (grid.shape[0], grid.shape[1]) != (4, n_columns):
            raise ValueError("the grid does not suit the columns")
        self.outers = <Outer*>calloc(n_threads, sizeof(Outer))
        if self.outers == NULL:
            raise MemoryError("no memory for the Hessian's threads")
        self.n_threads = n_threads
        self.single = single and n_columns > SMALL_WIDTH
        self.buffers = [grid]
        item = 4 if self.single else 8
        for k in range(n_threads):
            thread = &self.outers[k]
            storage = np.zeros(size * size + 1)
            self.buffers.append(storage)
            if k == 0:
                self.matrix = storage[:size * size].reshape(size, size)
            flat = storage
            thread.matrix = &flat[0]
            thread.size = size
            thread.n_columns = n_columns
            thread.stride = (n_columns * item + WIDEST_PANEL - 1) // WIDEST_PANEL * WIDEST_PANEL // item
            thread.single, thread.capacity = self.single, PACKED_ROWS if n_columns > SMALL_WIDTH else PACKED_ROWS // 2
            # A dense product does 16 to 36 multiplications in the time of one scattered one.
            thread.pack_from = 3 + n_columns // (6 if self.single or grid is not None else 4)
            side_bytes = max(thread.stride * thread.stride * item, <int64_t>SIDE_BYTES * n_columns)
            size_in_bytes = 2 * thread.capacity * thread.stride * item + side_bytes
            thread.marks = aligned_zeros(self.buffers, 16 * thread.stride + size_in_bytes)
            thread.packed[0] = <char*>thread.marks + 16 * thread.stride
            thread.packed[1] = thread.packed[0] + thread.capacity * thread.stride * item
            thread.side = thread.packed[1] + thread.capacity * thread.stride * item
            if grid is not None:
                thread.grid = aligned_zeros(self.buffers, grid_bytes(n_columns))
                grid_start(thread.grid, &grid[0, 0], n_columns)

    def __dealloc__(self):
        free(self.outers)

    def total(self):
        """The symmetric sum so far. The array is reused: later rows and calls change it."""
        cdef Merge merge
        cdef int k
        if any([self.outers[k].matrix_used for k in range(self.n_threads)]):
            merge = Merge()
            merge.gram = self
            merge.run(threads_for(self.outers[0].size ** 2 / 2))
            for k in range(self.n_threads):
                self.outers[k].matrix_used = False
        return self.matrix


cdef class Merge(Job):
    """Move the other threads' triangles into the first thread's, and mirror it."""

    cdef Gram gram

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef double* total = self.gram.outers[0].matrix
        cdef double* other
        cdef int64_t j, k, band = thread * BAND, stop, size = self.gram.outers[0].size
        cdef int source
        while band < size:
            stop = min(band + BAND, size)
            for source in range(1, self.gram.n_threads):
                if self.gram.outers[source].matrix_used:
                    other = self.gram.outers[source].matrix
                    for j in range(band, stop):
                        for k in range(j * size, j * size + j + 1):
                            total[k] += other[k]
                            other[k] = 0
            for k in range(stop):
                for j in range(max(band, k + 1), stop):
                    total[k * size + j] = total[j * size + k]
            band += self.n_threads * BAND


cdef class RowJob(Job):
    """A pass over rows. Subclasses write `visit`, which adds one tile's results to `sums[thread]`.

    Runs of tiles go to the threads in turn and the threads are summed in order, so the same threads give the same bits.
    """

    def __cinit__(self):
        self.scratch = None

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        pass

    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil:
        cdef int i
        cdef double intercept
        self.view.product(tile, w, out)
        if self.intercept:
            intercept = w[self.view.n_columns]
            for i in range(tile.count):
                out[i] += intercept

    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil:
        self.view.scatter(tile, factors, out)
        if self.intercept:
            out[self.view.n_columns] += simd_sum(tile.count, factors)

    cdef void add_outer(self, const Tile* tile, const double* factors, int thread) noexcept nogil:
        cdef Outer* outer = &self.gram.outers[thread]
        cdef int i
        for i in range(tile.count):
            if factors[i] != 0:
                outer.matrix_used = True
                self.view.add_outer(tile, factors, outer)
                if self.intercept and self.view.outer_has_ones:
                    outer.matrix[outer.size * outer.size - 1] += simd_sum(tile.count, factors)
                elif self.intercept:
                    self.scatter(tile, factors, outer.matrix + outer.n_columns * outer.size)
                return

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef Tile tile
        cdef int64_t k, turn = 0, run = 0
        memset(&self.sums[thread, 0], 0, self.sums.shape[1] * sizeof(double))
        for k in range(self.ranges.shape[0]):
            run += self.ranges[k, 1] - self.ranges[k, 0]
        run = min(LONGEST_RUN, 1 + run // (self.view.tile_rows * self.n_threads * RUNS_PER_THREAD))
        for k in range(self.ranges.shape[0]):
            tile.start = self.ranges[k, 0]
            while tile.start < self.ranges[k, 1]:
                tile.count = min(self.view.tile_rows, self.ranges[k, 1] - tile.start)
                if turn // run % self.n_threads == thread:
                    if self.should_stop(thread):
                        return
                    self.view.open(&tile, &self.scratch[thread, 0])
                    self.visit(&tile, thread)
                tile.start += tile.count
                turn += 1
        if self.gram is not None:
            self.view.flush_outer(&self.gram.outers[thread])

    cdef object sweep(self, RowView view, int64_t size, int64_t n_sums, ranges=None):
        """Visit the rows in `ranges` (start, stop pairs; all by default) and return the threads' total.

        `size` is the length of a weight vector: the number of columns, or one more with an intercept.
        """
        cdef int64_t k, n_rows = 0
        cdef int n_threads
        cdef double work, row_length = view.n_entries / <double>max(view.n_rows, 1)
        if not view.n_columns <= size <= view.n_columns + 1:
            raise ValueError(f"{size} weights do not suit {view.n_columns} columns")
        self.view = view
        self.intercept = size > view.n_columns
        self.ranges = view.whole if ranges is None else ranges
        for k in range(self.ranges.shape[0]):
            if not 0 <= self.ranges[k, 0] <= self.ranges[k, 1] <= view.n_rows:
                raise ValueError("a range of rows lies outside the block")
            n_rows += self.ranges[k, 1] - self.ranges[k, 0]
        # Sums that hold several matrices cost a pass over the tile for each.
        work = n_rows * (row_length + OPERATIONS_PER_ROW) * max(1.0, n_sums / (size * size + 1.0))
        # A thread must do more work than it takes to clear and add its sums.
        n_threads = <int>max(1.0, min(<double>threads_for(work), work / (n_sums + 1)))
        if self.gram is not None:
            if self.gram.outers[0].size != size or self.gram.outers[0].n_columns != view.n_columns:
                raise ValueError("the Hessian does not suit the rows")
            n_threads = min(n_threads, self.gram.n_threads)
        # The spare numbers keep the threads off each other's cache lines.
        self.sums = sums = np.empty((n_threads, n_sums + 16))
        if self.scratch is None or self.scratch.shape[0] < n_threads or self.scratch.shape[1] <= view.scratch_size:
            self.scratch = np.empty((n_threads, view.scratch_size + 1))
        self.run(n_threads)
        for k in range(1, n_threads):
            simd_axpy(n_sums, 1, &self.sums[k, 0], &self.sums[0, 0])
        return sums[0, :n_sums]
