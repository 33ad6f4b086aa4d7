"""Parse chunks of text, several at once, straight into the arrays of one CSR matrix.

The calling thread reads each chunk and sets aside a row for each line and an entry for each colon; other
threads fill that room. Room left over by comments, blank lines and zeros is closed up as chunks are accepted.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nimsparse.data.libsvm.array import LibsvmArray
from nimsparse.data.libsvm.diagnosis import MAX_INDEX
from nimsparse.data.libsvm.growing_array import GrowingArray
from nimsparse.data.libsvm.text_chunks import Chunk, Chunker, kernel
from nimsparse.errors import DataError, option
from nimsparse.native.machine import require_memory, thread_count

MAX_NARROW = 2**31 - 1
# Starting threads costs more than they save on less text than this.
SERIAL_BYTES = 1 << 18
# One thread reads the text, and cannot feed more parsers than this.
MAX_THREADS = 16
# Chunks in flight for each thread, so that none waits for the reader.
CHUNKS_PER_THREAD = 2
# Once this many reserved rows and entries have gone unused, wait for the threads and reuse the room.
MAX_SLACK = 1 << 20
# Growing pauses the threads and unwritten room is free, so small arrays grow in long strides. Large ones add
# an eighth, since systems limit even unused address space.
FAST_GROWTH = 15
FAST_GROWTH_ITEMS = 1 << 24
# Free memory is looked up once for each step of this size.
MEMORY_STEP_BYTES = 64 << 20
STREAMING_ADVICE = f"a fit straight from the file (fit_file) can stream it within a {option('memory_limit')}"


class Status(IntEnum):
    """The parser's results, in the order of parse_lines.h."""

    PARSED = 0
    BAD_TOKEN = 1
    REPEATED_INDEX = 2
    INDEX_ZERO = 3
    NEEDS_64_BITS = 4


class Parsed(NamedTuple):
    status: int
    rows: int
    entries: int
    highest: int
    highest_line: int
    line: int
    offset: int
    repeated: int


@dataclass
class _Job:
    chunk: Chunk
    first_row: int
    first_entry: int
    parsed: Future[Parsed] | Parsed


class CsrBuilder:
    """Collects rows. A `base` of None means 1 until an index 0 turns up."""

    def __init__(self, base: int | None, n_threads: int | None) -> None:
        self.rows = self.entries = 0
        self.base = 1 if base is None else base
        self._base_is_fixed = base is not None
        self._highest = -1
        self._highest_place: tuple[Chunker, int] | None = None
        self._labels, self._values = GrowingArray(np.float64), GrowingArray(np.float64)
        self._row_starts, self._columns = GrowingArray(np.int32), GrowingArray(np.int32)
        self._row_starts.reserve(1, 0)
        self._row_starts.items[0] = 0
        self._n_threads = n_threads
        self._pool: ThreadPoolExecutor | None = None
        self._jobs: deque[_Job] = deque()
        self._max_jobs = 0
        self._next_row = self._next_entry = self._text_bytes = 0
        self._cleared_bytes = MEMORY_STEP_BYTES

    def add(self, chunks: Iterator[Chunk]) -> None:
        """Parse `chunks`, and raise the error that comes first in the text. No thread outlives the call."""
        try:
            while chunk := self._next_chunk(chunks):
                self._start_threads(chunk)
                self._submit(chunk)
                self._accept_until(self._max_jobs)
            self._accept_until(0)
        finally:
            if self._pool:
                self._pool.shutdown(cancel_futures=True)
            self._pool, self._max_jobs = None, 0

    def finish(self, n_features: int | None = None) -> tuple[csr_array, np.ndarray]:
        """The rows and their labels."""
        width = max(self._highest + 1 - self.base, 0)
        if width > (MAX_INDEX if n_features is None else n_features):
            raise self._too_wide(n_features)
        width = width if n_features is None else n_features
        if width > MAX_NARROW:
            self._widen()
        values, columns = self._values.finish(self.entries), self._columns.finish(self.entries)
        X = LibsvmArray((values, columns, self._row_starts.finish(self.rows + 1)), shape=(self.rows, width))
        X.has_canonical_format = True
        X.index_base = self.base
        return X, self._labels.finish(self.rows)

    def _too_wide(self, n_features: int | None) -> DataError:
        assert self._highest_place is not None
        origin, line = self._highest_place
        limit = "the limit of 2^63 - 1 columns" if n_features is None else option("n_features", n_features)
        return origin.error(line, f"index {self._highest}, counted from {self.base}, is beyond {limit}")

    def _next_chunk(self, chunks: Iterator[Chunk]) -> Chunk | None:
        try:
            return next(chunks, None)
        except DataError as error:
            later_error = error
        self._accept_until(0)
        raise later_error

    def _start_threads(self, chunk: Chunk) -> None:
        self._text_bytes += chunk.size
        if self._pool is None and self._text_bytes > SERIAL_BYTES:
            self._n_threads = min(thread_count(self._n_threads), MAX_THREADS)
            if self._n_threads > 1:
                self._pool = ThreadPoolExecutor(self._n_threads, "nimsparse-reader")
                self._max_jobs = CHUNKS_PER_THREAD * self._n_threads

    def _submit(self, chunk: Chunk) -> None:
        if not self._has_room(chunk):
            self._accept_until(0)
            self._make_room(chunk)
        row, entry = self._next_row, self._next_entry
        self._next_row += chunk.lines
        self._next_entry += chunk.colons
        self._check_memory(chunk)
        run = self._pool.submit if self._pool else lambda parse, *place: parse(*place)
        self._jobs.append(_Job(chunk, row, entry, run(self._parse, chunk, row, entry)))

    def _has_room(self, chunk: Chunk) -> bool:
        entries = self._next_entry + chunk.colons
        slack = self._jobs and self._jobs[0].first_row + self._jobs[0].first_entry - self.rows - self.entries
        return (
            self._next_row + chunk.lines <= min(len(self._labels.items), len(self._row_starts.items) - 1)
            and entries <= min(len(self._values.items), len(self._columns.items))
            and (self._is_wide() or max(entries, self._next_row + chunk.lines) <= MAX_NARROW)
            and (slack or 0) <= MAX_SLACK
        )

    def _make_room(self, chunk: Chunk) -> None:
        rows, entries = self.rows + chunk.lines, self.entries + chunk.colons
        if max(rows, entries) > MAX_NARROW:
            self._widen()
        for array, needed, used in (
            (self._labels, rows, self.rows),
            (self._row_starts, rows + 1, self.rows + 1),
            (self._values, entries, self.entries),
            (self._columns, entries, self.entries),
        ):
            array.reserve(needed + max(min(FAST_GROWTH * needed, FAST_GROWTH_ITEMS), needed // 8), used)

    def _check_memory(self, chunk: Chunk) -> None:
        item_bytes = self._values.items.itemsize + self._columns.items.itemsize
        size = (self._next_row + self._next_entry) * item_bytes
        if size > self._cleared_bytes:
            step = size - self._cleared_bytes + MEMORY_STEP_BYTES
            purpose = f"{chunk.origin.source.name}: reading on after {self.rows:,} rows"
            require_memory(step, purpose, STREAMING_ADVICE)
            self._cleared_bytes += step

    def _parse(self, chunk: Chunk, row: int, entry: int) -> Parsed:
        entries = slice(entry, entry + chunk.colons)
        outputs = (
            self._labels.items[row : row + chunk.lines],
            self._row_starts.items[row + 1 : row + 1 + chunk.lines],
            self._columns.items[entries],
            self._values.items[entries],
        )
        return Parsed(*kernel.parse(chunk.text, chunk.size, self.base, entry, *outputs))

    def _accept_until(self, jobs_left: int) -> None:
        while len(self._jobs) > jobs_left:
            job = self._jobs.popleft()
            parsed = _wait(job)
            if parsed.status == Status.PARSED:
                self._accept(job, parsed)
            else:
                self._recover(job.chunk, parsed)
        if not self._jobs:
            self._next_row, self._next_entry = self.rows, self.entries

    def _accept(self, job: _Job, parsed: Parsed) -> None:
        row, entry = self.rows, self.entries
        self.rows += parsed.rows
        self.entries += parsed.entries
        if job.first_entry > entry:
            for items in (self._values.items, self._columns.items):
                items[entry : self.entries] = items[job.first_entry :][: parsed.entries]
            self._row_starts.items[job.first_row + 1 :][: parsed.rows] -= job.first_entry - entry
        if job.first_row > row:
            for items in (self._labels.items, self._row_starts.items[1:]):
                items[row : self.rows] = items[job.first_row :][: parsed.rows]
        if parsed.highest > self._highest:
            self._highest = parsed.highest
            self._highest_place = job.chunk.origin, job.chunk.lines_before + parsed.highest_line
        job.chunk.release()

    def _recover(self, chunk: Chunk, parsed: Parsed) -> None:
        """Raise the chunk's error, or change the guess that failed and parse the open chunks again."""
        line = chunk.lines_before + parsed.line
        if parsed.status == Status.BAD_TOKEN:
            raise chunk.origin.error(line, chunk.explain(parsed.offset))
        if parsed.status == Status.REPEATED_INDEX:
            raise chunk.origin.error(line, f"'{parsed.repeated}:': the index is repeated in this row")
        if parsed.status == Status.INDEX_ZERO and self._base_is_fixed:
            raise chunk.origin.error(line, "'0:': index 0 in a file that was declared one-based")
        again = [chunk]
        while self._jobs:
            _wait(self._jobs[0])
            again.append(self._jobs.popleft().chunk)
        if parsed.status == Status.NEEDS_64_BITS or self._highest >= MAX_NARROW:
            self._widen()
        if parsed.status == Status.INDEX_ZERO:
            self.base = 0
            self._columns.items[: self.entries] += 1
        self._next_row, self._next_entry = self.rows, self.entries
        for chunk in again:
            self._submit(chunk)

    def _is_wide(self) -> bool:
        return self._columns.items.dtype == np.int64

    def _widen(self) -> None:
        if not self._is_wide():
            require_memory(4 * (self.entries + self.rows), "changing to 64-bit indices")
            self._columns.widen(self.entries)
            self._row_starts.widen(self.rows + 1)


def _wait(job: _Job) -> Parsed:
    return job.parsed.result() if isinstance(job.parsed, Future) else job.parsed
