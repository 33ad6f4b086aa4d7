"""Tell tables from LIBSVM text, at a cost that a fit of the latter does not feel."""

import io
import re
import sys
from contextlib import suppress
from typing import Any

from nimsparse._utils.streams import is_dash
from nimsparse.data.libsvm.text_source import PARQUET, WORKBOOK, Source, TextSource, files_of, stored_size
from nimsparse.errors import DataError

PEEKED_BYTES = 4096
_PAIR = re.compile(rb"(?m)^[ \t]*[-+.,\deE]*[ \t,;]+(?:qid:\d+[ \t]+)?\d+:[-+.\w]+(?![^\s,;#])")
_DELIMITER = re.compile(rb"[,;|]|[^\s]\t+[^\s]")


def is_table(path: Source) -> bool:
    """Whether a file starts as a table does, and not as LIBSVM text. Nothing of a stream is consumed.

    Parameters
    ----------
    path : str or path-like
        A file, compressed or not; a folder, whose first file decides; or '-' for standard input.
        Any other stream gives False.

    Returns
    -------
    bool

    Examples
    --------
    >>> import pathlib, nimsparse
    >>> _ = pathlib.Path("people").write_text("age,job\\n30,cook\\n")
    >>> nimsparse.is_table("people")
    True
    """
    source = files_of(path)[0]
    if is_dash(source):
        stream: Any = getattr(sys.stdin, "buffer", None)
        return hasattr(stream, "peek") and _starts_as_table(io.BytesIO(stream.peek(PEEKED_BYTES)))
    if stored_size(source) is None:
        return False
    with open(source, "rb") as file:
        return _starts_as_table(file)


def _starts_as_table(file: Any) -> bool:
    head = bytearray(PEEKED_BYTES)
    with suppress(DataError):  # the reader proper reports damage
        text = TextSource(file, "", any_format=True)
        if text.other_format:
            return text.other_format in (PARQUET, WORKBOOK)
        text.fill(memoryview(head))
    rows = re.sub(rb"#.*", b"", bytes(head).rstrip(b"\0").removeprefix(b"\xef\xbb\xbf"))
    # A time of day after a number and a space can pass for a pair, but no LIBSVM file starts with a header too.
    has_header = re.match(rb'\s*"?[^\d\s:+.-][^:\n]*[,;|\t]', rows)
    return bool(_DELIMITER.search(rows) and (has_header or not _PAIR.search(rows)))
