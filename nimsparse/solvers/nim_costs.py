"""Rough prices, in processor cycles, of NIM's two kinds of work. They set its batches and guide `auto`."""

import math
from dataclasses import dataclass

from nimsparse.objective.problem import Problem

CYCLES_PER_ROW = 40
CYCLES_PER_ENTRY = 3
CYCLES_PER_SCATTERED_PAIR = 1.5
PACKED_PAIRS_PER_CYCLE = 12
SOLVE_OVERHEAD_CYCLES = 400_000
# Summing, mirroring and multiplying the Hessian, and LAPACK's slow start on small panels.
SOLVE_CYCLES_PER_ENTRY = 28
# More batches than this save no further epoch.
MAX_BATCHES = 8
# Solves may take this share of the time that the rows take.
SOLVE_SHARE = 0.3
# Revisiting more than this times sqrt(rows * weights) no longer improves the first epoch.
WARMUP_ROWS = 20
# Below this, float32 saves less than the passes that its rounding may add.
SINGLE_FROM_CYCLES = 5e7


@dataclass(frozen=True)
class NimCosts:
    problem: Problem

    @property
    def row_length(self) -> float:
        return self.problem.rows.n_entries / self.problem.rows.n_rows

    @property
    def gradient_pass(self) -> float:
        per_row = CYCLES_PER_ROW + CYCLES_PER_ENTRY * self.row_length
        return self.problem.rows.n_rows * self.problem.n_outputs * per_row

    @property
    def _packed_row(self) -> float:
        return self.problem.rows.n_columns**2 / 2 / PACKED_PAIRS_PER_CYCLE

    @property
    def _scattered_row(self) -> float:
        return CYCLES_PER_SCATTERED_PAIR * self.row_length**2 / 2

    @property
    def hessian_pass(self) -> float:
        outputs = self.problem.n_outputs
        return (
            self.problem.rows.n_rows
            * min(self._packed_row, self._scattered_row)
            * outputs
            * (outputs + 1)
            / 2
        )

    @property
    def solve(self) -> float:
        size = self.problem.size
        cycles = size**3 / 6 / PACKED_PAIRS_PER_CYCLE + SOLVE_CYCLES_PER_ENTRY * size**2
        return SOLVE_OVERHEAD_CYCLES + cycles * (1 if self.problem.penalty.smooth else 2)

    @property
    def single_pays(self) -> bool:
        return self._packed_row < self._scattered_row and self.hessian_pass > SINGLE_FROM_CYCLES

    @property
    def warmup(self) -> tuple[int, int] | None:
        """The shortest and longest leading parts that the first epoch revisits, if that pays."""
        n_rows, size = self.problem.rows.n_rows, self.problem.size
        top = int(min(n_rows / 4, WARMUP_ROWS * math.sqrt(n_rows * size)))
        least = self.problem.rows.n_columns
        # A quadratic loss is its own model, so one solve is all it needs.
        if self.problem.loss.quadratic or top < least or self.gradient_pass + self.hessian_pass < self.solve:
            return None
        return least, top

    @property
    def batch_size(self) -> int:
        batches = round((self.gradient_pass + self.hessian_pass / 4) / self.solve * SOLVE_SHARE)
        return -(-self.problem.rows.n_rows // (min(max(batches, 1), MAX_BATCHES) if self.warmup else 1))
