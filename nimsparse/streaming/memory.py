"""What each part of a fit needs in memory, and how a limit is shared out between them.

The allowances are upper bounds on measured peaks; `python -m asv_bench.scale` tests the totals.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Integers
from nimsparse.convergence.stopping import PROOF_SIZE
from nimsparse.data import _pages
from nimsparse.data.blocks import PIECE_ROWS, Block
from nimsparse.data.columns import far_off_levels
from nimsparse.data.disk.row_writer import ENTRIES_PER_ROW, SEGMENT_ENTRIES, TABLE_WIDTH
from nimsparse.data.disk.stored_rows import Shape, StoredRows
from nimsparse.data.libsvm.growing_array import HUGE_PAGE_BYTES
from nimsparse.data.libsvm.text_source import HEAD_BYTES, is_plain, stored_size
from nimsparse.data.sources import MemoryRows
from nimsparse.errors import MemoryLimitError, OptionError
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.standard_errors import MATRICES_AT_ONCE, MAX_WEIGHTS
from nimsparse.native._pool import pool_size
from nimsparse.native.machine import available_memory, format_bytes, require_memory
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.problem import Problem
from nimsparse.solvers import costs
from nimsparse.solvers.auto import automatic, choose
from nimsparse.solvers.base import Solver
from nimsparse.streaming.limit import Limit, resident_bytes

MB = 1_000_000
UNLIMITED = 1 << 62
# Code that is loaded late, and each thread's stack, heap and BLAS buffer.
RUNTIME_BYTES, THREAD_BYTES = 6 * MB, 2 * MB
# How much the size of the same program differs from one start to the next.
START_UP_SPREAD = 1 * MB

# The reader and the writer have four arrays each, of a huge page; a table has the columns in use.
READER_BYTES = 8 * HUGE_PAGE_BYTES + TABLE_WIDTH
# The text '1:1 ' becomes 16 bytes, two blocks are alive at a time, and the indices are sorted in a copy.
BYTES_PER_TEXT_BYTE = 16
# Longer blocks of text are parsed no faster.
MIN_TEXT_BYTES, MAX_TEXT_BYTES = 1 << 18, 8 << 20
# Covers bzip2, and xz at its default level. An xz file's header says what it takes.
DECOMPRESSOR_BYTES = 9 * MB
XZ_MAGIC, LZMA2_FILTER = b"\xfd7zXZ\x00", b"\x21\x01"
# Sorting newly met indices into the known ones.
SURVEY_BYTES_PER_COLUMN = 64

# A value and its index; and room for a solver's or the centring's copies of a block.
ENTRY_BYTES, USUAL_COPIES, CENTRED_COPIES = 12, 1.25, 5
# A row's label, weight and offset, and their recoded copies.
ROW_BYTES = 48
# For each of a row's margins: state on its way to disk, and NumPy's temporaries in a pass.
MARGIN_BYTES = 64
# The tables of a segment, while they grow, and its block's place in the order.
SEGMENT_BYTES = 256
# The penalty, the layout and the best point; and each thread's sums.
WEIGHT_BYTES, THREAD_SUM_BYTES = 96, 16
# For each of a finished model's weights: its copies, and Python's numbers and text when it is saved.
MODEL_BYTES, SAVING_BYTES = 48, 190
# Matrices as large as the Hessian that a proof holds at once.
PROOF_MATRICES = 4
# No solver is given less: it lets narrow data keep NIM under the tightest limit.
MIN_SOLVER_BYTES = 2 * MB
# The cost of a further feature is taken over at least this many, so that it rises above that floor.
FURTHER_COLUMNS = 100_000

# Beyond this, the fixed cost of serving a block is a few per cent of a pass over it.
BLOCK_BYTES = 64 * MB
# Each block also costs a few passes over the weights.
BLOCK_BYTES_PER_WEIGHT = 400
# A file with grouped labels is cut into this many blocks at least. More saved NIM less than they cost.
GROUPED_BLOCKS = 32


def _decompressor_bytes(source: Any) -> int:
    if stored_size(source) is None:
        return DECOMPRESSOR_BYTES
    with open(source, "rb") as file:
        head = file.read(HEAD_BYTES)
    # The first block's header starts at byte 12 with its length, and its last filter names the dictionary.
    place = head.rfind(LZMA2_FILTER, 14, 12 + 4 * head[12]) if head[13:] and head.startswith(XZ_MAGIC) else -1
    if place < 0:
        return 0 if is_plain(head) else DECOMPRESSOR_BYTES
    code = min(int.from_bytes(head[place + 2 : place + 3]), 40)
    return MB + ((2 | code & 1) << (code // 2 + 11))


class ReadingPlan:
    def __init__(self, sources: list[Any]) -> None:
        self._fixed = _runtime_bytes() + READER_BYTES + max(map(_decompressor_bytes, sources))

    def need(self, text_bytes: int = MIN_TEXT_BYTES, n_columns: int = 0) -> int:
        return self._fixed + BYTES_PER_TEXT_BYTE * text_bytes + SURVEY_BYTES_PER_COLUMN * n_columns

    def text_bytes(self, room: int) -> int:
        """The reader's block: half of what is spare goes to it, and half is left for the columns."""
        spare = max(room - self.need(), 0) // 2
        return min(MIN_TEXT_BYTES + spare // BYTES_PER_TEXT_BYTE, MAX_TEXT_BYTES)


def _runtime_bytes() -> int:
    return RUNTIME_BYTES + THREAD_BYTES * pool_size()


class _Outline(MemoryRows):
    """The shape of some rows, with one empty row of each class: enough to ask a solver what it would need."""

    def __init__(self, shape: Shape, n_classes: int, example: Block | None) -> None:
        super().__init__(Block(sparse.csr_array((n_classes, shape.n_columns)), np.arange(float(n_classes))))
        self.n_rows, self.n_entries, self._example = shape.n_rows, shape.n_entries, example

    def sample(self) -> Block:
        return self._example or self.block

    def map(self, transform: Callable[[Block], Block], n_columns: int | None = None) -> "_Outline":
        return self


@dataclass(frozen=True)
class MemoryShares:
    cuts: Integers
    """The segments at which blocks begin, and then their count."""
    state_bytes: int
    solver_bytes: int


class MemoryPlan:
    """The needs of one fit, beyond what the process held at its start."""

    def __init__(
        self,
        shape: Shape,
        n_classes: int,
        options: FitOptions,
        checkpoints: bool,
        example: Block | None = None,
    ) -> None:
        """With an `example` of the rows, `auto` chooses as it will in the fit; the least need is the same without."""
        self._example = example
        self.centred = bool(example and options.fit_intercept and far_off_levels(example) is not None)
        self.shape, self.options, self._checkpoints = shape, options, checkpoints
        classifies = loss_named(options.loss).classifies
        self._n_classes = max(n_classes, 2) if classifies else 2
        n_vectors = self._n_classes if self._n_classes > 2 else 1
        multinomial = loss_named(options.loss).has_probabilities and options.multi_class != "ovr"
        self._n_outputs = n_vectors if multinomial else 1
        self._size = (shape.n_columns + 1) * self._n_outputs
        # Bounds and factors for each feature are among the model's settings.
        sides = options.bounds if isinstance(options.bounds, tuple | list) else ()
        listed = sum(map(length_hint, (*sides, options.penalty_factor)))
        model_size = (shape.n_columns + 1) * n_vectors + listed
        self._saving = _runtime_bytes() + (MODEL_BYTES + SAVING_BYTES) * model_size
        self._fixed = _runtime_bytes() + self._dense_bytes()
        self._fixed += (WEIGHT_BYTES + THREAD_SUM_BYTES * pool_size()) * self._size
        self._fixed += (MODEL_BYTES + checkpoints * SAVING_BYTES) * model_size
        self._fixed += SEGMENT_BYTES * (shape.n_entries + ENTRIES_PER_ROW * shape.n_rows) // SEGMENT_ENTRIES
        self._problem: Problem | None = None

    @property
    def _covariance_bytes(self) -> int:
        return (
            8
            * MATRICES_AT_ONCE
            * self._size**2
            * (bool(self.options.covariance) and self._size <= MAX_WEIGHTS)
        )

    def _dense_bytes(self) -> int:
        """The proof's Hessian on unpenalised weights, and the solver's while standard errors are found."""
        factors = self.options.penalty_factor
        free = int(np.count_nonzero(np.equal(factors, 0))) * self._n_outputs if np.ndim(factors) else 0
        return 8 * PROOF_MATRICES * free**2 * (free <= PROOF_SIZE) + self._covariance_bytes // 2

    def _outline_problem(self) -> Problem:
        require_memory(WEIGHT_BYTES * self._size, f"a fit of {self._size:,} weights")
        rows = _Outline(self.shape, self._n_classes, self._example)
        options = replace(self.options, class_weight=None, penalty_factor=None)
        try:
            task = FitProblem(rows, options)
        except OptionError:  # bounds for each feature, of which the outline lacks some
            task = FitProblem(rows, replace(options, bounds=(0, None)))
        return next(task.problems(*options.strengths(self.shape.n_rows)))

    def _solver_bytes(self, wanted: str | Solver, in_memory: bool, budget: int) -> int:
        """Raises OptionError if the solver cannot do the job."""
        problem = self._problem = self._problem or self._outline_problem()
        problem.rows.in_memory = in_memory
        problem.rows.memory_budget = budget if wanted == "auto" else UNLIMITED
        shape = costs.Shape.of(problem)
        solver = automatic(shape).solver if wanted == "auto" else choose(shape, wanted).solver
        return max(solver.memory(shape), self._covariance_bytes, MIN_SOLVER_BYTES)

    def _block_bytes(self, n_rows: Any, n_entries: Any, copies: float) -> Any:
        return copies * ENTRY_BYTES * n_entries + (ROW_BYTES + MARGIN_BYTES * self._n_outputs) * n_rows

    def _least_block(self) -> int:
        """The costliest segment that there can be; one long row may overfill it."""
        by_rows = self._block_bytes(SEGMENT_ENTRIES // ENTRIES_PER_ROW + 1, 0, CENTRED_COPIES)
        by_entries = self._block_bytes(1, SEGMENT_ENTRIES, CENTRED_COPIES)
        return int(max(by_rows, by_entries) + 2 * ENTRY_BYTES * self.shape.n_columns)

    def streamed_need(self, wanted: str | Solver | None = None) -> int:
        solver = self._solver_bytes(wanted or self.options.solver, False, MIN_SOLVER_BYTES)
        return max(self._fixed + self._least_block() + solver, self._saving)

    def _held_bytes(self) -> int:
        n_rows = self.shape.n_rows
        rows = (
            ENTRY_BYTES * self.shape.n_entries * (CENTRED_COPIES if self.centred else 1) + ROW_BYTES * n_rows
        )
        return self._fixed + rows + MARGIN_BYTES * self._n_outputs * min(n_rows, PIECE_ROWS)

    def held_need(self) -> int:
        """With all the rows in memory, and the solver that `fit` would use."""
        solver = self._solver_bytes(self.options.solver, True, available_memory() // 2)
        return max(self._held_bytes() + solver + self._proof_bytes(), self._saving)

    def held_budget(self, room: int) -> int:
        return room - self._held_bytes()

    def _proof_bytes(self) -> int:
        return 8 * PROOF_MATRICES * self._size**2 * (self._size <= PROOF_SIZE)

    def min_need(self) -> int:
        """Streamed; or held, for a solver that cannot stream."""
        try:
            return self.streamed_need()
        except OptionError:
            return self.held_need()

    def share_out(self, room: int, stored: StoredRows) -> MemoryShares:
        """The solver comes first. Blocks take up to half of the rest, or what the row state leaves."""
        free = room - self._fixed - self._least_block()
        solver = self._solver_bytes(self.options.solver, False, free)
        # The proof takes its Hessian only if that is half the budget at most.
        spare = free - min(max(solver + self._proof_bytes(), 2 * self._proof_bytes()), free)
        usual_state = 2 * 8 * self._n_outputs * self.shape.n_rows
        costs = self._block_bytes(
            stored.row_bounds, stored.entry_bounds, CENTRED_COPIES if self.centred else USUAL_COPIES
        )
        wanted = min(BLOCK_BYTES, costs[-1] / GROUPED_BLOCKS) if self.shape.grouped else BLOCK_BYTES
        wanted = max(wanted, BLOCK_BYTES_PER_WEIGHT * self._size)
        extra = int(np.clip(wanted - self._least_block(), 0, max(spare // 2, spare - usual_state)))
        cuts = _cuts(costs, min(wanted, self._least_block() + extra, ENTRY_BYTES * 2**30))
        return MemoryShares(cuts, spare - extra, free - spare)

    def refusal(self, limit: Limit, reading: ReadingPlan, whole: bool = True) -> MemoryLimitError:
        """Says the least limit that would do. `whole` is False if some rows are still unread."""
        shape, floor = self.shape, reading.need(n_columns=self.shape.n_columns)
        needs = [self.min_need()]
        if self.options.solver != "auto":
            needs.append(self.streamed_need("auto"))
        per_column = 0 if whole else self._bytes_per_further_column(needs[0])
        self._problem = None
        _pages.release_heap()
        # A second try in this process would start from its present size.
        base = max(limit.base, resident_bytes()) + START_UP_SPREAD
        least, *by_auto = (f"{math.ceil((base + max(need, floor)) / MB)}MB" for need in needs)
        if limit.total == limit.asked:
            message = f"the memory limit of {format_bytes(limit.total)} is too low"
        else:
            message = f"only {format_bytes(limit.total)} of memory is available"
        message += f"; the least that would do is {least}"
        if not whole:
            message += (
                f" for {shape.n_columns:,} features, as the first {shape.n_rows:,} rows suggest, "
                f"and about {per_column:,} bytes more for each further feature"
            )
        if by_auto and needs[1] < needs[0] and by_auto[0] != least:
            message += f" (with solver='auto', {by_auto[0]})"
        return MemoryLimitError(message)

    def _bytes_per_further_column(self, need: int) -> int:
        step = max(self.shape.n_columns // 4, FURTHER_COLUMNS)
        wider = replace(self.shape, n_columns=self.shape.n_columns + step)
        return math.ceil(
            (MemoryPlan(wider, self._n_classes, self.options, self._checkpoints).min_need() - need) / step
        )


def _cuts(costs: Any, most: float) -> Integers:
    """Runs of segments that cost `most` at the most, given the running total; a run has one at least."""
    cuts = [0]
    while cuts[-1] < len(costs) - 1:
        cuts.append(max(int(np.searchsorted(costs, costs[cuts[-1]] + most, "right")) - 1, cuts[-1] + 1))
    return np.array(cuts)
