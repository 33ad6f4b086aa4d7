"""`TableFile`: CSV and Parquet files, opened part by part."""

import codecs
import os
import re
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, repeat
from typing import IO, Any

from nimsparse._utils.extras import import_extra
from nimsparse.data.disk.cache import temporary_folder
from nimsparse.data.disk.stored_array import named_errors
from nimsparse.data.libsvm.reader import OnBytes, source_list
from nimsparse.data.libsvm.text_source import (
    PARQUET,
    PIECE_BYTES,
    WORKBOOK,
    Source,
    TextSource,
    open_text,
    source_name,
    sources_name,
    stored_size,
)
from nimsparse.data.tables.chunk import Part
from nimsparse.data.tables.dialect import sniff
from nimsparse.data.tables.folders import with_folders
from nimsparse.data.tables.text_blocks import text_blocks
from nimsparse.errors import DataError, OptionError, option
from nimsparse.native.machine import thread_count

MAX_COLUMNS = 100_000
# The first block is read as text, which is slow, so it is small.
FIRST_BLOCK_BYTES, BLOCK_BYTES = 1 << 18, 1 << 22


class TableFile:
    """CSV, TSV or Parquet files, which `fit` and its kin take as they take a data frame.

    Nothing is read until it is needed. It needs the extra `tables`.

    Parameters
    ----------
    path : path, binary file object, or list of these
        Files, compressed or not, or folders of them; '-' is standard input. Their columns are matched by name.
    header : bool, default True
        Whether a CSV file names its columns. If not, they are named '1', '2' and so on.
    delimiter : str, optional
        By default a comma, semicolon, tab or bar, whichever suits the file.
    decimal : {'.', ','}, optional
        By default what the file's numbers show. If it is given, thousands may be set apart, as in 1,234.5.
    encoding : str, optional
        By default UTF-8 or UTF-16; failing those, Windows-1252 with a warning.
    progress : callable, optional
        Given the bytes read and their total (or None).

    Examples
    --------
    >>> import pathlib, nimsparse
    >>> _ = pathlib.Path("pay.csv").write_text("job;pay\\ncook;1,5\\njudge;4\\n")
    >>> table = nimsparse.TableFile("pay.csv")
    >>> nimsparse.fit(table, "pay", loss="squared").feature_names
    ['job=cook', 'job=judge']
    """

    def __init__(
        self,
        path: Source | Sequence[Source],
        *,
        header: bool = True,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        progress: OnBytes | None = None,
    ) -> None:
        delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter)
        if delimiter is not None and not re.fullmatch(r"[\t !#-/:-@\[-`{-~]", delimiter):
            raise OptionError(
                f"{option('delimiter')} must be one punctuation mark, or tab; got {delimiter!r}"
            )
        if decimal not in (None, ".", ","):
            raise OptionError(f"{option('decimal')} must be '.' or ','; got {decimal!r}")
        try:
            b",".decode(codecs.lookup(encoding or "ascii").name, "ignore")
        except (LookupError, UnicodeError):
            raise OptionError(
                f"{option('encoding')} must be a name such as cp1250; got {encoding!r}"
            ) from None
        import_extra("pyarrow.csv", "tables")
        self.sources, self.progress = source_list(path, None), progress
        self.header, self.delimiter, self.decimal, self.encoding = header, delimiter, decimal, encoding
        self._given = [path] if isinstance(path, str | bytes) or not isinstance(path, Sequence) else path
        self._copies: dict[int, IO[bytes]] = {}
        self._files = ExitStack()
        weakref.finalize(self, self._files.close)

    def __repr__(self) -> str:
        return f"<TableFile: {sources_name(self.sources)}>"

    def column_names(self) -> list[str]:
        """The names in the first file."""
        return next(self.parts()).names

    def parts(
        self,
        expected: Collection[str] = (),
        *,
        once: bool = False,
        optional_header: bool = False,
        n_threads: int | None = None,
        block_bytes: int = BLOCK_BYTES,
    ) -> Iterator[Part]:
        """Each file that is not empty, open until the next is asked for. A pipe is copied unless it is read `once`.

        The `expected` names help to find the header, and with `optional_header` say whether there is one.
        """
        sizes = list(map(stored_size, self.sources))
        total, done, found = None if None in sizes else sum(filter(None, sizes)), 0, False
        header = None if self.header and optional_header else self.header
        for index, size in enumerate(sizes):

            def report(taken: float, before: int = done) -> None:
                if self.progress:
                    self.progress(before + int(taken), total)

            with ExitStack() as files:
                text = self._opened(index, files, rereadable=size is not None or once)
                part: Part | None
                if text.other_format == PARQUET:
                    part = self._parquet(index, text, block_bytes, report)
                else:
                    part = self._csv(text, expected, header, thread_count(n_threads), block_bytes, report)
                if part is not None:
                    if len(part.names) > MAX_COLUMNS:
                        count = f"{len(part.names):,} columns"
                        raise DataError(
                            f"{text.name} has {count}, over the limit of {MAX_COLUMNS:,}; use LIBSVM text"
                        )
                    found = True
                    yield with_folders(part, self.sources[index], self._given)
            done += size or 0
        if not found:
            raise DataError(f"{sources_name(self.sources)} is empty")

    def _opened(self, index: int, files: ExitStack, rereadable: bool) -> TextSource:
        source = self.sources[index]
        if index not in self._copies:
            text = files.enter_context(open_text(source, any_format=True))
            if text.other_format == WORKBOOK:
                raise DataError(f"{text.name} is {WORKBOOK}; save the sheet as CSV UTF-8 and give that file")
            if text.other_format not in (None, PARQUET):
                advice = "unpack or convert it first (gzip, bzip2 and xz are read directly)"
                raise DataError(f"{text.name} is {text.other_format}, not CSV or Parquet; {advice}")
            # Parquet is read from its end.
            if rereadable if text.other_format is None else text.is_plain and stored_size(source) is not None:
                return text
            self._copies[index] = self._copied(text)
        self._copies[index].seek(0)
        return TextSource(self._copies[index], source_name(source), any_format=True)

    def _copied(self, text: TextSource) -> IO[bytes]:
        room, folder = memoryview(bytearray(PIECE_BYTES)), temporary_folder()
        copy = self._files.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        while count := text.fill(room):
            with named_errors(folder):
                copy.write(room[:count])
        return copy

    def _csv(
        self,
        text: TextSource,
        expected: Collection[str],
        header: bool | None,
        n_threads: int,
        block_bytes: int,
        report: Callable[[float], None],
    ) -> Part | None:
        from nimsparse.data.tables.csv_part import CsvPart

        blocks = text_blocks(text, chain([FIRST_BLOCK_BYTES], repeat(block_bytes)), self.encoding)
        first = next(blocks, b"")
        if b"\0" in first:
            raise DataError(f"{text.name} holds binary data, not CSV or Parquet")
        if (dialect := sniff(first, expected, header, self.delimiter)) is None:
            return None

        def below_header() -> Iterator[bytes]:
            for block in filter(None, chain([first[dialect.bytes_skipped :]], blocks)):
                yield block
                report(text.bytes_taken)

        return CsvPart(text.name, dialect, below_header(), self.decimal, n_threads)

    def _parquet(
        self, index: int, text: TextSource, block_bytes: int, report: Callable[[float], None]
    ) -> Part:
        from nimsparse.data.tables.parquet_part import ParquetPart

        source: Any = self.sources[index]
        file, size = self._copies.get(index) or os.fsdecode(source), stored_size(source) or 0
        return ParquetPart(text.name, file, block_bytes, lambda done: report(done * size))
