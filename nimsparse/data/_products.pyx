"""Threaded products with a whole view. A vector one longer than the rows meets a column of ones."""

import numpy as np

from libc.stdint cimport int64_t

from nimsparse.data._rows cimport TILE, Gram, RowJob, RowView, Tile
from nimsparse.native.vector cimport simd_sum


cdef class Product(RowJob):
    cdef const double[::1] vector
    cdef const double[::1] factors
    cdef double[::1] out

    cdef void take_factors(self, RowView view, const double[::1] factors):
        if factors.shape[0] != view.n_rows:
            raise ValueError(f"{factors.shape[0]} factors do not suit {view.n_rows} rows")
        self.factors = factors

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        self.product(tile, &self.vector[0], &self.out[tile.start])


def product(RowView view, const double[::1] w):
    """X w"""
    cdef Product job = Product()
    out = np.zeros(view.n_rows)
    if w.shape[0] or view.n_columns:
        job.vector, job.out = w, out
        job.sweep(view, w.shape[0], 0)
    return out


cdef class SquaredNorms(Product):
    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        self.view.squared_norms(tile, &self.out[tile.start])


def squared_norms(RowView view):
    cdef SquaredNorms job = SquaredNorms()
    job.out = out = np.empty(view.n_rows)
    job.sweep(view, view.n_columns, 0)
    return out


cdef class Transposed(Product):
    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        self.scatter(tile, &self.factors[tile.start], &self.sums[thread, 0])


def transposed(RowView view, factors, int64_t size):
    """X' factors"""
    cdef Transposed job = Transposed()
    job.take_factors(view, factors)
    return job.sweep(view, size, size)


cdef class ColumnSizes(Product):
    cdef bint squared

    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        self.view.scatter_sizes(tile, &self.factors[tile.start], self.squared, &self.sums[thread, 0])
        self.sums[thread, self.view.n_columns] += simd_sum(tile.count, &self.factors[tile.start])


def column_sizes(RowView view, factors, int64_t size, bint squared):
    """|X|' factors, or with X's entries squared"""
    cdef ColumnSizes job = ColumnSizes()
    job.take_factors(view, factors)
    job.squared = squared
    return job.sweep(view, size, size)


cdef class GramProduct(Product):
    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        cdef double margins[TILE]
        cdef int i
        self.product(tile, &self.vector[0], margins)
        for i in range(tile.count):
            margins[i] *= self.factors[tile.start + i]
        self.scatter(tile, margins, &self.sums[thread, 0])


def gram_product(RowView view, factors, const double[::1] vector):
    """X' diag(factors) X vector, reading X once"""
    cdef GramProduct job = GramProduct()
    job.take_factors(view, factors)
    job.vector = vector
    return job.sweep(view, vector.shape[0], vector.shape[0])


cdef class AddGram(Product):
    cdef void visit(self, const Tile* tile, int thread) noexcept nogil:
        self.add_outer(tile, &self.factors[tile.start], thread)


def add_gram(RowView view, factors, Gram gram not None):
    """gram += X' diag(factors) X"""
    cdef AddGram job = AddGram()
    job.take_factors(view, factors)
    job.gram = gram
    job.sweep(view, gram.outers[0].size, 0)
