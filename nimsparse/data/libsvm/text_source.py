"""A path, pipe or file object as a stream of text bytes: decompressed, and recoded if it is UTF-16 or 32."""

import codecs
import errno
import io
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

from nimsparse._utils.streams import is_dash, open_input
from nimsparse.data.libsvm.diagnosis import printable
from nimsparse.errors import DataError

Source = str | bytes | os.PathLike | IO[bytes] | io.IOBase

# One tar header: the longest signature looked for.
HEAD_BYTES = 512
# What a decoder takes or gives at one go: small enough for the cache, and for Ctrl-C to answer.
PIECE_BYTES = 1 << 18
# Compression inside compression happens by accident (a download, say); more than this does not.
MAX_LAYERS = 3
# Covers bzip2, and xz at its default level.
DECOMPRESSOR_BYTES = 9_000_000
LZMA2_FILTER = b"\x21\x01"

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh[1-9]", "xz": rb"\xfd7zXZ\x00"}
# Without a byte-order mark, the zero bytes of a first ASCII character give the encoding away.
_WIDE_ENCODINGS = {
    "utf-32-le": rb"\xff\xfe\0\0|[\t-~]\0\0\0[^\0].\0\0",
    "utf-32-be": rb"\0\0\xfe\xff|\0\0\0[\t-~]\0\0.[^\0]",
    "utf-16-le": rb"\xff\xfe|[\t-~]\0[^\0]\0",
    "utf-16-be": rb"\xfe\xff|\0[\t-~]\0[^\0]",
}
PARQUET, WORKBOOK = "a Parquet table", "an Excel workbook or another spreadsheet"
_OTHER_FORMATS = {
    WORKBOOK: rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(?:\[Content_Types]|docProps/|xl/|_rels/|mimetype)",
    "a zip archive": rb"PK\x03\x04",
    "a tar archive": rb"[^\n]{257}ustar(?:\x0000|  \0)",
    "a 7z archive": rb"7z\xbc\xaf",
    "Zstandard data": rb"\x28\xb5\x2f\xfd",
    "LZ4 data": rb"\x04\x22\x4d\x18",
    "a NumPy array": rb"\x93NUMPY",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1\0",
    PARQUET: rb"PAR1(?:\x15|.{0,40}[\0-\x08])",
}


def _recognise(head: bytes, signatures: dict[str, bytes]) -> str | None:
    return next((name for name, pattern in signatures.items() if re.match(pattern, head, re.DOTALL)), None)


def is_plain(head: bytes) -> bool:
    """Whether a file that starts with `head` is parsed as it stands."""
    return _recognise(head, _COMPRESSIONS | _WIDE_ENCODINGS) is None


class _Stream:
    """Bytes from `read_some`, whose start can be looked at first. Never reads again after the end."""

    def __init__(self, read_some: Callable[[memoryview], int]) -> None:
        self._read_some = read_some
        self._ended = False
        self._unread = b""
        self.head = self._unread = self.read(HEAD_BYTES)

    def fill(self, room: memoryview) -> int:
        """Fill `room`; a smaller count means that the stream has ended."""
        filled = min(len(self._unread), len(room))
        room[:filled], self._unread = self._unread[:filled], self._unread[filled:]
        while filled < len(room) and not self._ended:
            count = self._read_some(room[filled:])
            filled += count
            self._ended = not count
        return filled

    def read(self, size: int = PIECE_BYTES) -> bytes:
        room = memoryview(bytearray(size))
        return bytes(room[: self.fill(room)])


def _stream_of(pieces: Iterator[bytes]) -> _Stream:
    filled_pieces, rest = filter(None, pieces), memoryview(b"")

    def read_some(room: memoryview) -> int:
        nonlocal rest
        rest = rest or memoryview(next(filled_pieces, b""))
        count = min(len(rest), len(room))
        room[:count], rest = rest[:count], rest[count:]
        return count

    return _Stream(read_some)


def _decompressor(compression: str) -> tuple[Callable[[], Any], type[Exception]]:
    """The maker of decompressors and the error they raise; imported late, as a Python may lack one."""
    if compression == "gzip":
        import zlib

        return partial(zlib.decompressobj, 16 + zlib.MAX_WBITS), zlib.error
    if compression == "bzip2":
        import bz2

        return bz2.BZ2Decompressor, OSError
    import lzma

    return partial(lzma.LZMADecompressor, lzma.FORMAT_XZ), lzma.LZMAError


def _decompress(stream: _Stream, compression: str, name: str) -> Iterator[bytes]:
    """Every member of the stream. BZ2File and LZMAFile would drop a damaged later member in silence."""
    make, failure = _decompressor(compression)
    data = b""
    while data := data or stream.read():
        # Zero bytes may pad a member.
        if not (data := data.lstrip(b"\0")):
            continue
        member = make()
        while True:
            try:
                piece = member.decompress(data, PIECE_BYTES)
            except failure as error:
                raise DataError(f"{name}: the {compression} data is damaged ({error})") from None
            yield piece
            if member.eof:
                break
            data = getattr(member, "unconsumed_tail", b"")
            if not piece and not data and not (data := stream.read()):
                raise DataError(f"{name}: the {compression} data is cut off before its end")
        data = member.unused_data


def _recode(stream: _Stream, encoding: str) -> Iterator[bytes]:
    # A broken character is harmless in a comment, and elsewhere the parser reports its replacement.
    return (text.encode() for text in codecs.iterdecode(iter(stream.read, b""), encoding, "replace"))


def source_name(source: Source) -> str:
    """How messages name `source`."""
    if is_dash(source):
        return "standard input"
    name = source if isinstance(source, str | bytes | os.PathLike) else getattr(source, "name", None)
    return (
        printable(os.fsdecode(name)) if name and isinstance(name, str | bytes | os.PathLike) else "the stream"
    )


def sources_name(sources: list[Any]) -> str:
    return source_name(sources[0]) + (f" (and {len(sources) - 1} more)" if len(sources) > 1 else "")


def stored_size(source: Source) -> int | None:
    """The size of a regular file named by a path; None for anything else."""
    if not isinstance(source, str | bytes | os.PathLike) or is_dash(source):
        return None
    status = os.stat(source)
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def decompressor_bytes(source: Any) -> int:
    """The memory that decompressing `source` takes. An xz file's header gives the size of its dictionary."""
    if stored_size(source) is None:
        return DECOMPRESSOR_BYTES
    with open(source, "rb") as file:
        head = file.read(HEAD_BYTES)
    # The first block's header starts at byte 12 with its length, and its last filter names the dictionary.
    is_xz = head[13:] and _recognise(head, _COMPRESSIONS) == "xz"
    place = head.rfind(LZMA2_FILTER, 14, 12 + 4 * head[12]) if is_xz else -1
    if place < 0:
        return 0 if is_plain(head) else DECOMPRESSOR_BYTES
    code = min(int.from_bytes(head[place + 2 : place + 3]), 40)
    return 1_000_000 + ((2 | code & 1) << (code // 2 + 11))


def files_of(source: Source) -> list[Any]:
    """The source itself, or the data files below a folder, with part-2 before part-10."""
    if not isinstance(source, str | bytes | os.PathLike) or is_dash(source) or not os.path.isdir(source):
        return [source]
    if files := list(_visible_files(os.fsdecode(source))):
        return files
    cause = "this directory has no data files; names that start with . or _ are skipped"
    raise IsADirectoryError(errno.EISDIR, cause, os.fspath(source))


def _visible_files(folder: str) -> Iterator[str]:
    def by_number(name: str) -> tuple[list[Any], str]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name))], name

    # Spark and Hadoop give such names to their markers, checksums and unfinished work.
    for name in sorted((name for name in os.listdir(folder) if name[0] not in "._"), key=by_number):
        path = os.path.join(folder, name)
        yield from _visible_files(path) if os.path.isdir(path) else [path]


class _FileBytes:
    """Apart from `TextSource`, so that no cycle holds the file and a decompressor after reading."""

    def __init__(self, file: Any, name: str, limit: int | None) -> None:
        self._file, self._name, self._limit = file, name, limit
        self.bytes_taken = 0

    def read_some(self, room: memoryview) -> int:
        if self._limit is not None:
            room = room[: self._limit - self.bytes_taken]
        try:
            count = self._read_into(room)
        except EOFError as error:
            raise DataError(f"{self._name}: the data is cut off ({error})") from None
        if count is None:
            raise BlockingIOError(errno.EAGAIN, "a non-blocking stream cannot be read", self._name)
        self.bytes_taken += count
        return count

    def _read_into(self, room: memoryview) -> int | None:
        if isinstance(self._file, io.BufferedReader):
            # Its `readinto` loops in C, and would miss a Ctrl-C that comes just before a pipe stalls.
            return self._file.readinto1(room)
        if hasattr(self._file, "readinto"):
            try:
                return self._file.readinto(room)
            except (NotImplementedError, io.UnsupportedOperation):
                pass  # inherited by a class that defines only `read`
        data = self._file.read(len(room))
        if isinstance(data, str):
            raise TypeError(f"{self._name} is open as text; open it in binary mode ('rb')")
        if data is None:
            return None
        room[: len(data)] = data
        return len(data)


class TextSource:
    """The text in `file`, or in its next `limit` bytes, which are then taken as they stand."""

    def __init__(self, file: Any, name: str, limit: int | None = None, any_format: bool = False) -> None:
        """With `any_format`, data that is no text is named in `other_format` and not refused."""
        self.name, self._any_format = name, any_format
        self.other_format: str | None = None
        self.limit, self._bytes = limit, _FileBytes(file, name, limit)
        stream = _Stream(self._bytes.read_some)
        self.is_plain = is_plain(stream.head)
        self.fill = (self._decoded(stream) if limit is None else stream).fill

    @property
    def bytes_taken(self) -> int:
        return self._bytes.bytes_taken

    def _decoded(self, stream: _Stream) -> _Stream:
        for _ in range(MAX_LAYERS):
            if compression := _recognise(stream.head, _COMPRESSIONS):
                stream = _stream_of(_decompress(stream, compression, self.name))
        self.other_format = _recognise(stream.head, _OTHER_FORMATS)
        if self.other_format and not self._any_format:
            raise DataError(
                f"{self.name}: this is {self.other_format}, not LIBSVM text; unpack or convert it first "
                "(gzip, bzip2 and xz are read directly)"
            )
        encoding = _recognise(stream.head, _WIDE_ENCODINGS)
        return _stream_of(_recode(stream, encoding)) if encoding else stream


@contextmanager
def open_text(source: Source, any_format: bool = False) -> Iterator[TextSource]:
    """Open `source`; a file object and standard input are left open afterwards."""
    name = source_name(source)
    if isinstance(source, str | bytes | os.PathLike):
        with open_input(source, buffering=0) as file:
            yield TextSource(file, name, any_format=any_format)
    elif hasattr(source, "read"):
        yield TextSource(source, name, any_format=any_format)
    else:
        raise TypeError(f"expected a path, '-' or a binary file object; got {type(source).__name__}")
