# nimsparse: vectorised
"""The pivots of the simplex method. `solver` describes the rows and the vertex."""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int64_t

from nimsparse.data._rows cimport RowView, Tile
from nimsparse.native.vector cimport simd_axpy

# Kinks are first sought this many times as far as the last step went, and then that many times further again.
cdef double LOOK_AHEAD = 3
cdef int MAX_LOOKS = 8
# Few rows are near their kinks, so runs of this many are first tested at once.
cdef enum:
    RUN = 16


cdef struct Kink:
    double distance
    double rise  # of the objective's slope along the edge
    int64_t row


cdef int64_t end_of_descent(Kink* kinks, int64_t count, double descent) noexcept nogil:
    """Weighted quickselect: the place of the kink at which the rises reach `descent`. Nearer ones end up before it."""
    cdef int64_t start = 0, stop = count, k, nearer
    cdef double total
    while stop - start > 1:
        k = (start + stop) // 2
        kinks[k], kinks[stop - 1] = kinks[stop - 1], kinks[k]
        nearer, total = start, 0
        for k in range(start, stop - 1):
            if kinks[k].distance < kinks[stop - 1].distance:
                total += kinks[k].rise
                kinks[k], kinks[nearer] = kinks[nearer], kinks[k]
                nearer += 1
        kinks[nearer], kinks[stop - 1] = kinks[stop - 1], kinks[nearer]
        if total >= descent:
            stop = nearer
        elif total + kinks[nearer].rise >= descent or nearer == stop - 1:
            return nearer
        else:
            start, descent = nearer + 1, descent - total - kinks[nearer].rise
    return start


cdef inline bint reaches(double error, double move, double horizon) noexcept nogil:
    return (fabs(error) < horizon * fabs(move)) & ((error > 0) != (move > 0))


cdef class Pivots:
    """Updates a vertex's arrays in place."""

    cdef RowView view
    cdef int64_t size
    cdef const double[::1] lower, spans, noise
    cdef const double[:, ::1] gram
    cdef double[::1] errors, slopes, gradient, moves, scratch, work
    cdef double[:, ::1] edges, kinks
    cdef int64_t[::1] basis
    cdef double last_length

    def __init__(self, RowView view, vertex):
        self.view, self.size, self.last_length = view, len(vertex.basis), INFINITY
        count = view.n_rows + self.size
        if not (
            0 <= self.size - view.n_columns <= 1
            and len(vertex.lower) == len(vertex.spans) == len(vertex.errors) == len(vertex.slopes) == count
            and vertex.gram.shape == vertex.edges.shape == vertex.gradient.shape + vertex.noise.shape
            == (self.size, self.size)
        ):
            raise ValueError("the vertex does not suit the rows")
        self.lower, self.spans, self.noise, self.gram = vertex.lower, vertex.spans, vertex.noise, vertex.gram
        self.errors, self.slopes, self.gradient = vertex.errors, vertex.slopes, vertex.gradient
        self.edges, self.basis = vertex.edges, vertex.basis
        self.moves, self.kinks = np.empty(count), np.empty((count, 3))
        self.scratch, self.work = np.empty(view.scratch_size + 1), np.empty(self.size)

    cdef void add_row(self, int64_t row, double factor, double* out) noexcept nogil:
        cdef Tile tile
        if row >= self.view.n_rows:
            out[row - self.view.n_rows] += factor
            return
        tile.start, tile.count = row, 1
        self.view.open(&tile, &self.scratch[0])
        self.view.scatter(&tile, &factor, out)
        if self.size > self.view.n_columns:
            out[self.size - 1] += factor

    cdef void set_slope(self, int64_t row, double slope) noexcept nogil:
        self.add_row(row, slope - self.slopes[row], &self.gradient[0])
        self.slopes[row] = slope

    cdef (int64_t, double, double) steepest_edge(self) noexcept nogil:
        """Its place in the basis or -1, the signed descent along it, and how far it moves the margins."""
        cdef int64_t k, i, j, row, place = -1
        cdef double wanted, noise, excess, length, image, descent = 0, its_length = 1
        for k in range(self.size):
            wanted, noise, length, row = 0, 0, 0, self.basis[k]
            for j in range(self.size):
                wanted -= self.gradient[j] * self.edges[k, j]
                noise += self.noise[j] * fabs(self.edges[k, j])
            excess = wanted - min(max(wanted, self.lower[row] - noise), self.lower[row] + self.spans[row] + noise)
            if excess != 0:
                for i in range(self.size):
                    image = 0
                    for j in range(self.size):
                        image += self.gram[i, j] * self.edges[k, j]
                    length += image * self.edges[k, i]
                length = sqrt(fabs(length)) + noise
                if fabs(excess) * its_length > fabs(descent) * length:
                    place, descent, its_length = k, excess, length
        return place, descent, its_length

    cdef void find_moves(self, int64_t place, double sign) noexcept nogil:
        cdef int64_t i, n_rows = self.view.n_rows
        cdef double* edge = &self.moves[n_rows]
        cdef double* moves = &self.moves[0]
        cdef double shift = sign * self.edges[place, self.size - 1] if self.size > self.view.n_columns else 0
        cdef Tile tile
        for i in range(self.size):
            edge[i] = sign * self.edges[place, i]
        tile.start = 0
        while tile.start < n_rows:
            tile.count = min(self.view.tile_rows, n_rows - tile.start)
            self.view.open(&tile, &self.scratch[0])
            self.view.product(&tile, edge, moves + tile.start)
            for i in range(tile.start, tile.start + tile.count):
                moves[i] += shift
            tile.start += tile.count

    cdef int64_t gather_kinks(self, double descent, double horizon) noexcept nogil:
        """Those ahead, as far as it takes to end the descent. Returns their number."""
        cdef Kink* kinks = <Kink*>&self.kinks[0, 0]
        cdef const double* errors = &self.errors[0]
        cdef const double* moves = &self.moves[0]
        cdef int64_t i, row, run, near, count = 0, n_rows = self.errors.shape[0]
        cdef int look
        cdef double total
        for look in range(MAX_LOOKS + 1):
            count, total = 0, 0
            for run in range(n_rows // RUN + 1):
                near = run == n_rows // RUN
                if not near:
                    for i in range(RUN):
                        near |= reaches(errors[run * RUN + i], moves[run * RUN + i], horizon)
                if near:
                    for i in range(run * RUN, min((run + 1) * RUN, n_rows)):
                        kinks[count].row = i
                        count += reaches(errors[i], moves[i], horizon)
            for i in range(count):
                row = kinks[i].row
                kinks[i].distance, kinks[i].rise = -errors[row] / moves[row], self.spans[row] * fabs(moves[row])
                total += kinks[i].rise
            if total >= descent or horizon == INFINITY:
                break
            horizon *= LOOK_AHEAD * (look + 1) if look < MAX_LOOKS - 1 else INFINITY
        return count

    cdef void exchange(self, int64_t place, int64_t row) noexcept nogil:
        """Put this row in the basis, and turn the edges so that each still moves just one row of it."""
        cdef int64_t k, j
        cdef double image = self.moves[row] * copysign(1, self.moves[self.basis[place]])
        self.work[:] = 0
        self.add_row(row, 1, &self.work[0])
        for j in range(self.size):
            self.edges[place, j] /= image
        for k in range(self.size):
            if k != place:
                image = 0
                for j in range(self.size):
                    image += self.work[j] * self.edges[k, j]
                simd_axpy(self.size, -image, &self.edges[place, 0], &self.edges[k, 0])
        self.basis[place] = row

    def pivot(self):
        """Along the steepest edge. False if none descends."""
        cdef Kink* kinks = <Kink*>&self.kinks[0, 0]
        cdef int64_t k, last, place, row, count
        cdef double descent, length
        place, descent, length = self.steepest_edge()
        if place < 0:
            return False
        self.find_moves(place, copysign(1, descent))
        count = self.gather_kinks(fabs(descent), LOOK_AHEAD * self.last_length / length)
        if not count:
            return False
        last = end_of_descent(kinks, count, fabs(descent))
        self.errors[self.basis[place]], self.last_length = 0, kinks[last].distance * length
        simd_axpy(self.errors.shape[0], kinks[last].distance, &self.moves[0], &self.errors[0])
        for k in range(-1, last):
            row = kinks[k].row if k >= 0 else self.basis[place]
            self.set_slope(row, self.lower[row] + self.spans[row] * (self.moves[row] > 0))
        self.set_slope(kinks[last].row, 0)
        self.errors[kinks[last].row] = INFINITY
        self.exchange(place, kinks[last].row)
        return True
