"""What reading and fitting need in memory, and how a limit is divided between the parts of a streamed fit.

Solvers, the proof and standard errors state their own needs. The allowances here are upper bounds for the
rest, and the tall and wide files of `python -m asv_bench scale` test their totals.
"""

import math
import sys
from dataclasses import dataclass, replace
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Integers
from nimsparse.convergence.lower_bound import PROOF_MATRICES, PROOF_SIZE
from nimsparse.data import _pages
from nimsparse.data.blocks import PIECE_ROWS, Block
from nimsparse.data.columns import far_off_levels
from nimsparse.data.disk.row_writer import ENTRIES_PER_ROW, SEGMENT_ENTRIES, TABLE_WIDTH
from nimsparse.data.disk.stored_rows import StoredRows
from nimsparse.data.libsvm.growing_array import HUGE_PAGE_BYTES
from nimsparse.data.libsvm.text_source import decompressor_bytes
from nimsparse.errors import MemoryLimitError, OptionError, option
from nimsparse.fitting.column_map import FeaturePenalty
from nimsparse.fitting.groups import grouped
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.standard_errors import MATRICES_AT_ONCE, MAX_WEIGHTS
from nimsparse.native._pool import pool_size
from nimsparse.native.machine import available_memory, format_bytes
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.auto import automatic, choose
from nimsparse.solvers.base import Solver
from nimsparse.solvers.costs import Shape, row_sums
from nimsparse.solvers.nim.softmax_models import state_width
from nimsparse.solvers.wide.dense_set import largest_set_bytes
from nimsparse.solvers.wide.working_set import WorkingSet
from nimsparse.streaming.limit import Limit, resident_bytes

MB = 1_000_000

# Code that is loaded late; and each thread's stack, heap and BLAS buffer.
RUNTIME_BYTES, THREAD_BYTES = 6 * MB, 2 * MB
# Counted: the text '1:1 ' becomes 16 bytes, two blocks are alive at once, and a copy of the indices is sorted.
BYTES_PER_TEXT_BYTE = 16
# The text that is parsed at one go. Longer blocks are parsed no faster.
MIN_TEXT_BYTES, MAX_TEXT_BYTES = 1 << 18, 8 << 20

# Counted: a float64 and its int32 index; and a row's label, weight and offset with a recoded copy of each.
ENTRY_BYTES, ROW_BYTES = 12, 48
# How many times a block's entries are in memory at the peak of a pass, without and with centring.
USUAL_COPIES, CENTRED_COPIES = 1.25, 5
# A working set adds a copy of its columns, and further threads' sums of up to a float64 for each entry.
SET_COPIES = 1.75
# Eight float64 for each margin: row state on its way to disk, and NumPy's temporaries in a pass.
MARGIN_BYTES = 64
# Twelve float64 for each weight: the penalty, the column map, and the start and best points.
WEIGHT_BYTES = 96
# For each weight of a finished model: its copies, and Python's numbers and text while it is saved.
MODEL_BYTES, SAVING_BYTES = 48, 190
# No solver is given less, so that narrow data keeps NIM under the tightest limit.
MIN_SOLVER_BYTES = 2 * MB

# Blocks grow to this size, where serving one costs a few per cent of a pass over it. Wide data gets larger
# ones, since each block also costs a few passes over the weights.
BLOCK_BYTES, BLOCK_BYTES_PER_WEIGHT = 64 * MB, 400
# A file with grouped labels is cut into at least this many blocks, so that NIM sees the labels mixed.
GROUPED_BLOCKS = 32
# A working set's share of the spare room. Too small a set costs ten times the passes, and small blocks far less.
SET_SHARE = 0.75


def _runtime_bytes() -> int:
    return RUNTIME_BYTES + THREAD_BYTES * pool_size()


def reading_bytes(sources: list[Any]) -> int:
    """What parsing into stored rows takes beside its text and the columns in use."""
    # The reader and the writer have four arrays each, of a huge page, and the survey has its table.
    return _runtime_bytes() + 8 * HUGE_PAGE_BYTES + TABLE_WIDTH + max(map(decompressor_bytes, sources))


def text_block_bytes(room: int) -> int:
    """The text to parse at one go, given the room beyond `reading_bytes`. Half is left for the columns."""
    spare = max(room // BYTES_PER_TEXT_BYTE - MIN_TEXT_BYTES, 0)
    return min(MIN_TEXT_BYTES + spare // 2, MAX_TEXT_BYTES)


def min_parsing_bytes(n_columns: int) -> int:
    """The least room beyond `reading_bytes`. Merging the survey's lists takes eight int64 for a column."""
    return BYTES_PER_TEXT_BYTE * MIN_TEXT_BYTES + 64 * n_columns


def _proof_bytes(size: int) -> int:
    return 8 * PROOF_MATRICES * size**2 if size <= PROOF_SIZE else 0


def _bound_lengths(bounds: Any) -> list[int]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return [length_hint(side) for side in sides] if isinstance(sides, tuple | list) else []


def _small_penalty(options: FitOptions, n_rows: int) -> Penalty:
    """A penalty of the fit's kind and strength, on as few weights as its bounds allow."""
    options, width = replace(options, penalty_factor=None), max([1, *_bound_lengths(options.bounds)])
    try:
        features = FeaturePenalty(options, width)
    except OptionError:  # the fit refuses these bounds, and knows the real width to tell the user
        features = FeaturePenalty(replace(options, bounds=(0, None)), 1)
    penalty = features.penalty(*options.strengths(n_rows))
    if options.groups is None or not penalty.has_l1:
        return penalty
    return grouped(penalty, np.zeros(1, np.int64), np.ones(1, np.int64), 1, False)


@dataclass(frozen=True)
class Allotment:
    """How a streamed fit uses its room."""

    cuts: Integers
    """The segments at which blocks begin, and then their count."""
    state_bytes: int
    solver_bytes: int


class FitMemory:
    """The bytes that one fit needs, beyond what the process held at its start."""

    def __init__(
        self,
        options: FitOptions,
        checkpoints: bool,
        n_rows: int,
        n_columns: int,
        n_entries: int,
        n_classes: int,
        example: Block | None = None,
    ) -> None:
        """With an `example` of the rows, `auto` chooses as it will in the fit. `min_bytes` needs none."""
        loss, self.options = loss_named(options.loss), options
        n_vectors = n_classes if loss.classifies and n_classes > 2 else 1
        n_outputs = n_vectors if loss.has_probabilities and options.multi_class != "ovr" else 1
        size, penalty = (n_columns + options.fit_intercept) * n_outputs, _small_penalty(options, n_rows)
        sampled = None if example is None else partial(row_sums, size, example)
        self.shape = Shape(
            n_rows, n_columns, n_entries, n_outputs, size, loss, penalty, False, sampled=sampled
        )
        self._centred = bool(example and options.fit_intercept and far_off_levels(example) is not None)
        self._covariance = 8 * MATRICES_AT_ONCE * size**2 if options.covariance and size <= MAX_WEIGHTS else 0

        # Bounds and factors for each feature are saved among the model's settings.
        factors = options.penalty_factor
        n_saved = (n_columns + 1) * n_vectors + sum(_bound_lengths(options.bounds)) + length_hint(factors)
        n_unpenalised = int(np.count_nonzero(np.equal(factors, 0))) * n_outputs if np.ndim(factors) else 0
        self._saving = _runtime_bytes() + (MODEL_BYTES + SAVING_BYTES) * n_saved
        self._fixed = (
            _runtime_bytes()
            + (WEIGHT_BYTES + 2 * 8 * pool_size()) * size  # each thread has two sums for a weight
            + (MODEL_BYTES + checkpoints * SAVING_BYTES) * n_saved
            + _proof_bytes(n_unpenalised)
            + self._covariance // 2  # the solver's Hessians are still alive while standard errors are found
            + 256 * (n_entries + ENTRIES_PER_ROW * n_rows) // SEGMENT_ENTRIES  # the tables of each segment
        )

    def _chosen(self, wanted: str | Solver, in_memory: bool, budget: int) -> tuple[Solver, Shape]:
        """Raises OptionError if the solver cannot do the job. One that was asked for is not held to `budget`."""
        shape = replace(
            self.shape, in_memory=in_memory, memory_budget=budget if wanted == "auto" else sys.maxsize
        )
        return (automatic(shape) if wanted == "auto" else choose(shape, wanted)).solver, shape

    def _solver_bytes(self, solver: Solver, shape: Shape) -> int:
        return max(solver.memory(shape), self._covariance, MIN_SOLVER_BYTES)

    def _block_bytes(self, n_rows: Any, n_entries: Any, copies: float) -> Any:
        return copies * ENTRY_BYTES * n_entries + (ROW_BYTES + MARGIN_BYTES * self.shape.n_outputs) * n_rows

    def _min_block_bytes(self) -> int:
        """The costliest segment that there can be; one long row may overfill it."""
        by_rows = self._block_bytes(SEGMENT_ENTRIES // ENTRIES_PER_ROW + 1, 0, CENTRED_COPIES)
        by_entries = self._block_bytes(1, SEGMENT_ENTRIES, CENTRED_COPIES)
        return int(max(by_rows, by_entries) + 2 * ENTRY_BYTES * self.shape.n_columns)

    def _held_bytes(self) -> int:
        """Everything but the solver, with all the rows in memory."""
        shape, copies = self.shape, CENTRED_COPIES if self._centred else 1
        rows = copies * ENTRY_BYTES * shape.n_entries + ROW_BYTES * shape.n_rows
        return self._fixed + rows + MARGIN_BYTES * shape.n_outputs * min(shape.n_rows, PIECE_ROWS)

    def streamed_bytes(self, wanted: str | Solver) -> int:
        solver = self._solver_bytes(*self._chosen(wanted, False, MIN_SOLVER_BYTES))
        return max(self._fixed + self._min_block_bytes() + solver, self._saving)

    def in_memory_bytes(self) -> int:
        """With all the rows in memory, and the solver that `fit` would use."""
        solver = self._solver_bytes(*self._chosen(self.options.solver, True, available_memory() // 2))
        return max(self._held_bytes() + solver + _proof_bytes(self.shape.size), self._saving)

    def in_memory_budget(self, room: int) -> int | None:
        """What `room` leaves to the solver beside all the rows; None if they do not fit."""
        return room - self._held_bytes() if self.in_memory_bytes() <= room else None

    def min_bytes(self) -> int:
        """Streamed; or in memory, for a solver that cannot stream."""
        try:
            return self.streamed_bytes(self.options.solver)
        except OptionError:
            return self.in_memory_bytes()

    def allot(self, room: int, stored: StoredRows) -> Allotment:
        """The solver comes first. Blocks take up to half of the rest, or what the row state leaves."""
        shape, min_block, proof = self.shape, self._min_block_bytes(), _proof_bytes(self.shape.size)
        free = room - self._fixed - min_block
        chosen, priced = self._chosen(self.options.solver, False, free)
        # The proof forms its Hessian only if that takes half the solver's budget at most.
        solver = min(max(self._solver_bytes(chosen, priced), proof) + proof, free)
        copies = CENTRED_COPIES if self._centred else USUAL_COPIES
        if isinstance(chosen, WorkingSet):
            solver += int(np.clip(largest_set_bytes(shape) - solver, 0, SET_SHARE * (free - solver)))
            copies += SET_COPIES
        spare, nim_state = free - solver, 8 * state_width(shape.n_outputs) * shape.n_rows
        totals = self._block_bytes(stored.row_bounds, stored.entry_bounds, copies)
        wanted = min(BLOCK_BYTES, totals[-1] / GROUPED_BLOCKS) if stored.grouped else BLOCK_BYTES
        wanted = max(wanted, BLOCK_BYTES_PER_WEIGHT * shape.size)
        extra = int(np.clip(wanted - min_block, 0, max(spare // 2, spare - nim_state)))
        # A block's row ends are int32.
        cuts = _cuts(totals, min(wanted, min_block + extra, ENTRY_BYTES * 2**30))
        return Allotment(cuts, spare - extra, solver)


def refusal(
    limit: Limit, memory: FitMemory, parsing: int, wider: FitMemory | None = None
) -> MemoryLimitError:
    """Says the least limit that would do. If rows are still unread, `wider` prices further features."""
    shape = memory.shape
    _pages.release_heap()
    # A second try in this process starts from its present size, and a new process may be 1 MB larger.
    base = max(limit.base, resident_bytes()) + MB
    needs = memory.min_bytes(), memory.streamed_bytes("auto")
    least, by_auto = (math.ceil((base + max(need, parsing)) / MB) for need in needs)
    if limit.total == limit.asked:
        message = f"the memory limit of {format_bytes(limit.total)} is too low"
    else:
        message = f"only {format_bytes(limit.total)} of memory is available"
    message += f"; the least that would do is {least}MB"
    if wider is not None:
        slope = (wider.min_bytes() - needs[0]) / (wider.shape.n_columns - shape.n_columns)
        message += (
            f" for {shape.n_columns:,} features, as the first {shape.n_rows:,} rows suggest, "
            f"and about {math.ceil(slope):,} bytes more for each further feature"
        )
    if by_auto < least:
        message += f" (with {option('solver', 'auto')}, {by_auto}MB)"
    return MemoryLimitError(message)


def _cuts(totals: Any, max_bytes: float) -> Integers:
    """Runs of one or more segments within `max_bytes`, given the running total of their bytes."""
    cuts = [0]
    while cuts[-1] < len(totals) - 1:
        cuts.append(
            max(int(np.searchsorted(totals, totals[cuts[-1]] + max_bytes, "right")) - 1, cuts[-1] + 1)
        )
    return np.array(cuts)
