"""One Parquet file, read by Arrow a batch at a time."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import pyarrow as pa
from pyarrow import parquet

from nimsparse.data.tables.arrow_columns import column_of
from nimsparse.data.tables.chunk import Chunk, Origin, Part, Tokens
from nimsparse.errors import DataError

BUFFER_BYTES = 1 << 16
# Writers' usual limit on a page. A column holds its dictionary and a page, and one of them still packed.
PAGE_BYTES, PAGES_HELD = 1 << 20, 3


class ParquetPart(Part):
    def __init__(
        self, source: str, file: str | IO[bytes], block_bytes: int, on_fraction: Callable[[float], object]
    ) -> None:
        self.source, self._block_bytes, self._on_fraction = source, block_bytes, on_fraction
        with self._errors_named():
            self._file = parquet.ParquetFile(file, buffer_size=BUFFER_BYTES, pre_buffer=False)
        schema = self._file.schema_arrow
        self.names, self._categorical = schema.names, set[str]()
        # Only pandas' own notes tell its index, and its categories of numbers, from other columns.
        with suppress(ValueError, LookupError, TypeError):
            notes = json.loads(schema.metadata[b"pandas"])
            self.index_names = [name for name in notes["index_columns"] if name in schema.names]
            self._categorical = {
                each["field_name"] for each in notes["columns"] if each["pandas_type"] == "categorical"
            }

    def _first_group(self, names: list[str]) -> list[Any]:
        metadata, wanted = self._file.metadata, set(names)
        columns = (
            map(metadata.row_group(0).column, range(metadata.num_columns)) if metadata.num_row_groups else ()
        )
        return [column for column in columns if column.path_in_schema in wanted]

    def buffer_bytes(self, names: list[str]) -> int:
        pages = (min(column.total_uncompressed_size, PAGE_BYTES) for column in self._first_group(names))
        return sum(PAGES_HELD * size + BUFFER_BYTES for size in pages)

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, MemoryError):
                raise
            raise DataError(f"{self.source}: the Parquet data is damaged or cut short ({error})") from None

    def chunks(self, names: list[str], as_text: Collection[str]) -> Iterator[Chunk]:
        texts = (each.statistics for each in self._first_group(names) if each.physical_type == "BYTE_ARRAY")
        text_bytes = sum(
            max(len(text.min_raw), len(text.max_raw)) for text in texts if text and text.has_min_max
        )
        n_rows, done = max(1, self._block_bytes // (4 * len(names) + text_bytes + 1)), 0
        with self._errors_named():
            for batch in self._file.iter_batches(n_rows, columns=names, use_threads=False):
                columns = {
                    name: column_of(batch.column(name), name in as_text or name in self._categorical)
                    for name in names
                }
                for name in self._categorical.intersection(names):
                    if isinstance(tokens := columns[name], Tokens) and tokens.origin is Origin.UNTYPED:
                        tokens.origin = Origin.CODES
                yield Chunk(columns, self.source, range(done + 1, done + 1 + batch.num_rows))
                done += batch.num_rows
                self._on_fraction(done / self._file.metadata.num_rows)
