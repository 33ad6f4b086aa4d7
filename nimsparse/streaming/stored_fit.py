"""Fit by way of stored rows: parse once, then stream the rows, or map them all if they fit."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data import _pages, labels
from nimsparse.data.disk.cache import KeptCache, Scratch, Stamps
from nimsparse.data.disk.disk_rows import DiskRows, StatePool
from nimsparse.data.disk.row_writer import TABLE_WIDTH, RowWriter
from nimsparse.data.disk.stored_array import ArrayWriter, DamagedCacheError
from nimsparse.data.disk.stored_rows import StoredRows
from nimsparse.data.features import Features
from nimsparse.data.libsvm.csr_builder import MAX_NARROW
from nimsparse.data.libsvm.reader import Reader
from nimsparse.data.libsvm.row_numbers import in_step
from nimsparse.data.libsvm.text_source import sources_name
from nimsparse.data.sources import MemoryRows, RowSource
from nimsparse.data.survey import Survey, distinct
from nimsparse.errors import DataError, OptionError, option, warn
from nimsparse.model.linear import Model
from nimsparse.objective.losses.registry import loss_named
from nimsparse.streaming.memory import (
    FitMemory,
    min_parsing_bytes,
    reading_bytes,
    refusal,
    text_block_bytes,
)
from nimsparse.streaming.request import Request

# The least limit depends on the width, so a refusal first reads on for this long to learn it.
SURVEY_SECONDS = 2.0
# If one index in this many is in use by then, the indices are not hashed, so the rest are expected to turn up.
FILLS_UP_FROM = 20
# The limit is looked at again each time the columns in use have grown by this factor.
RECHECK_GROWTH = 1.25


class StoredFit:
    def __init__(self, request: Request) -> None:
        self.request, self.limit = request, request.limit
        self._name, self._reading_bytes = sources_name(request.sources), reading_bytes(request.sources)
        self._classes = np.zeros(0)

    def run(self) -> Model:
        request = self.request
        root = None if request.cache is None else Path(request.cache)
        if root is not None:
            if root.exists() and not root.is_dir():
                raise OptionError(f"the cache {root} must be a folder")
            root.mkdir(parents=True, exist_ok=True)
        with ExitStack() as files:
            scratch = Scratch(files, root)
            if root is None or not Stamps(request.sources).covers_all:
                if root is not None:
                    warn("a pipe cannot be recognised again, so its cache is not kept")
                return self._fit(self._parse(scratch.new_array), scratch, reused=False)
            cache = KeptCache(files, root, request.sources, request.base)
            try:
                return self._fit(cache.rows(self._parse), scratch, cache.reused)
            except DamagedCacheError as error:
                damage = DamagedCacheError(error)  # without the traceback, which holds the rows
            return self._fit(cache.rows(self._parse, damage), scratch, cache.reused)

    def _parse(self, new_array: Callable[[str], ArrayWriter]) -> StoredRows:
        request, survey, writer = self.request, Survey(TABLE_WIDTH), RowWriter(new_array)
        stamps, checked_columns, self._classes = Stamps(request.sources), -1, np.zeros(0)
        reader = Reader(request.sources, request.base, request.options.n_threads, request.reading)
        with closing(reader.blocks(text_block_bytes(self.limit.room - self._reading_bytes))) as parsed:
            blocks = self._surveyed(parsed, survey)
            for X, y in blocks:
                if survey.min_columns > RECHECK_GROWTH * checked_columns:
                    checked_columns = survey.min_columns
                    if not self._fits(self._memory(survey, max(checked_columns, 1))):
                        break
                writer.add(X, y)
            else:
                stamps.require_unchanged()
                if survey.min_columns > MAX_NARROW:
                    raise DataError(f"{self._name}: more than 2^31 - 1 features in use cannot be streamed")
                return writer.finish(survey.features(), self._classes)
            deadline = time.monotonic() + SURVEY_SECONDS
            whole = all(time.monotonic() < deadline for _ in blocks)
        n_columns = survey.features().n_columns
        if not whole and survey.width <= FILLS_UP_FROM * n_columns:
            n_columns = max(survey.width, 1)
        memory = self._memory(survey, n_columns)
        # The cost of a further feature is a slope, taken far enough out to clear the solver's fixed minimum.
        wider = None if whole else self._memory(survey, n_columns + max(n_columns // 4, 100_000))
        del X, y, survey, writer, blocks
        raise refusal(self.limit, memory, self._parsing_bytes(memory), wider)

    def _surveyed(self, blocks: Iterator[tuple[Any, Floats]], survey: Survey) -> Iterator[tuple[Any, Floats]]:
        """The same blocks, each after its columns and classes have been noted and checked."""
        for X, y in blocks:
            if len(self._classes) or not survey.n_rows:
                self._classes = distinct(np.append(self._classes, y))
                try:
                    labels.require_classes(self._classes)
                except DataError:
                    if loss_named(self.request.options.loss).classifies:
                        raise
                    self._classes = np.zeros(0)
            survey.add(X, X.index_base)
            self._require_width(survey.width, survey.base)
            yield X, y

    def _require_width(self, width: int, base: int) -> None:
        n_features = self.request.n_features
        if n_features is not None and width > n_features:
            index = f"index {width + base - 1}, counted from {base}"
            raise DataError(f"{self._name}: {index}, is beyond {option('n_features', n_features)}")

    def _memory(self, survey: Survey, n_columns: int) -> FitMemory:
        return self.request.memory(survey.n_rows, n_columns, survey.n_entries, len(self._classes))

    def _parsing_bytes(self, memory: FitMemory) -> int:
        return self._reading_bytes + min_parsing_bytes(memory.shape.n_columns)

    def _fits(self, memory: FitMemory) -> bool:
        return max(memory.min_bytes(), self._parsing_bytes(memory)) <= self.limit.room

    def _fit(self, stored: StoredRows, scratch: Scratch, reused: bool) -> Model:
        request, features = self.request, stored.features
        self._require_width(features.width, features.first_index)
        _pages.release_heap()
        rows = self._source(stored, scratch)
        if request.n_features is not None and request.n_features > features.width:
            columns = np.arange(features.width) if features.columns is None else features.columns
            rows.features = Features(request.n_features, columns, features.index_base)
        model = request.fit(rows, stored.classes, reused)
        stored.require_unchanged()
        if isinstance(rows, DiskRows) and model.report is not None:
            model.report.counts.update(rows.traffic())
        return model

    def _source(self, stored: StoredRows, scratch: Scratch) -> RowSource:
        per_row = self.request.per_row
        writers = {name: scratch.new_array(name) for name in per_row}
        for numbers in in_step(per_row, np.diff(stored.row_bounds).tolist()):
            for name, writer in writers.items():
                writer.append(numbers[name])
        for name, writer in writers.items():
            stored.arrays[name] = writer.finish(np.float64, stored.row_bounds)
        return rows_within(
            self.request, stored, scratch, self._reading_bytes + min_parsing_bytes(stored.n_columns)
        )


def rows_within(request: Request, stored: StoredRows, scratch: Scratch, parsing_bytes: int) -> RowSource:
    """Stored rows, mapped whole if they fit under the limit and streamed if not."""
    room, sizes = request.limit.room, (stored.n_rows, stored.n_columns, stored.n_entries, len(stored.classes))
    memory = request.memory(*sizes, stored.sample())
    if max(memory.min_bytes(), parsing_bytes) > room:
        raise refusal(request.limit, memory, parsing_bytes)
    budget = memory.in_memory_budget(room) if max(stored.n_entries, stored.n_rows) < MAX_NARROW else None
    rows: RowSource
    if budget is not None:
        rows = MemoryRows(stored.block(stored.windows(0, stored.n_segments)), stored.features)
    else:
        allotment = memory.allot(room, stored)
        rows = DiskRows(stored, allotment.cuts, StatePool(allotment.state_bytes, scratch))
        budget = allotment.solver_bytes
    rows.memory_budget = budget
    return rows
