"""Cut text into chunks of whole lines, each of which can be parsed by itself."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

from nimsparse.data.libsvm.diagnosis import explain_token, quote
from nimsparse.data.libsvm.text_source import PIECE_BYTES, TextSource, open_text, source_name
from nimsparse.errors import DataError
from nimsparse.native.machine import format_bytes, require_memory
from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.data.libsvm import _parse as kernel
else:
    kernel = load_kernel("nimsparse.data.libsvm._parse")

MAX_LINE_BYTES = 1 << 30
# A millisecond or so of parsing: long beside the hand-over to a thread, and still in the cache.
CHUNK_BYTES = 1 << 20
# The first chunk is short, so that a small file never pays for a large buffer.
FIRST_CHUNK_BYTES = 1 << 16
# How much of a line, on each side of a bad token, is looked at to explain it.
CONTEXT_BYTES = 1 << 12


@dataclass
class Chunk:
    """`text[:size]` is whole lines, and the parser's padding follows."""

    text: bytearray
    size: int
    lines: int
    colons: int
    lines_before: int
    origin: "Chunker"

    def explain(self, offset: int) -> str:
        """The bad token at `offset` and its cause."""
        line_start = max(self.text.rfind(b"\n", 0, offset), self.text.rfind(b"\r", 0, offset)) + 1
        before = bytes(self.text[line_start:offset].lstrip()[:CONTEXT_BYTES])
        rest = bytes(self.text[offset : min(offset + CONTEXT_BYTES, self.size)])
        return explain_token(before, rest, kernel.MAX_TOKEN_BYTES)

    def release(self) -> None:
        """Hand the buffer back for a later chunk."""
        self.origin.spare_buffers.append(self.text)


def _first_line_end(text: bytes | bytearray, start: int, stop: int) -> int:
    """The position of the first CR or LF, or `stop`."""
    for mark in b"\n\r":
        if (found := text.find(mark, start, stop)) >= 0:
            stop = found
    return stop


def _after_last_line(text: bytearray, start: int, stop: int) -> int:
    """Where the last whole line ends, or 0. A CR at the very end may be half of a CRLF, so it waits."""
    after_feed = text.rfind(b"\n", start, stop) + 1
    return max(after_feed, text.rfind(b"\r", max(start, after_feed), stop - 1) + 1)


class Chunker:
    """The chunks of one source. `count_skipped` gives the lines ahead of it, which only an error needs."""

    def __init__(self, source: TextSource, count_skipped: Callable[[], int] = int) -> None:
        self.source = source
        self.ended = False
        self.spare_buffers: list[bytearray] = []
        self._count_skipped = count_skipped
        self._lines = 0
        self._carried = bytearray()

    def error(self, line: int, message: str) -> DataError:
        """An error on the source's line number `line`, counted from 0."""
        return DataError(f"{self.source.name}, line {self._count_skipped() + line + 1}: {message}")

    def chunks(self, budget: int | None = None) -> Iterator[Chunk]:
        """The next lines: about `budget` bytes of them, or all that are left."""
        while not self.ended and (budget is None or budget > 0):
            step = CHUNK_BYTES if self._lines else min(CHUNK_BYTES, FIRST_CHUNK_BYTES)
            text, size = self._read_lines(step if budget is None else min(step, budget))
            if size:
                lines, colons = kernel.count(text, size)
                self._lines += lines
                yield Chunk(text, size, lines, colons, self._lines - lines, self)
            if budget is not None:
                budget -= step

    def _read_lines(self, step: int) -> tuple[bytearray, int]:
        text = self.spare_buffers.pop() if self.spare_buffers else bytearray()
        filled, searched = len(self._carried), 0
        text = self._with_room(text, filled, step)
        text[:filled] = self._carried
        while True:
            filled += self._read_more(text, filled, step)
            if filled > MAX_LINE_BYTES and _first_line_end(text, 0, filled) > MAX_LINE_BYTES:
                start = quote(text[:CONTEXT_BYTES].decode(errors="surrogateescape"))
                limit = f"{MAX_LINE_BYTES / 2**30:g} GiB"
                raise self.error(self._lines, f"{start}: the line is longer than the limit of {limit}")
            size = 0 if self.ended else _after_last_line(text, searched, filled)
            if size:
                self._carried = text[size:filled]
                return text, size
            if self.ended or _ends_in_endless_token(text, filled):
                self.ended = True
                text[filled] = ord("\n")
                return text, filled + (filled > 0 and text[filled - 1] != ord("\n"))
            # Growing in proportion keeps the work on a long line linear.
            searched, step = filled - 1, max(step, filled // 8)
            text = self._with_room(text, filled, step)

    def _with_room(self, text: bytearray, filled: int, step: int) -> bytearray:
        """A copy, since a profiler such as Dask's may still hold a view of the buffer, which forbids resizing it."""
        needed = filled + step + 1 + kernel.PADDING
        if needed <= len(text):
            return text
        require_memory(needed, f"{self.source.name}: a line of over {format_bytes(filled)}")
        return text.ljust(needed, b"\0")

    def _read_more(self, text: bytearray, filled: int, step: int) -> int:
        with memoryview(text) as view:
            count = self.source.fill(view[filled : filled + step])
        self.ended = count < step
        return count


def _ends_in_endless_token(text: bytearray, filled: int) -> bool:
    """Whether an unfinished line is sure to be refused, so that the rest of it need not be read."""
    start = filled - 2 * kernel.MAX_TOKEN_BYTES
    if start < 0 or re.search(rb"\s|\xef\xbb\xbf", text[start:filled]):
        return False
    return text.find(b"#", 0, filled) < 0


def _next_line_start(file: IO[bytes], position: int, size: int) -> int:
    """The first place at or after `position` where a line begins, or `size`."""
    if position == 0 or position >= size:
        return min(position, size)
    file.seek(position - 1)
    while piece := file.read(CONTEXT_BYTES):
        end = _first_line_end(piece, 0, len(piece))
        if end < len(piece):
            end = file.seek(end - len(piece), os.SEEK_CUR)
            return end + 1 + (file.read(2) == b"\r\n")
    return size


def _count_lines(path: str | bytes | os.PathLike, stop: int) -> int:
    lines, previous = 0, b""
    with open(path, "rb") as file:
        while piece := file.read(min(PIECE_BYTES, stop - file.tell())):
            lines += kernel.count(piece, len(piece))[0] - (previous[-1:] + piece[:1] == b"\r\n")
            previous = piece
    return lines


@contextmanager
def open_chunker(source: Any, byte_range: tuple[int, int] | None = None) -> Iterator[Chunker]:
    """All the lines of a source, or those of a plain file that begin in [start, stop)."""
    if byte_range is None:
        with open_text(source) as text:
            yield Chunker(text)
        return
    with open(source, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        start, stop = (_next_line_start(file, position, size) for position in byte_range)
        file.seek(start)
        yield Chunker(
            TextSource(file, source_name(source), stop - start), lambda: _count_lines(source, start)
        )
