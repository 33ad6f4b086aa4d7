"""One Parquet file, read by Arrow a batch at a time."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from nimsparse.data.tables.arrow_columns import column_of
from nimsparse.data.tables.chunk import Chunk, Part, Tokens
from nimsparse.errors import DataError

BUFFER_BYTES = 1 << 16


class ParquetPart(Part):
    def __init__(
        self,
        source: str,
        file: str | IO[bytes],
        block_bytes: int,
        folders: dict[str, str],
        on_fraction: Callable[[float], object],
    ) -> None:
        """`folders` holds the columns that the file's path gives, as in year=2024/part-0.parquet."""
        self.source, self._block_bytes, self._on_fraction = source, block_bytes, on_fraction
        with self._errors_named():
            self._file = parquet.ParquetFile(file, buffer_size=BUFFER_BYTES, pre_buffer=False)
        schema = self._file.schema_arrow
        self._folders = {name: text for name, text in folders.items() if name not in schema.names}
        self.names = [*schema.names, *self._folders]
        with suppress(ValueError, LookupError, TypeError):
            stored = json.loads(schema.metadata[b"pandas"])["index_columns"]
            self.index_names = [name for name in stored if name in schema.names]

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, MemoryError):
                raise
            raise DataError(f"{self.source}: the Parquet data is damaged or cut short ({error})") from None

    def chunks(self, names: list[str], as_text: Collection[str]) -> Iterator[Chunk]:
        stored, done = [name for name in names if name not in self._folders], 0
        n_rows = max(1, self._block_bytes // (4 * len(names) + 1))
        with self._errors_named():
            for batch in self._file.iter_batches(n_rows, columns=stored, use_threads=False):
                columns = {name: column_of(batch.column(name), name in as_text) for name in stored}
                for name in self._folders.keys() & names:
                    columns[name] = Tokens(np.zeros(batch.num_rows, np.int32), [self._folders[name]])
                yield Chunk(columns, self.source, range(done + 1, done + 1 + batch.num_rows))
                done += batch.num_rows
                self._on_fraction(done / self._file.metadata.num_rows)
