"""Rough prices of whole fits, in processor cycles, by which `auto` chooses."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.objective.problem import Problem
from nimsparse.solvers.nim_costs import CYCLES_PER_SCATTERED_PAIR, PACKED_PAIRS_PER_CYCLE, NimCosts

# Norms take a copy of the rows, and lengths only two look-ups each.
SAMPLED_ROWS, SAMPLED_LENGTHS = 256, 16_384

# What a NIM fit takes. Lagged curvature keeps the Hessian's work to about two passes. Solves under l1
# or bounds are priced at two factorisations each, but are half as many.
NIM_PASSES, NIM_HESSIANS, NIM_SOLVES = 6, 2.5, 8
# The blocks of a softmax's Hessian take this many times their pairs' price (measured on dna and letter).
SOFTMAX_FACTOR = 8
# A Hessian of more bytes than this leaves the second cache, and a scattered update then waits for memory.
CACHED_HESSIAN, UNCACHED_FACTOR = 4e6, 2.5

# Beside its entries, a pass of a wide solver pays for Python, for its vectors, and for fetching the rows.
PASS_OVERHEAD_CYCLES, CYCLES_PER_WEIGHT = 150_000, 30
STREAMED_CYCLES_PER_ENTRY, ROUND_TRIP_CYCLES, SHIPPED_CYCLES_PER_NUMBER = 5, 1e8, 50
# Dual ascent takes about LEAST + SLOPE * stiffness epochs, each a pass and an equation for every row.
DUAL_MIN_EPOCHS, DUAL_SLOPE, DUAL_CYCLES_PER_ROW = 8, 10, 120
# With fewer rows than this share of the columns, the rows' own angles bound the epochs, whatever the penalty.
FEW_ROWS, FEW_ROWS_EPOCHS = 0.75, 60
# Under l1 few rows also bound the number of non-zero weights.
FEW_ROWS_SAVING = 3
# CG takes about LEAST + SLOPE * sqrt(stiffness) passes, up to MOST; l1, bounds and balls take several times that.
CG_MIN_PASSES, CG_SLOPE, CG_MAX_PASSES, FACE_FACTOR = 15, 30, 300, 3
# The same for the working set, whose Newton steps also have a fixed price.
SET_MIN_PASSES, SET_SLOPE, SET_MAX_PASSES, SET_OVERHEAD_CYCLES = 20, 80, 400, 3e7
# Columns that are this full mostly correlate, which slows every method but a dense Hessian.
DENSE_SHARE, CORRELATED_FACTOR = 0.1, 2


def _row_sums(pair_cycles: float, block: Block) -> Floats:
    """The rows' count, Hessian cycles, squared norms and targets, each summed from evenly spaced rows."""

    def spaced(most: int) -> Integers:
        return np.arange(0, block.n_rows, -(-block.n_rows // most))

    cycles = block.n_columns**2 / 2 / PACKED_PAIRS_PER_CYCLE
    if not block.is_dense:
        # Priced row by row, since a few long rows can hold most of the pairs.
        rows = spaced(SAMPLED_LENGTHS)
        lengths = (block.X.indptr[rows + 1] - block.X.indptr[rows]).astype(float)
        cycles = float(np.minimum(pair_cycles * lengths**2 / 2, cycles).mean())
    sample = block if block.n_rows <= SAMPLED_ROWS else block.take(spaced(SAMPLED_ROWS))
    with np.errstate(over="ignore", invalid="ignore"):
        return block.n_rows * np.array([1, cycles, sample.squared_norms().mean(), block.y.mean()])


@dataclass(frozen=True)
class FitCosts:
    problem: Problem

    @cached_property
    def one_pass(self) -> float:
        problem, rows = self.problem, self.problem.rows
        cycles = NimCosts(problem).gradient_pass + PASS_OVERHEAD_CYCLES + CYCLES_PER_WEIGHT * problem.size
        if not rows.local:
            return cycles + ROUND_TRIP_CYCLES
        return cycles if rows.in_memory else cycles + STREAMED_CYCLES_PER_ENTRY * rows.n_entries

    @cached_property
    def _row_means(self) -> Floats:
        """A cluster's `sample` is a handful of rows, so there every partition is asked."""
        rows, uncached = self.problem.rows, 8 * self.problem.size**2 > CACHED_HESSIAN
        sums_of = partial(_row_sums, CYCLES_PER_SCATTERED_PAIR * (UNCACHED_FACTOR if uncached else 1))
        sums = sums_of(rows.sample()) if rows.local else rows.reduce(sums_of)
        return sums[1:] / sums[0]

    @cached_property
    def hessian(self) -> float:
        problem, per_row = self.problem, float(self._row_means[0])
        blocks = 1 if problem.n_outputs == 1 else SOFTMAX_FACTOR * math.comb(problem.n_outputs + 1, 2)
        return problem.rows.n_rows * per_row * blocks

    @cached_property
    def nim(self) -> float:
        problem = self.problem
        solve = NimCosts(problem).solve + SHIPPED_CYCLES_PER_NUMBER * problem.size**2 * (
            not problem.rows.local
        )
        if problem.loss.quadratic:
            return 2 * (self.one_pass + solve) + self.hessian
        return (
            NIM_PASSES * self.one_pass
            + NIM_HESSIANS * self.hessian
            + NIM_SOLVES * solve / (1 if problem.penalty.smooth else 2)
        )

    @property
    def mean_squared_norm(self) -> float:
        return float(self._row_means[1])

    @cached_property
    def stiffness(self) -> float:
        """How far one row's loss can outweigh the penalty along that row, for weights of about 1."""
        problem, penalty = self.problem, self.problem.penalty
        strength, curvature = float(penalty.l2.max()), problem.loss.curvature_bound
        if not penalty.smooth:
            strength = max(strength, float(penalty.l1.max()), penalty.bounded / problem.rows.n_rows)
        if curvature == math.inf:
            curvature = float(self._row_means[2])
        stiffness = (
            curvature * self.mean_squared_norm / problem.rows.n_rows / strength if strength else math.inf
        )
        return stiffness if stiffness >= 0 else math.inf

    @property
    def few_rows(self) -> bool:
        return self.problem.rows.n_rows < FEW_ROWS * self.problem.rows.n_columns

    def _passes(self, count: float) -> float:
        rows = self.problem.rows
        correlated = rows.n_entries > DENSE_SHARE * rows.n_rows * rows.n_columns and not self.few_rows
        return count * self.one_pass * (CORRELATED_FACTOR if correlated else 1)

    @property
    def dual_cd(self) -> float:
        epochs = DUAL_MIN_EPOCHS + DUAL_SLOPE * self.stiffness
        epoch = 1 + DUAL_CYCLES_PER_ROW * self.problem.rows.n_rows / self.one_pass
        return self._passes(epoch * (min(epochs, FEW_ROWS_EPOCHS) if self.few_rows else epochs))

    @property
    def newton_cg(self) -> float:
        passes = min(CG_MIN_PASSES + CG_SLOPE * math.sqrt(self.stiffness), CG_MAX_PASSES)
        return self._passes(passes * (1 if self.problem.penalty.smooth else FACE_FACTOR))

    @property
    def working_set(self) -> float:
        passes = min(SET_MIN_PASSES + SET_SLOPE * math.sqrt(self.stiffness), SET_MAX_PASSES)
        return SET_OVERHEAD_CYCLES + self._passes(passes / (FEW_ROWS_SAVING if self.few_rows else 1))
