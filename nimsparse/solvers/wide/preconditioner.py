"""A preconditioner that is exact on the fullest columns, with one dense block for each output.

Full columns are the ones that correlate: pixels, common words, the common levels of a table's factors.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data._rows import Gram
from nimsparse.native._pool import threads_for
from nimsparse.native.simd import load_kernel
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.problem import Problem
from nimsparse.solvers.costs import PACKED_PAIR_CYCLES, Shape
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.base import MIN_DAMPING

if TYPE_CHECKING:
    from nimsparse.solvers.wide import _packed_factors
else:
    _packed_factors = load_kernel("nimsparse.solvers.wide._packed_factors")

# Dense rows are drawn in proportion to their curvature, about this many for each column.
ROWS_PER_COLUMN = 6
# Covers the rounding of sums in float32.
DAMPING = 1e-6


class DenseBlocks:
    def __init__(self, problem: Problem, size: int, fullness: Floats, spent: float) -> None:
        """`fullness` ranks the columns. The fit has `spent` so many passes without blocks."""
        self.problem, self.block = problem, problem.rows.sample()
        n_columns, stride = problem.rows.n_columns, problem.size // problem.n_outputs
        columns = np.sort(np.argsort(-fullness[:n_columns], kind="stable")[: size - problem.fit_intercept])
        if len(columns) < n_columns:
            self.block = self.block.with_columns(columns)
        self.places: Integers = np.append(columns, np.arange(n_columns, stride))
        """Within one output's weights."""
        self.factors = _packed_factors.PackedFactors(problem.n_outputs, size)
        length, n_rows = self.block.n_entries / self.block.n_rows, self.block.n_rows
        self.packed = 4 * length > size
        self.n_drawn = min(ROWS_PER_COLUMN * size, n_rows) if self.packed else n_rows
        pairs = PACKED_PAIR_CYCLES * size**2 / 2 if self.packed else 2 * length**2
        self._cycles = self.n_drawn * pairs / 2, PACKED_PAIR_CYCLES * size**3 / 3
        self.shared = problem.n_outputs > 1
        """At first the classes weigh the rows about alike, so one sum over the rows serves them all."""
        # If even that must wait, their own sums are soon due, and would replace it.
        self.shared &= self.price <= spent

    @property
    def price(self) -> float:
        """Of `renew`, in passes."""
        (summing, factor), n_outputs = self._cycles, self.problem.n_outputs
        cycles = summing * (1 if self.shared else n_outputs) + factor * n_outputs
        return cycles / Shape.of(self.problem).pass_cycles

    def _drawn(self, curvatures: Floats) -> Floats:
        """Factors with the same running sum, of which only about `n_drawn` are not zero."""
        if self.n_drawn >= len(curvatures) or not curvatures.any():
            return curvatures
        unit = curvatures.sum() / self.n_drawn
        for _ in range(3):
            unit = np.minimum(curvatures, unit).sum() / self.n_drawn
        light = curvatures < unit
        drawn = np.diff(np.floor(np.cumsum(curvatures * light) / unit), prepend=0.0)
        return np.where(light, unit * drawn, curvatures)

    def _gram(self, curvatures: Floats) -> Floats:
        block = self.block
        gram = Gram(block.n_columns, len(self.places), min(threads_for(block.n_entries), 4), self.packed)
        block.add_gram(self._drawn(curvatures), gram)
        return gram.total()

    def renew(self, point: MarginLoss, diagonal: Floats, shift: Floats) -> bool:
        """`diagonal` is the Hessian's, and `shift` is to be added to it. False if a block is not definite."""
        block, n_outputs = self.block, self.problem.n_outputs
        diagonal, shift = (vector.reshape(n_outputs, -1)[:, self.places] for vector in (diagonal, shift))
        self.problem.count_passes(self.n_drawn / block.n_rows)
        curvatures = point.diagonal
        matrices: Iterator[Floats] = map(self._gram, curvatures)
        if self.shared:
            common, totals = self._gram(curvatures.sum(axis=0)), curvatures.sum(axis=1)
            matrices, self.shared = (share * common for share in totals / totals.sum()), False
        factor = np.empty(2 * self.places.shape)
        for output, matrix in enumerate(matrices):
            # The draw can miss a column that few rows use.
            missed = np.maximum(diagonal[output] / 2 - matrix.diagonal(), 0) * (self.n_drawn < block.n_rows)
            extra = shift[output] + missed + DAMPING * matrix.diagonal() + MIN_DAMPING
            if not _cholesky.factorise(matrix, extra, factor):
                return False
            self.factors.set(output, factor, matrix.diagonal() + extra)
        return True

    def solve(self, residual: Floats, out: Floats) -> None:
        """Write the blocks' part of the preconditioned residual; both arrays have a row for each output."""
        parts = np.ascontiguousarray(residual[:, self.places])
        self.factors.solve(parts)
        out[:, self.places] = parts
