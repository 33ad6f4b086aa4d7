# nimsparse: vectorised
"""`_nim`'s visit for softmax cross-entropy. Everything but the rows' state lives for one tile."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from nimsparse.data._rows cimport TILE, RowJob, Tile
from nimsparse.data.dense_outputs cimport dense_products, dense_scatters
from nimsparse.native.vector cimport simd_axpy, simd_dot, simd_sum
from nimsparse.objective.losses._loss cimport LossKernel
from nimsparse.objective.softmax_rows cimport add_couplings, curve_rows, evaluate_rows

cdef enum:
    PITCH = TILE + 8  # between the classes of a tile, which keeps them off each other's cache sets

# A tile's (classes, rows) arrays.
cdef enum Part:
    MARGINS
    PROBABILITIES
    SLOPES
    MODELLED
    STORED
    WANTED
    N_PARTS

cdef object NO_WEIGHTS = np.zeros(0)


cdef class SoftmaxVisit(RowJob):
    """A thread's sums are the edges' and then those that `visit` returns."""

    cdef RowJob pairs
    cdef LossKernel poisson
    cdef const double[:, ::1] w, centres
    cdef const int32_t[::1] numbers
    cdef const double[::1] y, weights
    cdef float[:, ::1] curved_by
    cdef double[:, ::1] row_weights, last_margins
    cdef double[:, :, :, ::1] parts
    cdef double unit_weight, floor, rtol, negligible
    cdef int64_t n_classes, size, n_edge_sums
    cdef bint whole

    cdef int run(self, int n_threads) except -1:
        self.parts = parts = np.empty((<int>N_PARTS, n_threads, self.n_classes, <int>PITCH))
        self.row_weights = row_weights = np.empty((n_threads, <int>PITCH))
        if self.pairs is not None:
            self.pairs.view, self.pairs.intercept, self.pairs.sums = self.view, self.intercept, self.sums
            self.pairs.read_tiles(row_weights, parts[<int>WANTED], parts[<int>STORED])
        return RowJob.run(self, n_threads)

    cdef inline double* part(self, Part which, int thread, int64_t k) noexcept nogil:
        return &self.parts[<int>which, thread, k, 0]

    cdef void multiply(self, const Tile* tile, const double* w, double* margins) noexcept nogil:
        cdef int64_t i, k, d = self.view.n_columns
        cdef double level
        if not self.view.dense:
            for k in range(self.n_classes):
                self.product(tile, w + k * self.size, margins + k * <int64_t>PITCH)
            return
        dense_products(tile.dense, tile.stride, tile.count, d, w, self.size, self.n_classes, margins, PITCH)
        for k in range(self.n_classes if self.intercept else 0):
            level = w[k * self.size + d]
            for i in range(tile.count):
                margins[k * <int64_t>PITCH + i] += level

    cdef void add_image(self, const Tile* tile, const double* row_weights, double* values, double* out) noexcept nogil:
        """out += X' (row_weights * values), whose factors are left in `values`."""
        cdef int64_t i, k, d = self.view.n_columns
        cdef double* factors
        for k in range(self.n_classes):
            factors = values + k * <int64_t>PITCH
            for i in range(tile.count):
                factors[i] *= row_weights[i]
            if not self.view.dense:
                self.scatter(tile, factors, out + k * self.size)
            elif self.intercept:
                out[k * self.size + d] += simd_sum(tile.count, factors)
        if self.view.dense:
            dense_scatters(tile.dense, tile.stride, tile.count, d, values, PITCH, self.n_classes, out, self.size)

    cdef void follow_models(self, const Tile* tile, int thread) noexcept nogil:
        """The old models' slopes here: the loss's at the tile's centre, plus the curvature times the way since."""
        cdef double unused[2][TILE]
        cdef int64_t i, k, n = tile.count, n_classes = self.n_classes, number = self.numbers[tile.start]
        cdef const double* margins = self.part(MARGINS, thread, 0)
        cdef const float* kept
        cdef double* moves = self.part(WANTED, thread, 0)
        cdef double* stored = self.part(STORED, thread, 0)
        cdef double* modelled = self.part(MODELLED, thread, 0)
        if not number:
            memset(modelled, 0, n_classes * <int64_t>PITCH * sizeof(double))
            return
        if self.last_margins is None:
            self.multiply(tile, &self.centres[number, 0], moves)
        for k in range(0 if self.last_margins is None else n_classes):
            memcpy(moves + k * <int64_t>PITCH, &self.last_margins[k, tile.start], n * sizeof(double))
        evaluate_rows(n_classes, PITCH, n, &self.y[tile.start], moves, stored, modelled, unused[0], unused[1])
        for k in range(n_classes):
            kept = &self.curved_by[k, tile.start]
            for i in range(n):
                stored[k * <int64_t>PITCH + i] = kept[i]
            for i in range(k * <int64_t>PITCH, k * <int64_t>PITCH + n):
                moves[i] = margins[i] - moves[i]
        curve_rows(n_classes, PITCH, n, stored, moves, moves)
        for k in range(n_classes):
            simd_axpy(n, 1, moves + k * <int64_t>PITCH, modelled + k * <int64_t>PITCH)

    cdef void renew(self, const Tile* tile, int thread) noexcept nogil:
        """Bring the models' curvatures up to date. Each class lags by itself."""
        cdef int64_t i, k, n = tile.count, n_classes = self.n_classes
        cdef double floor = self.floor, rtol = self.rtol, negligible = self.negligible, new, old
        cdef const double* y = &self.y[tile.start]
        cdef double* given
        cdef double* stored
        cdef float* kept
        cdef double* out
        for k in range(n_classes):
            given, stored = self.part(PROBABILITIES, thread, k), self.part(STORED, thread, k)
            kept, out = &self.curved_by[k, tile.start], self.part(WANTED, thread, k)
            for i in range(n):
                new, old = given[i], kept[i]
                # A confident mistake has a slope but no curvature, so the label's own probability has a floor.
                new = max(new, floor) if y[i] == k else new if new + old >= negligible else 0.0
                stored[i], kept[i] = old, <float>(new if fabs(new - old) > rtol * new else old)
            for i in range(n):
                out[i] = kept[i]
        if self.pairs is not None:
            self.pairs.visit(tile, thread)

    cdef double make_feasible(self, const Tile* tile, int thread, const double* log_total) noexcept nogil:
        """`Softmax.feasible` on the old models' slopes."""
        cdef double totals[TILE]
        cdef double others[TILE]
        cdef double shares[TILE]
        cdef double logs[TILE]
        cdef double terms[3][TILE]
        cdef int64_t i, k, n = tile.count
        cdef const double* y = &self.y[tile.start]
        cdef double* duals
        cdef double* margins
        cdef double dual, gap = 0
        for i in range(n):
            totals[i] = others[i] = 0
        for k in range(self.n_classes):
            duals = self.part(MODELLED, thread, k)
            for i in range(n):
                dual = 0.0 if duals[i] < 0 else duals[i]
                duals[i] = 0.0 if y[i] == k else dual
                totals[i] += duals[i]
        for k in range(self.n_classes):
            duals = self.part(MODELLED, thread, k)
            for i in range(n):
                duals[i] /= 1.0 if totals[i] < 1 else totals[i]
                others[i] += duals[i]
        for k in range(self.n_classes):
            duals, margins = self.part(MODELLED, thread, k), self.part(MARGINS, thread, k)
            for i in range(n):
                dual = 1.0 if others[i] > 1 else others[i]
                shares[i], logs[i] = 1 - dual if y[i] == k else duals[i], margins[i] - log_total[i]
                duals[i] = -dual if y[i] == k else duals[i]
            self.poisson.derivatives(n, shares, logs, terms[1], terms[2], terms[0])
            gap += simd_dot(n, &self.row_weights[thread, 0], terms[0])
        return gap

    cdef void add_sizes(self, int thread, int64_t n, Part which, double* out) noexcept nogil:
        """Each class's weighted sum of these values' sizes. One that a step cancels keeps its slope's rounding."""
        cdef double sizes[TILE]
        cdef int64_t i, k
        cdef const double* values
        cdef const double* slopes
        for k in range(self.n_classes):
            values, slopes = self.part(which, thread, k), self.part(SLOPES, thread, k)
            for i in range(n):
                sizes[i] = max(fabs(values[i]), fabs(slopes[i]))
            out[k] += simd_dot(n, &self.row_weights[thread, 0], sizes)

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double log_total[TILE]
        cdef double loss_value[TILE]
        cdef int64_t i, k, n = tile.count, n_classes = self.n_classes
        cdef double* row_weights = &self.row_weights[thread, 0]
        cdef double* slopes = self.part(SLOPES, thread, 0)
        cdef double* modelled = self.part(MODELLED, thread, 0)
        cdef double* scalars = &self.sums[thread, self.n_edge_sums]
        cdef double* images = scalars + 2
        cdef double* sizes = images + 2 * n_classes * self.size
        for i in range(n):
            row_weights[i] = self.unit_weight * (1.0 if self.weights is None else self.weights[tile.start + i])
        self.multiply(tile, &self.w[0, 0], self.part(MARGINS, thread, 0))
        evaluate_rows(n_classes, PITCH, n, &self.y[tile.start], self.part(MARGINS, thread, 0),
                      self.part(PROBABILITIES, thread, 0), slopes, log_total, loss_value)
        scalars[0] += simd_dot(n, row_weights, loss_value)
        if self.poisson is not None or not self.whole:
            self.follow_models(tile, thread)
        self.renew(tile, thread)
        for k in range(0 if self.last_margins is None else n_classes):
            memcpy(&self.last_margins[k, tile.start], self.part(MARGINS, thread, k), n * sizeof(double))
        if self.poisson is not None:
            scalars[1] += self.make_feasible(tile, thread, log_total)
            self.add_sizes(thread, n, MODELLED, sizes + n_classes)
            self.add_image(tile, row_weights, modelled, images + n_classes * self.size)
        if self.whole:
            self.add_sizes(thread, n, SLOPES, sizes)
            add_couplings(n_classes, PITCH, n, row_weights, self.part(PROBABILITIES, thread, 0), sizes + 2 * n_classes)
        else:
            for k in range(n_classes):
                for i in range(k * <int64_t>PITCH, k * <int64_t>PITCH + n):
                    slopes[i] -= modelled[i]
        self.add_image(tile, row_weights, slopes, images)


def visit(block, ranges, w, double total_weight, curved_by, numbers, centres, last_margins, pairs, hessian,
          double floor, double rtol, double negligible, LossKernel poisson):
    """Visit `ranges` of the block (None for all), updating its models, and `hessian` through a job from `_pairs`.

    The models are (classes, rows) float32 probabilities, and each row's number among the `Centres`. If rows keep
    their `last_margins` instead, the centres have no weights and only show which rows have been visited.
    `w` holds the classes' weights end to end. `pairs` may be None if `rtol` is infinite.
    A dual point, the old models' slopes, is summed if the Poisson loss's kernel is given for its gap.
    Returns the loss and that gap; then two images, the change in the model's gradient (for all rows, the true
    gradient) and the dual point's. For all rows, also each class's sum of the sizes of those two kinds of value,
    and the classes' couplings.
    """
    cdef SoftmaxVisit job = SoftmaxVisit()
    cdef int64_t n_classes = len(curved_by), n_images = 2 * w.size
    centre = w if last_margins is None else NO_WEIGHTS
    if not (curved_by.shape[1] == len(numbers) == block.n_rows and centres.points.shape[1] == len(centre)
            and (last_margins is None or last_margins.shape == curved_by.shape)):
        raise ValueError("the models do not suit the block")
    job.curved_by, job.numbers, job.centres, job.last_margins = curved_by, numbers, centres.points, last_margins
    job.w, job.n_classes, job.size, job.poisson = w.reshape(n_classes, -1), n_classes, w.size // n_classes, poisson
    job.y, job.weights, job.unit_weight = block.y, block.sample_weight, 1 / total_weight
    job.floor, job.rtol, job.negligible, job.whole = floor, rtol, negligible, ranges is None
    job.pairs = pairs
    if pairs is not None:
        job.n_edge_sums, job.gram = pairs.n_sums, job.pairs.gram
    ranges = centres.split(numbers, np.array([[0, block.n_rows]], np.int64) if ranges is None else ranges)
    sums = job.sweep(block.view, job.size, job.n_edge_sums + 2 + n_images + n_classes * (2 + n_classes), ranges)
    centres.move(numbers, ranges, centre)
    if pairs is not None:
        pairs.spread(sums[:job.n_edge_sums], hessian)
    # A copy, so that the threads' sums of the edges can go.
    sums = sums[job.n_edge_sums:].copy()
    by_class = sums[2 + n_images:].reshape(-1, n_classes)
    return sums[:2], sums[2:2 + n_images].reshape(2, -1), by_class[:2], by_class[2:]
