"""A CSV file's bytes as blocks of UTF-8 that end with a whole row."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from nimsparse._utils.arrays import AnyArray
from nimsparse.data.libsvm.text_source import TextSource
from nimsparse.errors import DataError, option, warn

WINDOWS = "cp1252"
# A row longer than this has most likely lost its closing quote.
MAX_ROW_BYTES = 1 << 25
# A quote opens a cell only at its start. The group is empty if the text ends before the closing quote.
_QUOTED_CELL = re.compile(rb'(?<![^,;\t|\r\n]) *"(?:[^"]+|"")*+("?)')
_MAY_PRECEDE_QUOTE = np.isin(np.arange(256), list(b',;\t|\r\n "'))


def _is_mostly_utf8(block: bytes) -> bool:
    text = block.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


class _Decoder:
    """To UTF-8 from a stated encoding; or else from UTF-8, or from Windows' Western page if it cannot be that."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self._name, self._seen_utf8 = name, False
        # The source has recoded UTF-16 and UTF-32 already.
        stated = encoding and codecs.lookup(encoding).name
        self._encoding = "utf-8" if stated and stated.startswith(("utf-8", "utf-16", "utf-32")) else stated

    def __call__(self, block: bytes, lines_before: int) -> bytes:
        if block.isascii():
            return block
        try:
            text = block.decode(self._encoding or "utf-8")
        except UnicodeDecodeError as error:
            line = lines_before + block.count(b"\n", 0, error.start) + 1
            fault = f"{self._name}, line {line:,}: the byte {block[error.start]:#04x} is not valid {error.encoding}"
            if self._encoding or self._seen_utf8 or _is_mostly_utf8(block):
                fault = fault.replace("charmap", self._encoding or "")
                raise DataError(
                    f"{fault}; give the file's {option('encoding')}, or save it as UTF-8"
                ) from None
            warn(
                f"{fault}, so the file is read as Windows-1252; if that is wrong, give its {option('encoding')}"
            )
            self._encoding = WINDOWS
            return self(block, lines_before)
        self._seen_utf8 = True
        return block if self._encoding in (None, "utf-8") else text.encode()


def _quotes_pair_up(text: AnyArray) -> bool:
    """Whether they are even in number, and every other one could open a cell."""
    quotes = np.flatnonzero(text == ord('"'))
    return not len(quotes) % 2 and bool(
        _MAY_PRECEDE_QUOTE[text[quotes[2 * (quotes[:1] == 0).sum() :: 2] - 1]].all()
    )


def lost_quote(block: bytes, delimiter: str, n_columns: int) -> int | None:
    """Where a quote swallows rows: it closes in mid-cell, or is a ditto mark with whole rows after it."""
    mark = delimiter.encode()
    for cell in _QUOTED_CELL.finditer(block):
        if len(lines := cell[0].split(b"\n")) > 1:
            closes = block[cell.end() : cell.end() + 80].lstrip(b" ")[:1] in (mark, b"\r", b"\n")
            spans_rows = cell[0].count(mark) >= (len(lines) - 1) * (n_columns - 1) > 0
            if not closes or (spans_rows and lines[0].strip(b' "\r')[:1] in (b"", mark)):
                return cell.start()
    return None


def _open_quote(text: bytes, stop: int) -> int | None:
    """Where the quoted cell starts that is still open at `stop`."""
    if b'"' in text and not _quotes_pair_up(np.frombuffer(text, np.uint8, stop)):
        for cell in _QUOTED_CELL.finditer(text, 0, stop):
            if not cell[1]:
                return cell.start()
    return None


def _last_row_end(text: bytes) -> int:
    stop = len(text)
    while stop := text.rfind(b"\n", 0, stop) + 1 or text.rfind(b"\r", 0, stop - 1) + 1:
        if (start := _open_quote(text, stop)) is None:
            break
        if not (stop := start):
            break
    return stop


def text_blocks(source: TextSource, sizes: Iterator[int], encoding: str | None) -> Iterator[bytes]:
    decode, rest, lines, ended = _Decoder(source.name, encoding), None, 0, False
    while not ended:
        room = bytearray(max(next(sizes), len(rest or b"")))
        count = source.fill(memoryview(room))
        ended, text = count < len(room), (rest or b"") + memoryview(room)[:count]
        text = text.removeprefix(codecs.BOM_UTF8) if rest is None else text
        stop = len(text) if ended else _last_row_end(text)
        if ended or len(text) - stop > MAX_ROW_BYTES:
            start = _open_quote(text, len(text))
            if start is not None or not ended:
                line = lines + text.count(b"\n", 0, start or stop) + 1
                cause = (
                    "a quote opens and never closes" if start is not None else "the row is over 32 MB long"
                )
                raise DataError(f"{source.name}, line {line:,}: {cause}")
        # DOS ended a file with Ctrl-Z.
        block, rest = text.rstrip(b"\r\n\x1a") + b"\n" if ended else text[:stop], text[stop:]
        if block:
            yield decode(block, lines)
            lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
