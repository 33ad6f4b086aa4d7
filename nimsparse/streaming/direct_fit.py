"""Read files straight into memory, and give up early if they turn out not to fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from nimsparse.data import labels
from nimsparse.data.libsvm.reader import read_libsvm
from nimsparse.data.libsvm.row_numbers import in_step
from nimsparse.data.libsvm.text_chunks import CHUNK_BYTES
from nimsparse.data.libsvm.text_source import stored_size
from nimsparse.data.sources import MemoryRows
from nimsparse.errors import MemoryLimitError
from nimsparse.fitting.arrays import memory_rows
from nimsparse.native._pool import pool_size
from nimsparse.native.machine import SMALL_BYTES
from nimsparse.objective.losses.registry import loss_named
from nimsparse.streaming.request import Request

# Rows are read directly while they take less than this share of the room; dropping columns may copy them.
DIRECT_SHARE = 0.5
# Without a limit, rows below this share of the free memory are fitted with no further thought.
CAREFREE_SHARE = 0.1
# Without a limit the memory is looked at once in this many chunks, so never for a small file.
CHUNKS_UNWATCHED = 16
# Finding the columns in use: a table for each index, or sorting for each entry if that is less.
TABLE_BYTES, SORTING_BYTES, INDICES_PER_ENTRY = 17, 40, 4


class _TooLargeError(Exception):
    pass


class _Watch:
    """The reader's `progress`. It stops the reading as soon as the size of the whole can be foreseen."""

    def __init__(self, request: Request) -> None:
        self.request, self.chunks = request, 0

    def __call__(self, bytes_done: int, bytes_total: int | None) -> None:
        request, limit = self.request, self.request.limit
        self.chunks += 1
        if limit.asked is not None or self.chunks % CHUNKS_UNWATCHED == 0:
            taken = limit.taken()
            # The first megabytes are buffers, which do not grow with the file.
            foreseen = (taken - SMALL_BYTES) * (bytes_total or 0) / max(bytes_done, 1)
            if max(taken, foreseen) > DIRECT_SHARE * limit.room:
                raise _TooLargeError
        if request.reading is not None:
            request.reading(bytes_done, bytes_total)


def _can_be_tried(request: Request) -> bool:
    """Giving up means reading again, and must come before the chunks under way have passed the limit."""
    if request.cache is not None or None in map(stored_size, request.sources):
        return False
    if request.limit.asked is None:
        return True
    from nimsparse.streaming.memory import ReadingPlan

    under_way = ReadingPlan(request.sources).need((2 * pool_size() + 1) * CHUNK_BYTES)
    return under_way <= (1 - DIRECT_SHARE) * request.limit.room


def _planned_rows(request: Request, X: Any, y: Any) -> MemoryRows | None:
    from nimsparse.data.disk.stored_rows import Shape
    from nimsparse.streaming.memory import MemoryPlan

    limit, options, width = request.limit, request.options, X.shape[1]
    renumbering = (
        SORTING_BYTES * X.nnz if width > INDICES_PER_ENTRY * X.nnz else TABLE_BYTES * width + 8 * X.nnz
    )
    if limit.taken() + renumbering + SORTING_BYTES * len(y) > limit.room:
        return None
    rows = memory_rows(X, y, options.loss)[0]
    classes = labels.tally_classes(rows)[0] if loss_named(options.loss).classifies else np.zeros(0)
    shape = Shape(rows.n_rows, rows.n_entries, rows.n_columns, width)
    plan = MemoryPlan(shape, len(classes), options, request.checkpoint is not None, rows.block)
    # The plan counts narrow indices, once.
    room = limit.room - (X.indices.itemsize > 4 or rows.columns is not None) * X.indices.nbytes
    if plan.held_need() <= room:
        rows.memory_budget = plan.held_budget(room)
        return rows
    return None


def rows_in_memory(request: Request) -> MemoryRows | None:
    """All the rows, or None if the fit is better made by way of the disk."""
    if not _can_be_tried(request):
        return None
    limit = request.limit
    try:
        X, y = read_libsvm(
            request.sources,
            n_features=request.n_features,
            zero_based="auto" if request.base is None else request.base == 0,
            n_threads=request.options.n_threads,
            progress=_Watch(request),
        )
    except (_TooLargeError, MemoryLimitError):
        return None
    size = X.data.nbytes + X.indices.nbytes + y.nbytes
    if limit.asked is None and (size < SMALL_BYTES or size < CAREFREE_SHARE * limit.room):
        rows: MemoryRows | None = memory_rows(X, y, request.options.loss)[0]
    else:
        rows = _planned_rows(request, X, y)
    if rows is not None and request.per_row:
        (numbers,) = in_step(request.per_row, [len(y)])
        rows.block = replace(
            rows.block, sample_weight=numbers.get("sample_weight"), offset=numbers.get("offset")
        )
    return rows
