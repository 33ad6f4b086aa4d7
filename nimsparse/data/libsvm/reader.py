"""Read LIBSVM text, whole or in blocks. docs/data-files.md has the format and its limits."""

import numbers
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Literal, cast

import numpy as np
from scipy.sparse import csr_array

from nimsparse.data.libsvm.csr_builder import CsrBuilder
from nimsparse.data.libsvm.diagnosis import MAX_INDEX
from nimsparse.data.libsvm.text_chunks import Chunker, open_range
from nimsparse.data.libsvm.text_source import (
    HEAD_BYTES,
    Source,
    files_of,
    is_plain,
    open_text,
    source_name,
    stored_size,
)
from nimsparse.errors import DataError, OptionError
from nimsparse.native.machine import thread_count

Progress = Callable[[int, int | None], object]

# Enough chunks to keep the threads busy, and little memory beside that of Python itself.
BLOCK_BYTES = 16 << 20


def read_libsvm(
    path: Source | Sequence[Source],
    *,
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> tuple[csr_array, np.ndarray]:
    """Read LIBSVM text into a float64 `csr_array` X and its labels y.

    `path` is a path, a folder of part files, "-" for standard input, a binary file object, or a list of these
    to be joined. gzip, bzip2, xz and UTF-16 are recognised by content. With `zero_based="auto"`, indices count
    from 0 if any is 0 and from 1 otherwise; `X.index_base` says which, and X's rows and copies keep it.
    `n_features` sets the width, and an index beyond it is an error. `progress(bytes_done, bytes_total)` is
    called from this thread, with None for an unknown total.

    Raises DataError, with the file, line, token and cause, for text that cannot be read.
    """
    sources = source_list(path, n_threads)
    if n_features is not None:
        n_features = whole_number("n_features", n_features, 0)
    builder = CsrBuilder(declared_base(zero_based), n_threads)
    meter = _Meter(progress, _total_size(sources))
    for source in sources:
        with _open(source, None, meter) as chunker:
            builder.add(chunker.chunks(), partial(meter.report, chunker))
    if not builder.rows:
        raise no_rows_error(sources)
    return builder.finish(n_features)


def iter_libsvm(
    path: Source | Sequence[Source],
    *,
    block_bytes: int = BLOCK_BYTES,
    byte_range: tuple[int, int] | None = None,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> Iterator[tuple[csr_array, np.ndarray]]:
    """Yield (X, y) for the whole lines in each `block_bytes` of text, in constant memory.

    A block's column numbers are the file's own indices, unshifted, and its width is its highest index plus
    one. No block is empty. `byte_range=(start, stop)` takes the lines that begin in that part of one
    `splittable` file, so adjoining ranges share out its rows exactly; a range may hold none.
    The other arguments and the errors are those of `read_libsvm`.
    """
    sources = source_list(path, n_threads)
    block_bytes = whole_number("block_bytes", block_bytes, 1)
    if byte_range is not None:
        start = whole_number("the start of byte_range", byte_range[0], 0)
        byte_range = start, whole_number("the stop of byte_range", byte_range[1], start)
        if len(sources) > 1 or not splittable(sources[0]):
            raise OptionError("byte_range needs the path of one regular file, neither compressed nor UTF-16")
    return _blocks(sources, 0, block_bytes, byte_range, n_threads, _Meter(progress, _total_size(sources)))


def numbered_blocks(
    sources: list[Source],
    base: int | None,
    block_bytes: int,
    n_threads: int | None,
    progress: Progress | None,
) -> Iterator[tuple[csr_array, np.ndarray]]:
    """Like `iter_libsvm`, but columns count from each block's `index_base`.

    With a `base` of None that is 1 until an index 0 turns up, even one whose value is 0, as in `read_libsvm`.
    """
    return _blocks(sources, base, block_bytes, None, n_threads, _Meter(progress, _total_size(sources)))


def splittable(path: Source | Sequence[Source]) -> bool:
    """Whether `path` names a regular file of plain text, which `iter_libsvm` can read by byte ranges."""
    if not isinstance(path, str | bytes | os.PathLike) or stored_size(path) is None:
        return False
    with open(path, "rb") as file:
        return is_plain(file.read(HEAD_BYTES))


class _Meter:
    """Counts stored bytes across several sources for the caller's `progress`."""

    def __init__(self, progress: Progress | None, total: int | None) -> None:
        self.progress = progress
        self.total = total
        self.finished = 0

    def report(self, chunker: Chunker) -> None:
        if self.progress is not None:
            self.progress(self.finished + chunker.source.bytes_taken, self.total)


@contextmanager
def _open(source: Source, byte_range: tuple[int, int] | None, meter: _Meter) -> Iterator[Chunker]:
    with ExitStack() as stack:
        if byte_range is None:
            chunker = Chunker(stack.enter_context(open_text(source)))
        else:
            assert isinstance(source, str | bytes | os.PathLike)
            chunker, meter.total = stack.enter_context(open_range(source, *byte_range))
        stack.callback(chunker.spare_buffers.clear)
        yield chunker
        meter.report(chunker)
        meter.finished += chunker.source.bytes_taken


def _blocks(
    sources: list[Source],
    base: int | None,
    block_bytes: int,
    byte_range: tuple[int, int] | None,
    n_threads: int | None,
    meter: _Meter,
) -> Iterator[tuple[csr_array, np.ndarray]]:
    rows = 0
    for source in sources:
        with _open(source, byte_range, meter) as chunker:
            while not chunker.ended:
                builder = CsrBuilder(base, n_threads)
                builder.add(chunker.chunks(block_bytes), partial(meter.report, chunker))
                rows += builder.rows
                if builder.rows:
                    block = builder.finish()
                    base = 0 if cast(Any, block[0]).index_base == 0 else base
                    yield block
                    del block  # the caller may want its memory back before the next is read
    if not rows and byte_range is None:
        raise no_rows_error(sources)


def source_list(path: Source | Sequence[Source], n_threads: int | None) -> list[Source]:
    """The sources as a list, folders opened out, with the checks that both readers make before opening any."""
    if n_threads is not None:
        thread_count(n_threads)
    if isinstance(path, str | bytes) or not isinstance(path, Sequence):
        return files_of(path)
    if not path:
        raise OptionError("the list of files to read is empty")
    return [file for source in cast("Sequence[Source]", path) for file in files_of(source)]


def _total_size(sources: list[Source]) -> int | None:
    sizes = [stored_size(source) for source in sources]
    return None if None in sizes else sum(filter(None, sizes))


def whole_number(name: str, value: object, lowest: int) -> int:
    if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= MAX_INDEX:
        raise OptionError(f"{name} must be a whole number from {lowest} to 2^63 - 1; got {value!r}")
    return int(value)


def declared_base(zero_based: object, index_base: int | None = None) -> int | None:
    """The files' first index, if either argument gives it."""
    if isinstance(zero_based, bool | np.bool_):
        base = 0 if zero_based else 1
        if index_base not in (None, base):
            raise OptionError(f"zero_based={zero_based} contradicts index_base={index_base}; give only one")
        return base
    if zero_based != "auto":
        raise OptionError(f"zero_based must be True, False or 'auto'; got {zero_based!r}")
    return None if index_base is None else int(index_base)


def no_rows_error(sources: list[Source]) -> DataError:
    others = f" (and {len(sources) - 1} more)" if len(sources) > 1 else ""
    return DataError(f"{source_name(sources[0])}{others}: no rows; the file is empty or holds only comments")
