# nimsparse: vectorised
"""Products with tiles of a table that is held by columns: numbers, and one-hot factors as the code of each row's level.

Every row has the same layout, so no loop depends on a row's length and the numbers need no indices.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint16_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from nimsparse.data._rows cimport SIDE_BYTES, TILE, Outer, RowView, Tile
from nimsparse.native.vector cimport simd_dot, simd_sum

cdef extern from "columnar.h" nogil:
    void add_by_codes(int64_t n, const uint16_t* codes, const double* table, double* out)
    void add_multiple(int64_t n, double factor, const double* values, double* out)
    void add_at(int64_t n, const int64_t* places, const double* values, double* out)
    void add_rows_by_codes(int64_t n, const uint16_t* codes, const double* rows, int64_t width, double* table)
    void write_column(int64_t n, const double* values, int64_t width, double* rows)

cpdef enum:
    # With its weight, a row's numbers fill two of the widest vectors. Past that, packed rows multiply faster.
    MAX_NUMBERS = 15

cdef enum:
    VECTOR = 8
    # A factor with fewer levels works on a copy that has a place for rows without a feature.
    FEW_LEVELS = 64
    # Neighbouring rows add to different copies, so that none waits for the last one's store.
    COPIES = 4

# Copying out the rows that change a Hessian costs about half as much as adding them.
cdef double MOST_SELECTED = 0.6


cdef struct Numbers:
    const double* values
    int64_t feature


cdef struct Factor:
    const uint16_t* codes
    int64_t start
    int n_levels  # also the code of a row that has no feature


cdef void gather_levels(const Factor* factor, const Tile* tile, const double* w, double* out) noexcept nogil:
    cdef const uint16_t* codes = factor.codes + tile.start
    cdef double weights[FEW_LEVELS]
    cdef int i, n_levels = factor.n_levels
    if n_levels < FEW_LEVELS:
        memcpy(weights, w + factor.start, n_levels * sizeof(double))
        weights[n_levels] = 0
        add_by_codes(tile.count, codes, weights, out)
    else:
        for i in range(tile.count):
            if codes[i] < n_levels:
                out[i] += w[factor.start + codes[i]]


cdef void sum_by_level(const Factor* factor, const Tile* tile, const double* factors, double* out) noexcept nogil:
    cdef const uint16_t* codes = factor.codes + tile.start
    cdef double sums[COPIES][FEW_LEVELS]
    cdef int i = 0, k, n_levels = factor.n_levels
    if n_levels >= FEW_LEVELS:
        for i in range(tile.count):
            if codes[i] < n_levels:
                out[factor.start + codes[i]] += factors[i]
        return
    for k in range(COPIES):
        memset(sums[k], 0, (n_levels + 1) * sizeof(double))
    while i + COPIES <= tile.count:
        for k in range(COPIES):
            sums[k][codes[i + k]] += factors[i + k]
        i += COPIES
    for k in range(tile.count - i):
        sums[k][codes[i + k]] += factors[i + k]
    for k in range(n_levels):
        out[factor.start + k] += (sums[0][k] + sums[1][k]) + (sums[2][k] + sums[3][k])


cdef void add_pairs(int count, const double* factors, Factor later, const uint16_t* rows, Factor earlier,
                    const uint16_t* columns, Outer* outer) noexcept nogil:
    """Cross two factors. A row that lacks a feature of either adds 0 to their first pair, which spares a branch."""
    cdef int64_t places[TILE]
    cdef double values[TILE]
    cdef int64_t row, column, size = outer.size
    cdef double factor
    cdef bint present
    cdef int i
    for i in range(count):
        row, column, factor = rows[i], columns[i], factors[i]
        present = (row < later.n_levels) & (column < earlier.n_levels)
        places[i], values[i] = row * size + column if present else 0, factor if present else 0.0
    add_at(count, places, values, outer.matrix + later.start * size + earlier.start)


cdef inline double* lower_entry(Outer* outer, int64_t j, int64_t k) noexcept nogil:
    return outer.matrix + max(j, k) * outer.size + min(j, k)


cdef class ColumnarView(RowView):
    """`numbers` holds (values, feature), and `factors` (codes, first feature, levels) in the features' order."""

    cdef object arrays
    cdef Numbers numbers[MAX_NUMBERS]
    cdef Factor* factors
    cdef int n_numbers, n_factors, width

    def __init__(self, list numbers, list factors, int64_t n_rows, int64_t n_columns):
        cdef const double[::1] values
        cdef const uint16_t[::1] codes
        cdef int64_t feature, stop = 0
        cdef int k, n_levels
        if len(numbers) > MAX_NUMBERS or any([len(column[0]) != n_rows for column in numbers + factors]):
            raise ValueError("the columns do not suit the table")
        self.factors = <Factor*>calloc(len(factors) + 1, sizeof(Factor))
        if self.factors == NULL:
            raise MemoryError
        for k, (values, feature) in enumerate(numbers):
            if not 0 <= feature < n_columns:
                raise ValueError("a column of numbers lies outside the table")
            self.numbers[k].values, self.numbers[k].feature = &values[0] if n_rows else NULL, feature
        for k, (codes, feature, n_levels) in enumerate(factors):
            if not stop <= feature < feature + n_levels <= n_columns or np.max(factors[k][0], initial=0) > n_levels:
                raise ValueError("a factor's levels lie outside the table")
            self.factors[k].codes = &codes[0] if n_rows else NULL
            self.factors[k].start, self.factors[k].n_levels, stop = feature, n_levels, feature + n_levels
        self.arrays, self.n_numbers, self.n_factors = (numbers, factors), len(numbers), len(factors)
        self.n_rows, self.n_columns, self.n_entries = n_rows, n_columns, n_rows * (len(numbers) + len(factors))
        self.whole, self.tile_rows = np.array([[0, n_rows]], np.int64), TILE
        self.width, self.outer_has_ones = VECTOR * (1 + self.n_numbers // VECTOR), True
        if (n_columns + self.n_factors) * self.width * 8 > <int64_t>SIDE_BYTES * n_columns:
            raise ValueError("a Hessian's side has no room for the sums of these levels")
        self.scratch_size = TILE * (self.n_numbers + self.n_factors)

    def __dealloc__(self):
        free(self.factors)

    cdef void open(self, Tile* tile, double* scratch) noexcept nogil:
        tile.dense = scratch

    cdef void product(self, const Tile* tile, const double* w, double* out) noexcept nogil:
        cdef int k
        memset(out, 0, tile.count * sizeof(double))
        for k in range(self.n_numbers):
            add_multiple(tile.count, w[self.numbers[k].feature], self.numbers[k].values + tile.start, out)
        for k in range(self.n_factors):
            gather_levels(&self.factors[k], tile, w, out)

    cdef void scatter(self, const Tile* tile, const double* factors, double* out) noexcept nogil:
        cdef int k
        for k in range(self.n_numbers):
            out[self.numbers[k].feature] += simd_dot(tile.count, self.numbers[k].values + tile.start, factors)
        for k in range(self.n_factors):
            sum_by_level(&self.factors[k], tile, factors, out)

    cdef void scatter_sizes(self, const Tile* tile, const double* factors, bint squared, double* out) noexcept nogil:
        cdef double sizes[TILE]
        cdef const double* values
        cdef int i, k
        for k in range(self.n_numbers):
            values = self.numbers[k].values + tile.start
            for i in range(tile.count):
                # A square may overflow in a row that does not count.
                sizes[i] = 0 if factors[i] == 0 else values[i] * values[i] if squared else fabs(values[i])
            out[self.numbers[k].feature] += simd_dot(tile.count, sizes, factors)
        for k in range(self.n_factors):
            sum_by_level(&self.factors[k], tile, factors, out)

    cdef void squared_norms(self, const Tile* tile, double* out) noexcept nogil:
        cdef int i, k
        memset(out, 0, tile.count * sizeof(double))
        for k in range(self.n_numbers):
            for i in range(tile.count):
                out[i] += self.numbers[k].values[tile.start + i] * self.numbers[k].values[tile.start + i]
        for k in range(self.n_factors):
            for i in range(tile.count):
                out[i] += self.factors[k].codes[tile.start + i] < self.factors[k].n_levels

    cdef inline double* level_sums(self, int j, Outer* outer) noexcept nogil:
        """For each code of factor j, the sums of the numbers and then of 1."""
        return <double*>outer.side + (self.factors[j].start + j) * self.width

    cdef int select_rows(self, const Tile* tile, const double* factors, double* kept) noexcept nogil:
        """Copy the rows that have a factor to the scratch, a column every TILE numbers, and count them."""
        cdef int chosen[TILE]
        cdef double* column = <double*>tile.dense
        cdef const double* values
        cdef const uint16_t* codes
        cdef int i, k, count = 0
        for i in range(tile.count):
            chosen[count], kept[count] = i, factors[i]
            count += factors[i] != 0
        for k in range(self.n_numbers):
            values = self.numbers[k].values + tile.start
            for i in range(count):
                column[i] = values[chosen[i]]
            column += TILE
        for k in range(self.n_factors):
            codes = self.factors[k].codes + tile.start
            for i in range(count):
                (<uint16_t*>column)[i] = codes[chosen[i]]
            column += TILE
        return count

    cdef inline const double* values_of(self, int k, const Tile* tile, bint selected) noexcept nogil:
        return tile.dense + k * TILE if selected else self.numbers[k].values + tile.start

    cdef inline const uint16_t* codes_of(self, int k, const Tile* tile, bint selected) noexcept nogil:
        if selected:
            return <const uint16_t*>(tile.dense + (self.n_numbers + k) * TILE)
        return self.factors[k].codes + tile.start

    cdef void add_outer(self, const Tile* tile, const double* factors, Outer* outer) noexcept nogil:
        cdef double rows[TILE * (MAX_NUMBERS + 1)]
        cdef double kept[TILE]
        cdef double scaled[TILE]
        cdef const double* values
        cdef int i, j, k, count = 0, width = self.width
        for i in range(tile.count):
            count += factors[i] != 0
        cdef bint selected = count < MOST_SELECTED * tile.count
        if selected:
            count, factors = self.select_rows(tile, factors, kept), kept
        else:
            count = tile.count
        memset(rows, 0, count * width * sizeof(double))
        write_column(count, factors, width, rows + self.n_numbers)
        for j in range(self.n_numbers):
            values = self.values_of(j, tile, selected)
            for i in range(count):
                scaled[i] = factors[i] * values[i]
            write_column(count, scaled, width, rows + j)
            for k in range(j + 1):
                lower_entry(outer, self.numbers[j].feature, self.numbers[k].feature)[0] += simd_dot(
                    count, scaled, self.values_of(k, tile, selected))
            if outer.size > self.n_columns:
                lower_entry(outer, self.n_columns, self.numbers[j].feature)[0] += simd_sum(count, scaled)
        for j in range(self.n_factors):
            # Each call has a constant, so that the compiler makes two loops.
            if width == VECTOR:
                add_rows_by_codes(count, self.codes_of(j, tile, selected), rows, VECTOR, self.level_sums(j, outer))
            else:
                add_rows_by_codes(count, self.codes_of(j, tile, selected), rows, 2 * VECTOR, self.level_sums(j, outer))
            for k in range(j):
                add_pairs(count, factors, self.factors[j], self.codes_of(j, tile, selected), self.factors[k],
                          self.codes_of(k, tile, selected), outer)
        outer.side_used = True

    cdef void flush_outer(self, Outer* outer) noexcept nogil:
        cdef double* sums
        cdef int64_t feature
        cdef int j, k
        if not outer.side_used:
            return
        for j in range(self.n_factors):
            sums = self.level_sums(j, outer)
            for feature in range(self.factors[j].start, self.factors[j].start + self.factors[j].n_levels):
                lower_entry(outer, feature, feature)[0] += sums[self.n_numbers]
                if outer.size > self.n_columns:
                    lower_entry(outer, self.n_columns, feature)[0] += sums[self.n_numbers]
                for k in range(self.n_numbers):
                    lower_entry(outer, feature, self.numbers[k].feature)[0] += sums[k]
                sums += self.width
        memset(outer.side, 0, (self.n_columns + self.n_factors) * self.width * sizeof(double))
        outer.side_used = False
