"""Read files straight into memory, and give up early if they turn out not to fit."""

from dataclasses import replace
from itertools import count
from typing import Any

from nimsparse.data import labels
from nimsparse.data.libsvm.reader import Reader
from nimsparse.data.libsvm.row_numbers import in_step
from nimsparse.data.libsvm.text_chunks import CHUNK_BYTES
from nimsparse.data.libsvm.text_source import stored_size
from nimsparse.data.sources import MemoryRows
from nimsparse.data.survey import dropping_bytes
from nimsparse.errors import MemoryLimitError
from nimsparse.fitting.arrays import memory_rows
from nimsparse.native._pool import pool_size
from nimsparse.native.machine import SMALL_BYTES
from nimsparse.objective.losses.registry import loss_named
from nimsparse.streaming.request import Request

# Rows are read directly while they take less than this fraction of the room; dropping columns may copy them.
DIRECT_FRACTION = 0.5
# Without a limit, rows below this fraction of the free memory are fitted without counting the fit's needs.
UNCOUNTED_FRACTION = 0.1
# Without a limit the memory is looked at once in this many chunks, so never for a small file.
CHUNKS_UNWATCHED = 16


def _can_be_tried(request: Request) -> bool:
    """Giving up means reading again, and must come before the chunks under way have passed the limit."""
    if request.cache is not None or None in map(stored_size, request.sources):
        return False
    if request.limit.asked is None:
        return True
    from nimsparse.streaming.memory import BYTES_PER_TEXT_BYTE, reading_bytes

    under_way = reading_bytes(request.sources) + BYTES_PER_TEXT_BYTE * (2 * pool_size() + 1) * CHUNK_BYTES
    return under_way <= (1 - DIRECT_FRACTION) * request.limit.room


def _read(request: Request) -> tuple[Any, Any] | None:
    limit, chunks = request.limit, count(1)

    def too_large(bytes_done: int, bytes_total: int | None) -> bool:
        if limit.asked is None and next(chunks) % CHUNKS_UNWATCHED:
            return False
        taken = limit.taken()
        # The first megabytes are buffers, which do not grow with the file.
        foreseen = (taken - SMALL_BYTES) * (bytes_total or 0) / max(bytes_done, 1)
        return max(taken, foreseen) > DIRECT_FRACTION * limit.room

    reader = Reader(request.sources, request.base, request.options.n_threads, request.reading, too_large)
    try:
        return reader.whole(request.n_features)
    except MemoryLimitError:
        return None


def _rows_if_room(request: Request, X: Any, y: Any) -> MemoryRows | None:
    limit, loss = request.limit, request.options.loss
    size = X.data.nbytes + X.indices.nbytes + y.nbytes
    if limit.asked is None and (size < SMALL_BYTES or size < UNCOUNTED_FRACTION * limit.room):
        return memory_rows(X, y, loss)[0]
    # Finding the classes may sort the labels, in five copies.
    if limit.taken() + dropping_bytes(X) + 5 * y.nbytes > limit.room:
        return None
    rows = memory_rows(X, y, loss)[0]
    n_classes = len(labels.tally_classes(rows)[0]) if loss_named(loss).classifies else 0
    memory = request.memory(rows.n_rows, rows.n_columns, rows.n_entries, n_classes, rows.block)
    # `FitMemory` counts one array of 32-bit indices.
    uncounted = X.indices.nbytes if X.indices.itemsize > 4 or rows.features.columns is not None else 0
    rows.memory_budget = memory.in_memory_budget(limit.room - uncounted)
    return None if rows.memory_budget is None else rows


def rows_in_memory(request: Request) -> MemoryRows | None:
    """All the rows, or None if the fit is better made by way of the disk."""
    arrays = _read(request) if _can_be_tried(request) else None
    rows = None if arrays is None else _rows_if_room(request, *arrays)
    if rows is not None and request.per_row:
        (numbers,) = in_step(request.per_row, [rows.n_rows])
        rows.block = replace(
            rows.block, sample_weight=numbers.get("sample_weight"), offset=numbers.get("offset")
        )
    return rows
