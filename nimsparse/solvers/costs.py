"""The plain shape of a problem, and rough prices of work on it in processor cycles.

The prices were fitted to profiles on a Xeon with AVX-512. They choose solvers and batch sizes, never answers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data import _probe
from nimsparse.data.blocks import Block
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Problem

ROW_CYCLES, ENTRY_CYCLES, STREAMED_ENTRY_CYCLES = 40, 3, 5
DENSE_OUTPUT_CYCLES, SPARSE_OUTPUT_CYCLES = 0.35, 1
# For each pair of a row's entries: scattered into a Hessian in the second cache or beyond it, or packed in panels.
SCATTERED_PAIR_CYCLES, UNCACHED_PAIR_CYCLES, PACKED_PAIR_CYCLES = 1.5, 4, 1 / 12
CACHED_WEIGHTS = 700
# Python's share of a pass and of a solve, and the vector work for each weight or entry of the Hessian.
PASS_CYCLES, SOLVE_CYCLES, NUMBER_CYCLES = 150_000, 400_000, 30
# A cluster's round trip, about 25 ms, and each number that it ships.
ROUND_CYCLES, SHIPPED_NUMBER_CYCLES = 6e7, 80
# Norms take a look at each entry, and lengths only two look-ups a row.
SAMPLED_NORMS, SAMPLED_ENTRIES, SAMPLED_LENGTHS = 128, 16_384, 4096


def _pair_cycles(size: int, n_columns: int, lengths: Floats | float) -> float:
    """A row's price in the Hessian, averaged over rows of these lengths: a few long ones can hold most pairs."""
    scattered = (SCATTERED_PAIR_CYCLES if size <= CACHED_WEIGHTS else UNCACHED_PAIR_CYCLES) * lengths**2
    packed = PACKED_PAIR_CYCLES * n_columns**2
    if isinstance(scattered, np.ndarray):
        return float(np.minimum(scattered, packed).sum()) / len(scattered) / 2
    return min(scattered, packed) / 2


def row_sums(size: int, block: Block) -> Floats:
    """The rows' count, price in the Hessian, squared norms and targets, each summed from evenly spaced rows."""
    X = block.sketch
    n_rows = X.shape[0]
    by_norms, by_lengths = -(-n_rows // SAMPLED_NORMS), -(-n_rows // SAMPLED_LENGTHS)
    with np.errstate(over="ignore", invalid="ignore"):
        if block.is_dense:
            rows, lengths = (
                X[:: max(by_norms, min(n_rows // 4, X.size // SAMPLED_ENTRIES))],
                float(block.n_columns),
            )
            squared_norm = np.einsum("ij,ij->", rows, rows, dtype=np.float64) / len(rows)
        else:
            lengths = np.subtract(X.indptr[1::by_lengths], X.indptr[:-1:by_lengths], dtype=np.float64)
            squared_norm = _probe.mean_squared_norm(X, by_norms)
        means = _pair_cycles(size, block.n_columns, lengths), squared_norm, block.y.sum() / block.n_rows
        return block.n_rows * np.array([1, *means])


@dataclass
class Shape:
    """All that choosing a solver and planning its memory need to know. It holds no rows."""

    n_rows: int
    n_columns: int
    n_entries: int
    n_outputs: int
    size: int
    loss: Loss
    penalty: Penalty
    """Only its kind and strength count, so it may be one on fewer weights."""
    in_memory: bool
    memory_budget: int | None = None
    local: bool = True
    concurrency: int = 1
    sampled: Callable[[], Floats] | None = None
    """Gives `row_sums`. Without it the rows are taken to be of one length, and hard."""
    spread: float = math.inf
    """The loss of the best constant margin."""
    along_path: bool = False
    """Whether fits at weaker penalties are to follow."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if isinstance(problem.known_shape, cls):
            return problem.known_shape
        rows, sums_of = problem.rows, partial(row_sums, problem.size)
        sizes = rows.n_rows, rows.n_columns, rows.n_entries, problem.n_outputs, problem.size
        place = rows.in_memory, rows.memory_budget, rows.local, rows.concurrency
        # A cluster's `sample` is a handful of rows, so there every partition is asked.
        sampled = (lambda: sums_of(rows.sample())) if rows.local else partial(rows.reduce, sums_of)
        problem.known_shape = shape = cls(
            *sizes, problem.loss, problem.penalty, *place, sampled, problem.targets.spread
        )
        return shape

    @cached_property
    def _row_means(self) -> Floats:
        if self.sampled is None:
            return np.array([self.mean_row_cycles, math.inf, 1.0])
        sums = self.sampled()
        return sums[1:] / sums[0]

    @property
    def mean_squared_norm(self) -> float:
        return float(self._row_means[1])

    @cached_property
    def stiffness(self) -> float:
        """How far one row's curvature outweighs the penalty along that row: a condition number over n."""
        penalty, curvature = self.penalty, self.loss.max_curvature
        strength = max(penalty.strongest, penalty.bounded / self.n_rows)
        if curvature == math.inf:
            mean = self._row_means[2:]
            curvature = (
                float(self.loss.kernel.evaluate(mean, np.array([self.loss.link(mean[0])]))[2][0]) or 1.0
            )
        stiffness = curvature * self.mean_squared_norm / self.n_rows / strength if strength else math.inf
        return stiffness if stiffness >= 0 else math.inf

    @property
    def l1_over_noise(self) -> float:
        """A common l1, or else 0, over the gradient that chance alone gives a column. Above 1, few can enter."""
        variance = 2 * self.spread * self.stiffness * self.penalty.strongest / self.n_columns
        return float(self.penalty.thresholds.min()) / math.sqrt(variance) if variance > 0 else 0.0

    @cached_property
    def mean_row_cycles(self) -> float:
        """The price in the Hessian of a row of mean length."""
        return _pair_cycles(self.size, self.n_columns, self.n_entries / self.n_rows)

    @property
    def packs_rows(self) -> bool:
        return self.mean_row_cycles >= PACKED_PAIR_CYCLES * self.n_columns**2 / 2

    @property
    def gradient_cycles(self) -> float:
        return self.n_outputs * (ROW_CYCLES * self.n_rows + ENTRY_CYCLES * self.n_entries)

    def hessian_cycles(self, sampled: bool = False) -> float:
        row = float(self._row_means[0]) if sampled else self.mean_row_cycles
        return self.n_rows * row * math.comb(self.n_outputs + 1, 2)

    @property
    def pass_cycles(self) -> float:
        """Of a gradient or a Hessian product, with the overheads of the rows' source."""
        fetching = (
            0 if self.in_memory else STREAMED_ENTRY_CYCLES * self.n_entries if self.local else ROUND_CYCLES
        )
        rows = self.gradient_cycles
        if self.n_outputs > 1:
            # One trip to memory serves all the outputs.
            entry = (
                DENSE_OUTPUT_CYCLES
                if self.n_entries == self.n_rows * self.n_columns
                else SPARSE_OUTPUT_CYCLES
            )
            rows = self.n_outputs * (ROW_CYCLES / 4 * self.n_rows + entry * self.n_entries)
        return rows + PASS_CYCLES + NUMBER_CYCLES * self.size + fetching

    @property
    def solve_cycles(self) -> float:
        """Of a dense Newton step. Under l1 or bounds it takes about two factorisations."""
        cycles = PACKED_PAIR_CYCLES * self.size**3 / 6 + NUMBER_CYCLES * self.size**2
        shipping = 0 if self.local else ROUND_CYCLES + SHIPPED_NUMBER_CYCLES * self.size**2
        return SOLVE_CYCLES + cycles * (1 if self.penalty.smooth else 2) + shipping
