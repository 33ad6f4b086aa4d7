"""A block of rows with its labels: the only form in which solvers see data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data import _narrowing, _products
from nimsparse.data._rows import Gram, RowView
from nimsparse.data.validation import wrap_csr
from nimsparse.native._pool import threads_for
from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.data import _scans, _tiles
else:
    _scans = load_kernel("nimsparse.data._scans")
    _tiles = load_kernel("nimsparse.data._tiles")

# Code that keeps several numbers a row in NumPy goes by pieces of this many rows, to bound its memory.
PIECE_ROWS = 1 << 16
# Values are copied to long double this many at a time.
EXTENDED_ENTRIES = 1 << 17


@dataclass(eq=False)
class Block:
    """`X` is a matrix as `checked_matrix` returns it; the vectors are contiguous float64.

    A weight vector one longer than `n_columns` ends in the intercept, whose column of ones is implicit.
    """

    X: Any
    y: Floats
    sample_weight: Floats | None = None
    offset: Floats | None = None
    first_row: int = 0
    """The block's place among its source's rows."""
    selection: ClassVar[Any] = None
    """For rows that are read in place from some of a wider block's columns, their `Selection`."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("view")}

    @property
    def n_rows(self) -> int:
        return int(self.X.shape[0])

    @property
    def n_columns(self) -> int:
        return int(self.X.shape[1])

    @property
    def is_dense(self) -> bool:
        return isinstance(self.X, np.ndarray)

    @property
    def n_entries(self) -> int:
        return int(self.X.size if isinstance(self.X, np.ndarray) else self.X.indptr.item(-1))

    @cached_property
    def view(self) -> RowView:
        X = self.X
        if self.is_dense:
            return _tiles.DenseView(X)
        if self.n_entries == self.n_rows * self.n_columns:
            return _tiles.DenseView(X.data.reshape(X.shape))
        return _tiles.CsrView(
            X.indptr, X.indices, None if _scans.all_ones(X.data) else X.data, self.n_columns
        )

    @cached_property
    def column_view(self) -> RowView | None:
        """A column-major matrix as the rows of its transpose, which plain products can read in place."""
        flags = self.X.flags if self.is_dense and self.X.size else None
        return _tiles.DenseView(self.X.T) if flags and flags.f_contiguous and not flags.c_contiguous else None

    @property
    def sketch(self) -> Any:
        """A matrix of rows from all over the block, for decisions that look at only a few."""
        return self.X

    def with_matrix(self, X: Any) -> "Block":
        return type(self)(X, self.y, self.sample_weight, self.offset, self.first_row)

    def with_columns(self, columns: Integers) -> "Block":
        """A copy on these rising columns."""
        if self.is_dense:
            return self.with_matrix(self.X[:, columns])
        return self.with_matrix(wrap_csr(*_narrowing.narrowed(self.X, columns), len(columns)))

    def with_targets(self, y: Floats, sample_weight: Floats | None) -> "Block":
        return self._with(y, sample_weight, self.offset)

    def with_offset(self, offset: Floats | None) -> "Block":
        return self._with(self.y, self.sample_weight, offset)

    def _with(self, y: Floats, sample_weight: Floats | None, offset: Floats | None) -> "Block":
        block = type(self)(self.X, y, sample_weight, offset, self.first_row)
        if "view" in vars(self):
            vars(block)["view"] = self.view
        return block

    def rows(self, start: int, stop: int) -> "Block":
        """Rows start to stop, sharing this block's values."""
        stop = min(stop, self.n_rows)
        if self.is_dense:
            X = self.X[start:stop]
        else:
            indptr = self.X.indptr[start : stop + 1]
            entries = slice(indptr[0], indptr[-1])
            X = wrap_csr(self.X.data[entries], self.X.indices[entries], indptr - indptr[0], self.n_columns)
        return Block(X, *self._vectors(slice(start, stop)), self.first_row + start)

    def take(self, rows: AnyArray) -> "Block":
        """A copy of the rows at these positions."""
        return Block(self.X[rows], *self._vectors(rows))

    def _vectors(self, rows: Any) -> tuple[Floats, Floats | None, Floats | None]:
        sample_weight, offset = (
            None if vector is None else vector[rows] for vector in (self.sample_weight, self.offset)
        )
        return self.y[rows], sample_weight, offset

    def pieces(self, n_rows: int = PIECE_ROWS) -> Iterator["Block"]:
        if self.n_rows <= n_rows:
            yield self
        else:
            yield from (self.rows(start, start + n_rows) for start in range(0, self.n_rows, n_rows))

    def row_weights(self, total_weight: float) -> Floats:
        """Each row's weight over the total weight."""
        return (
            np.full(self.n_rows, 1 / total_weight)
            if self.sample_weight is None
            else self.sample_weight / total_weight
        )

    def product(self, w: Floats) -> Floats:
        """X w"""
        if self.column_view is None or not self.n_columns <= len(w) <= self.n_columns + 1:
            return _products.product(self.view, w)
        return (
            _products.transposed(self.column_view, w[: self.n_columns], self.n_rows)
            + w[self.n_columns :].sum()
        )

    def margins(self, w: Floats) -> Floats:
        """X w + offset; 0 for a row of weight 0, which must not overflow a loss."""
        margins = self.product(w)
        if self.offset is not None:
            margins += self.offset
        if self.sample_weight is not None:
            margins *= self.sample_weight > 0
        return margins

    def transposed(self, factors: Floats, size: int) -> Floats:
        """X' factors"""
        if self.column_view is None or len(factors) != self.n_rows:
            return _products.transposed(self.view, factors, size)
        return np.concatenate([_products.product(self.column_view, factors), factors.sum(keepdims=True)])[
            :size
        ]

    def column_sizes(self, factors: Floats, size: int, *, squared: bool) -> Floats:
        """|X|' factors, or with `squared` the diagonal of X' diag(factors) X."""
        return _products.column_sizes(self.view, factors, size, squared)

    def squared_norms(self) -> Floats:
        """Of each row, without the intercept's 1."""
        return _products.squared_norms(self.view)

    def gram_product(self, factors: Floats, vector: Floats) -> Floats:
        """X' diag(factors) X vector"""
        return _products.gram_product(self.view, factors, vector)

    def add_gram(self, factors: Floats, gram: Gram) -> None:
        """gram += X' diag(factors) X"""
        _products.add_gram(self.view, factors, gram)

    def new_gram(self, size: int) -> Gram:
        n_entries = self.view.n_entries
        return Gram(self.n_columns, size, min(threads_for(n_entries), 1 + n_entries // size**2))

    def gram(self, factors: Floats, size: int) -> Floats:
        """X' diag(factors) X"""
        gram = self.new_gram(size)
        self.add_gram(factors, gram)
        return gram.total()


class ExtendedBlock(Block):
    """Sums its products in NumPy's long double, for columns so nearly parallel that their terms cancel."""

    @classmethod
    def of(cls, block: Block) -> "ExtendedBlock":
        return cls(block.X, block.y, block.sample_weight, block.offset, block.first_row)

    def _chunks(self) -> Iterator[tuple[slice, Any]]:
        length = 1 + EXTENDED_ENTRIES * self.n_rows // max(self.n_entries, 1)
        for start in range(0, self.n_rows, length):
            yield slice(start, start + length), self.rows(start, start + length).X.astype(np.longdouble)

    def product(self, w: Floats) -> Floats:
        sample_weight, intercept = np.split(w.astype(np.longdouble), [self.n_columns])
        return np.concatenate([X @ sample_weight + intercept.sum() for _, X in self._chunks()]).astype(
            np.float64
        )

    def transposed(self, factors: Floats, size: int) -> Floats:
        """Left in long double, since the sums of several blocks may still cancel."""
        factors = factors.astype(np.longdouble)
        return np.append(sum(X.T @ factors[rows] for rows, X in self._chunks()), factors.sum())[:size]
