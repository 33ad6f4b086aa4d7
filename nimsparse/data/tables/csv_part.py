"""One CSV file, parsed by Arrow a block at a time."""

import re
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from nimsparse.data.tables.arrow_columns import as_numpy, dictionary_parts
from nimsparse.data.tables.cells import GAPS, NUMERALS, NumberStyle
from nimsparse.data.tables.chunk import Chunk, Column, Part, Tokens, quoted
from nimsparse.data.tables.dialect import Dialect
from nimsparse.data.tables.text_blocks import lost_quote
from nimsparse.errors import DataError, option, warn

TEXT = pa.dictionary(pa.int32(), pa.string())
NULLS = [space + gap for gap in GAPS for space in ("", " ")]
_is_whole = re.compile(r"-?\d{1,18}").fullmatch
_RAGGED = re.compile(r"Row #(\d+): Expected (\d+) columns, got (\d+): (.*)", re.DOTALL)


class CsvPart(Part):
    """A block is read as text until its columns show themselves to be numerals; Arrow then converts those."""

    source: str

    def __init__(
        self, source: str, dialect: Dialect, blocks: Iterator[bytes], decimal: str | None, n_threads: int
    ) -> None:
        """`blocks` start below the header."""
        self.source, self.names, self.index_names = source, dialect.names, dialect.index_names
        self.has_header, self.first_cells = dialect.has_header, dialect.first_cells
        self._delimiter, self._blocks, self._n_threads = dialect.delimiter, blocks, n_threads
        self._style = NumberStyle(decimal, decimal is not None, "," if dialect.delimiter == ";" else ".")
        self._next_row = dialect.rows_skipped + 1
        self._numeric: dict[str, Any] = {}
        """The type of each column of numerals. Whole ones parse faster, and a first fraction must be seen as text."""
        self.empty_rows: list[int] = []
        delimiter = re.escape(dialect.delimiter.encode())
        self._spaced_quote = re.compile(rb'(?<![^%b\r\n]) *("(?:[^"]+|"")*+")' % delimiter)
        self._blank_line = re.compile(rb"(?m)^[ \t%b]+(?=\r?$)" % delimiter)

    def chunks(self, names: list[str], as_text: Collection[str]) -> Iterator[Chunk]:
        places = {name: str(place) for place, name in enumerate(self.names)}
        places = {name: places[name] for name in names}
        under_way = deque[tuple[bytes, Future[Any] | None]]()
        with ThreadPoolExecutor(self._n_threads) as pool:
            for index, block in enumerate(map(self._with_tight_quotes, self._blocks)):
                numeric = {places[name]: kind for name, kind in self._numeric.items() if name not in as_text}
                job = (
                    pool.submit(self._parsed, block, [*places.values()], numeric, self._style.mark)
                    if index
                    else None
                )
                under_way.append((block, job))
                while len(under_way) > (self._n_threads if index else 0):
                    yield self._chunk(*under_way.popleft(), places, as_text)
            while under_way:
                yield self._chunk(*under_way.popleft(), places, as_text)

    def _with_tight_quotes(self, block: bytes) -> bytes:
        """Arrow takes a quote for text if a space comes before it."""
        spaced = b'"' in block and self._delimiter != " " and f'{self._delimiter} "'.encode() in block
        return self._spaced_quote.sub(rb"\1", block) if spaced else block

    def _parsed(self, block: bytes, places: list[str], numeric: dict[str, Any], mark: str | None) -> Any:
        has_quotes = b'"' in block
        return csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=[*map(str, range(len(self.names)))]
            ),
            csv.ParseOptions(
                delimiter=self._delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types={place: numeric.get(place, TEXT) for place in places},
                include_columns=places,
                null_values=NULLS,
                decimal_point=mark or ".",
            ),
            memory_pool=pa.system_memory_pool(),
        )

    def _as_text(self, block: bytes, places: list[str]) -> Any:
        try:
            try:
                return self._parsed(block, places, {}, None)
            except pa.ArrowInvalid:
                return self._parsed(self._blank_line.sub(b"", block), places, {}, None)
        except pa.ArrowInvalid as error:
            if not (ragged := _RAGGED.search(str(error))):
                raise DataError(f"{self.source}, from row {self._next_row:,}: {error}") from None
        row, expected, found = map(int, ragged.groups()[:3])
        place = f"{self.source}, row {self._next_row + row - 1:,}"
        cause = (
            f"the row ends before the column {quoted(self.names[found])}"
            if found < expected
            else f"the row goes on after the last column, {quoted(self.names[-1])}"
        )
        raise DataError(
            f"{place}: {cause}. It has {found:,} of {expected:,} cells: {quoted(ragged[4])}. Quote cells that"
            f" hold {self._delimiter!r}, remove notes below the table, or give another {option('delimiter')}"
        )

    def _column(self, array: Any) -> Column:
        if array.type != TEXT:
            return as_numpy(array, np.float64, np.nan)
        codes, texts = dictionary_parts(array)
        return Tokens(codes, [text.strip() for text in texts], style=self._style)

    def _chunk(
        self, block: bytes, job: Future[Any] | None, places: dict[str, str], as_text: Collection[str]
    ) -> Chunk:
        # With no column to read, one is still needed to count the rows.
        failed = job is None or isinstance(job.exception(), pa.ArrowInvalid) or not places
        table = self._as_text(block, [*places.values()] or ["0"]) if failed or job is None else job.result()
        columns = dict(zip(places, map(self._column, table.columns), strict=False))
        if any(name in as_text and not isinstance(column, Tokens) for name, column in columns.items()):
            return self._chunk(block, None, places, as_text)
        texts = {name: column.texts for name, column in columns.items() if isinstance(column, Tokens)}
        in_doubt = self._style.mark is None and self._style.settle(texts.values())
        if failed:
            # One late fraction turns every column to floats, so that no more blocks are read twice for that.
            is_numeral = NUMERALS[self._style.mark or "."]
            self._numeric = {
                name: pa.int64()
                if job is None and all(text in GAPS or _is_whole(text) for text in some)
                else pa.float64()
                for name, some in texts.items()
                if all(text in GAPS or is_numeral(text) for text in some)
            }
            if self._style.mark is None:
                self._numeric = dict.fromkeys(self._numeric, pa.int64())
        chunk = Chunk(columns, self.source, range(self._next_row, self._next_row + table.num_rows))
        if b'"' in block and table.num_rows < block.count(b"\n"):
            self._refuse_lost_quote(block)
        if self.has_header and len(texts) == len(columns) > 1:
            self._refuse_second_header(chunk)
        if in_doubt and self._delimiter != ",":
            self._doubt_thousands(chunk)
        chunk = self._without_empty_rows(chunk, block)
        self._next_row += table.num_rows
        return chunk

    def _refuse_lost_quote(self, block: bytes) -> None:
        if (start := lost_quote(block, self._delimiter, len(self.names))) is not None:
            line = self._next_row + block.count(b"\n", 0, start)
            raise DataError(
                f"{self.source}, row {line:,}: a quote opens here and takes in the rows below; close or remove it"
            )

    def _refuse_second_header(self, chunk: Chunk) -> None:
        same = np.ones(len(chunk), bool)
        for name, column in chunk.columns.items():
            if not isinstance(column, Tokens) or name not in column.texts:
                return
            same &= column.codes == column.texts.index(name)
        chunk.refuse(
            same, name, lambda row: "the header is repeated; give joined files one by one, or as a folder"
        )

    def _doubt_thousands(self, chunk: Chunk) -> None:
        """All the marks so far have three digits after them. Beside whole numbers, that is how thousands look."""
        mark = self._style.mark or "."
        for name, column in chunk.columns.items():
            if isinstance(column, Tokens) and not column.is_word.any():
                marked = np.array([mark in text for text in [*column.texts, ""]])
                if (row := column.first_row(marked)) is not None and any(map(str.isdigit, column.texts)):
                    text = column.texts[column.codes[row]]
                    cause = f"{chunk.place(row, name)}: {text} could be a fraction or thousands"
                    advice = f"say which mark is the {option('decimal')} one"
                    if self._delimiter == ";":
                        raise DataError(f"{cause}; {advice}")
                    warn(f"{cause}, and is read as a fraction; if it is not, {advice}")
                    return

    def _without_empty_rows(self, chunk: Chunk, block: bytes) -> Chunk:
        empty = np.ones(len(chunk), bool)
        for name in chunk.columns:
            empty &= chunk.gaps(name)
            if not empty.any():
                return chunk
        # The columns that were not asked for, and gaps that are spelled out, may still fill such a row.
        for array in self._as_text(block, [*map(str, range(len(self.names)))]).columns:
            codes, texts = dictionary_parts(array)
            empty &= np.array([not text.strip() for text in texts], bool)[codes]
        self.empty_rows += (np.flatnonzero(empty) + self._next_row).tolist()
        return chunk.take(np.flatnonzero(~empty)) if empty.any() else chunk
