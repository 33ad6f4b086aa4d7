"""Fit table files: survey them once, then encode the rows into memory or onto the disk."""

import os
import pickle
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from nimsparse.data import _pages
from nimsparse.data.disk.cache import Scratch, Stamps
from nimsparse.data.disk.row_writer import RowWriter
from nimsparse.data.disk.stored_array import ArrayWriter, named_errors
from nimsparse.data.disk.stored_rows import StoredRows
from nimsparse.data.features import Features
from nimsparse.data.libsvm.reader import OnBytes
from nimsparse.data.libsvm.text_source import decompressor_bytes
from nimsparse.data.tables import may_be_table
from nimsparse.data.tables.encoder import Encoder
from nimsparse.data.tables.table_file import BLOCK_BYTES, FIRST_BLOCK_BYTES, TableFile
from nimsparse.errors import MemoryLimitError, OptionError, option, warn
from nimsparse.files import read_row_numbers
from nimsparse.fitting.tables.design import Design
from nimsparse.fitting.tables.in_memory import assembled, require_features, roles_in
from nimsparse.fitting.tables.roles import Roles, Rows
from nimsparse.fitting.tables.survey import TableSurvey, survey_table
from nimsparse.model.linear import Model
from nimsparse.native._pool import pool_size
from nimsparse.native.machine import format_bytes
from nimsparse.streaming.limit import Limit, resident_bytes
from nimsparse.streaming.memory import MB
from nimsparse.streaming.request import Request
from nimsparse.streaming.stored_fit import rows_within

# Parsed rows stay in memory while they take less than this fraction of the room. Encoding makes them up to four
# times as large, and the fit may copy that.
KEPT_FRACTION = 0.1
# Measured on rows of one-digit cells: what a byte of text takes at the peak of parsing, and of encoding.
PARSED_BYTES, ENCODED_BYTES = 14, 16
# Arrow's code and buffers as they come into use, and the writer's pages.
READER_BYTES = 40 * MB
# For a level: its text in the survey, the encoding and the model file, beyond the tally that is already held.
LEVEL_BYTES = 500
# For a column, measured on 10,000: what each thread's parser takes, and its objects in each chunk that is kept.
COLUMN_BYTES, KEPT_COLUMN_BYTES = 12_000, 1500


def checked_table(
    path: Any, reading: OnBytes | None, per_row: dict[str, Any], zero_based: object, n_features: int | None
) -> tuple[TableFile, dict[str, Any]]:
    """`fit_file`'s arguments for a table. Of the numbers for each row, a string is a column and a `Path` a file."""
    if zero_based != "auto" or n_features is not None:
        raise OptionError(
            f"{option('n_features' if zero_based == 'auto' else 'zero_based')} is for LIBSVM text, not tables"
        )
    if may_be_table(path) and not isinstance(path, TableFile):
        raise OptionError("a data frame is in memory already; give it to fit")
    table = path if isinstance(path, TableFile) else TableFile(path)
    table.progress = reading or table.progress
    files: dict[str, Any] = {name: given for name, given in per_row.items() if isinstance(given, os.PathLike)}
    return table, per_row | read_row_numbers(**files)


class SpillingStore:
    """Parsed rows in order: in memory while there is room, and after that in a file without a name."""

    def __init__(self, limit: Limit, scratch: Scratch) -> None:
        self._limit, self._scratch, self._size = limit, scratch, 0
        self.kept: list[Rows] = []
        self.file: IO[bytes] | None = None

    def append(self, rows: Rows) -> None:
        self.kept.append(rows)
        self._size += (8 * len(rows.chunk) + KEPT_COLUMN_BYTES) * (
            len(rows.chunk.columns) + len(rows.numbers)
        )
        if self.file is None and self._size > KEPT_FRACTION * self._limit.room:
            self.file = self._scratch.new_file(buffering=-1)
        if self.file is not None:
            with named_errors(self._scratch.folder):
                for each in self.kept:
                    pickle.dump(each, self.file, pickle.HIGHEST_PROTOCOL)
                self.file.flush()
            self.kept.clear()

    def clear(self) -> None:
        if self.file is not None:
            self.file.close()
        self.kept, self.file, self._size = [], None, 0

    def drained(self) -> Iterator[Rows]:
        while self.kept:
            yield self.kept.pop(0)
        if self.file is not None:
            size = self.file.tell()
            self.file.seek(0)
            while self.file.tell() < size:
                yield pickle.load(self.file)
        self.clear()


class TableFit:
    def __init__(self, request: Request, table: TableFile, target: str | None) -> None:
        self.request, self.table, self.target = request, table, target

    def run(self) -> Model:
        request, limit, options = self.request, self.request.limit, self.request.options
        if request.cache is not None:
            warn(f"a table is parsed again on each run, so {option('cache')} only holds its temporary files")
            Path(request.cache).mkdir(parents=True, exist_ok=True)
        given = {"sample_weight": None, "y": self.target, "offset": None} | request.per_row
        stamps = Stamps(self.table.sources)
        roles = roles_in(
            self.table, given | {"exposure": options.exposure, "clusters": options.clusters}, options
        )
        block_bytes = self._block_bytes(roles)
        with ExitStack() as files:
            scratch = Scratch(files, None if request.cache is None else Path(request.cache))
            store = SpillingStore(limit, scratch)
            survey = survey_table(
                self.table, roles, store, self._watch, n_threads=options.n_threads, block_bytes=block_bytes
            )
            stamps.require_unchanged()
            design = Design.of(survey, roles, options, options.is_penalised)
            require_features(design.encoding.n_features)
            labels = np.zeros(0) if design.classes is None else design.classes
            n_rows, n_read = survey.n_rows, survey.n_read
            del survey
            if store.file is None and limit.asked is None:
                data = assembled(roles, design, store.kept, n_read, options)
                store.clear()
                return replace(request, options=data.options).fit(data.rows, labels, coding=data.coding)
            stored, clusters = self._stored(roles, design, store, scratch, n_rows)
            _pages.release_heap()
            # The encoding and Arrow's code stay in memory, beside whatever the fit plans for.
            request = replace(request, options=replace(options, clusters=clusters), limit=Limit(limit.asked))
            return request.fit(rows_within(request, stored, scratch, 0), labels, coding=design.classes)

    def _block_bytes(self, roles: Roles) -> int:
        """The most text to parse at one go. Half the room is left for the levels and the rows that are kept."""
        limit, fixed = self.request.limit, READER_BYTES + max(map(decompressor_bytes, self.table.sources))
        fixed += COLUMN_BYTES * (pool_size() + 1) * len(roles.layout) + next(
            self.table.parts(list(roles.named.values()))
        ).buffer_bytes(roles.names)
        each = PARSED_BYTES * (pool_size() + 2) + ENCODED_BYTES
        if (least := fixed + 2 * each * FIRST_BLOCK_BYTES) > limit.room:
            raise self._refusal(f"reading this table takes at least {-(-(limit.base + least) // MB) + 1}MB")
        return min((limit.room - fixed) // (2 * each), BLOCK_BYTES)

    def _refusal(self, cause: str) -> MemoryLimitError:
        limit = self.request.limit
        kind = "the memory limit" if limit.total == limit.asked else "the available memory"
        return MemoryLimitError(f"{kind} of {format_bytes(limit.total)} is too low; {cause}")

    def _watch(self, survey: TableSurvey) -> None:
        sizes = {name: len(tally.counts) for name, tally in survey.tallies.items() if tally.counts}
        limit, levels = self.request.limit, LEVEL_BYTES * sum(sizes.values())
        if levels > KEPT_FRACTION * limit.room and resident_bytes() + levels > limit.total:
            name = max(sizes, key=sizes.__getitem__)
            raise self._refusal(
                f"the column {name!r} has {sizes[name]:,} levels in its first {survey.n_read:,} rows."
                f" If it is an identifier, name it in {option('drop')}"
            )

    def _stored(
        self, roles: Roles, design: Design, store: SpillingStore, scratch: Scratch, n_rows: int
    ) -> tuple[StoredRows, Any]:
        """The rows on disk, and the cluster of each if there are any."""
        encoding, writer, done = design.encoding, RowWriter(scratch.new_array), 0
        encoder, writers = Encoder(encoding, new_rows=False), dict[str, ArrayWriter]()
        vector = roles.vectors.get("clusters")
        clusters = (
            np.empty(n_rows, np.int32 if vector is None else vector.dtype)
            if self.request.options.clusters is not None
            else None
        )
        for rows in store.drained():
            X = encoder.matrix([rows.chunk])
            X.index_base = 1
            segments = writer.add(X, design.targets(rows))
            for name in rows.numbers.keys() - {"y"}:
                if name not in writers:
                    writers[name] = scratch.new_array(name)
                for segment in segments:
                    writers[name].append(rows.numbers[name][segment])
            if clusters is not None:
                own = design.coded(rows, "clusters") if vector is None else vector[rows.index]
                clusters[done : done + len(own)], done = own, done + len(own)
        classes = np.arange(0.0 if design.classes is None else len(design.classes))
        stored = writer.finish(Features(encoding.n_features, None, 1, encoding), classes)
        stored.features = replace(stored.features, index_base=self.request.options.index_base)
        stored.arrays |= {name: each.finish(np.float64, stored.row_bounds) for name, each in writers.items()}
        return stored, clusters
