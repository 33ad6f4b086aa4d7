"""Fit by way of stored rows: parse once, then stream the rows, or map them all if they fit."""

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data import _pages, labels
from nimsparse.data.blocks import Block
from nimsparse.data.disk.cache import KeptCache, Scratch, Stamps
from nimsparse.data.disk.disk_rows import DiskRows, StatePool, middle_segment
from nimsparse.data.disk.row_writer import RowWriter, Survey
from nimsparse.data.disk.stored_array import ArrayWriter, DamagedCacheError
from nimsparse.data.disk.stored_rows import Shape, StoredRows
from nimsparse.data.features import Features
from nimsparse.data.libsvm.csr_builder import MAX_NARROW
from nimsparse.data.libsvm.reader import numbered_blocks
from nimsparse.data.libsvm.row_numbers import in_step
from nimsparse.data.libsvm.text_source import source_name
from nimsparse.data.sources import MemoryRows, RowSource
from nimsparse.errors import DataError, OptionError, warn
from nimsparse.model.linear import Model
from nimsparse.objective.losses.registry import loss_named
from nimsparse.streaming.memory import MemoryPlan, ReadingPlan
from nimsparse.streaming.request import Request

# The least limit depends on the width, so a refusal first reads on for this long to learn it.
SURVEY_SECONDS = 2.0
# If one index in this many is in use by then, they are not hashed, and the rest is expected to turn up.
FILLS_UP_FROM = 20
# The limit is looked at again each time the columns in use have grown by this factor.
RECHECK_GROWTH = 1.25


class StoredFit:
    def __init__(self, request: Request) -> None:
        self.request, self.limit = request, request.limit
        self.reading = ReadingPlan(request.sources)

    def plan(self, shape: Shape, classes: Floats, example: Block | None = None) -> MemoryPlan:
        return MemoryPlan(
            shape, len(classes), self.request.options, self.request.checkpoint is not None, example
        )

    def fits(self, plan: MemoryPlan) -> bool:
        return max(plan.min_need(), self.reading.need(n_columns=plan.shape.n_columns)) <= self.limit.room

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
                damage = DamagedCacheError(str(error))  # without the traceback, which holds the rows
            return self._fit(cache.rows(self._parse, damage), scratch, cache.reused)

    def _surveyed_blocks(self, survey: Survey) -> Generator[tuple[Any, Floats], None, None]:
        request = self.request
        text_bytes, n_threads = self.reading.text_bytes(self.limit.room), request.options.n_threads
        blocks = numbered_blocks(request.sources, request.base, text_bytes, n_threads, request.reading)
        for X, y in blocks:
            classes = survey.classes
            survey.add(X, y)
            if not len(survey.classes) and loss_named(request.options.loss).classifies:
                found = np.append(classes, y)
                labels.tally_classes(MemoryRows(Block(np.zeros((len(found), 0)), found)))  # says why not
            self._require_width(survey.width, survey.base)
            yield X, y

    def _name(self) -> str:
        first, *others = self.request.sources
        return source_name(first) + (f" (and {len(others)} more)" if others else "")

    def _require_width(self, width: int, base: int) -> None:
        n_features = self.request.n_features
        if n_features is not None and width > n_features:
            index = f"index {width + base - 1}, counted from {base}"
            raise DataError(f"{self._name()}: {index}, is beyond n_features={n_features}")

    def _parse(self, new_array: Callable[[str], ArrayWriter]) -> StoredRows:
        stamps, survey = Stamps(self.request.sources), Survey()
        writer, checked_columns = RowWriter(survey, new_array), -1
        with closing(self._surveyed_blocks(survey)) as blocks:
            for X, y in blocks:
                if survey.least_columns > RECHECK_GROWTH * checked_columns:
                    checked_columns = survey.least_columns
                    shape = Shape(survey.n_rows, survey.n_entries, max(checked_columns, 1), survey.width)
                    if not self.fits(self.plan(shape, survey.classes)):
                        break
                writer.add(X, y)
            else:
                stamps.require_unchanged()
                if survey.least_columns > MAX_NARROW:
                    raise DataError(f"{self._name()}: more than 2^31 - 1 features in use cannot be streamed")
                return writer.finish()
            deadline = time.monotonic() + SURVEY_SECONDS
            whole = all(time.monotonic() < deadline for _ in blocks)
        columns = survey.columns()
        if not whole and columns is not None and survey.width <= FILLS_UP_FROM * len(columns):
            columns = None
        plan = self.plan(survey.shape(columns), survey.classes)
        del X, y, survey, writer
        raise plan.refusal(self.limit, self.reading, whole)

    def _fit(self, stored: StoredRows, scratch: Scratch, reused: bool) -> Model:
        request, shape = self.request, stored.shape
        self._require_width(shape.n_features, shape.index_base)
        _pages.release_heap()
        rows = self._source(stored, scratch)
        if request.n_features is not None and request.n_features > shape.n_features:
            columns = np.arange(shape.n_columns) if stored.columns is None else stored.columns
            rows.features = Features(request.n_features, columns, shape.index_base)
        request.announce(rows, stored.classes, reused)
        model = request.fit(rows)
        stored.require_unchanged()
        if isinstance(rows, DiskRows) and model.report is not None:
            model.report.counts.update(rows.traffic())
        return model

    def _source(self, stored: StoredRows, scratch: Scratch) -> RowSource:
        shape, room = stored.shape, self.limit.room
        plan = self.plan(shape, stored.classes, middle_segment(stored))
        if not self.fits(plan):
            raise plan.refusal(self.limit, self.reading)
        writers = {name: scratch.new_array(name) for name in self.request.per_row}
        for numbers in in_step(self.request.per_row, np.diff(stored.row_bounds).tolist()):
            for name, writer in writers.items():
                writer.append(numbers[name])
        for name, writer in writers.items():
            stored.arrays[name] = writer.finish(np.float64, stored.row_bounds)
        rows: RowSource
        if max(shape.n_entries, shape.n_rows) < MAX_NARROW and plan.held_need() <= room:
            block = stored.block(stored.windows(0, stored.n_segments))
            rows = MemoryRows(block, shape.n_features, stored.columns, shape.index_base)
            rows.memory_budget = plan.held_budget(room)
        else:
            shares = plan.share_out(room, stored)
            rows = DiskRows(stored, shares.cuts, StatePool(shares.state_bytes, scratch))
            rows.memory_budget = shares.solver_bytes
        return rows
