"""Read LIBSVM text, whole or in blocks. docs/data-files.md has the format and its limits."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, cast

import numpy as np
from scipy.sparse import csr_array

from nimsparse._utils.checks import require_number
from nimsparse.data.libsvm.csr_builder import CsrBuilder
from nimsparse.data.libsvm.diagnosis import MAX_INDEX
from nimsparse.data.libsvm.text_chunks import Chunk, Chunker, open_chunker
from nimsparse.data.libsvm.text_source import (
    HEAD_BYTES,
    Source,
    files_of,
    is_plain,
    sources_name,
    stored_size,
)
from nimsparse.errors import DataError, OptionError, option
from nimsparse.native.machine import thread_count

OnBytes = Callable[[int, int | None], object]
"""Given the bytes read so far, and their total if it is known."""

# Enough chunks to keep the threads busy, and little memory beside that of Python itself.
BLOCK_BYTES = 16 << 20


def read_libsvm(
    path: Source | Sequence[Source],
    *,
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    n_threads: int | None = None,
    progress: OnBytes | None = None,
) -> tuple[csr_array, np.ndarray]:
    """Read LIBSVM text into a sparse matrix and its labels.

    Parameters
    ----------
    path : path, binary file object, or list of these
        A file, a folder of part files, or "-" for standard input. A list's rows are joined. gzip, bzip2, xz
        and UTF-16 are recognised by content.
    n_features : int, optional
        The width of X; an index beyond it is an error. By default the highest index decides.
    zero_based : bool or 'auto', default 'auto'
        Whether indices count from 0. With 'auto' they do if any index is 0.
    n_threads : int, optional
        The threads that parse. By default what affinity, CPU quotas and threadpoolctl allow.
    progress : callable, optional
        Called from this thread with the bytes read and their total, or None if that is unknown.
        `fit_file` takes such a function as `reading`.

    Returns
    -------
    X : scipy.sparse.csr_array of shape (n_rows, n_features)
        In float64. ``X.index_base`` is the file's index for the first column; X's rows and copies keep it.
    y : ndarray of shape (n_rows,)
        The labels, in float64.

    Raises
    ------
    DataError
        The text cannot be read. The message gives the file, line, token and cause.

    Examples
    --------
    >>> import io
    >>> from nimsparse import read_libsvm
    >>> X, y = read_libsvm(io.BytesIO(b"+1 1:0.5 3:2\\n-1 2:1\\n"))
    >>> X.toarray().tolist(), y.tolist(), X.index_base
    ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], [1.0, -1.0], 1)
    """
    reader = Reader(source_list(path, n_threads), declared_base(zero_based), n_threads, progress)
    arrays = reader.whole(declared_width(n_features))
    assert arrays is not None
    return arrays


def iter_libsvm(
    path: Source | Sequence[Source],
    *,
    block_bytes: int = BLOCK_BYTES,
    byte_range: tuple[int, int] | None = None,
    n_threads: int | None = None,
    progress: OnBytes | None = None,
) -> Iterator[tuple[csr_array, np.ndarray]]:
    """Read LIBSVM text a block at a time, in constant memory.

    Parameters
    ----------
    path : path, binary file object, or list of these
        As for `read_libsvm`.
    block_bytes : int, default 16 MiB
        Each block holds the whole lines in about this much text.
    byte_range : (start, stop), optional
        Read only the lines that begin in these bytes of one `splittable` file. Adjoining ranges give each
        row exactly once, and a range may hold none.
    n_threads : int, optional
        As for `read_libsvm`.
    progress : callable, optional
        As for `read_libsvm`.

    Yields
    ------
    X : scipy.sparse.csr_array
        One or more rows. Its column numbers are the file's own indices, unshifted, and its width is its
        highest index plus one.
    y : ndarray
        Their labels.

    Raises
    ------
    DataError
        As for `read_libsvm`.

    Examples
    --------
    >>> import io
    >>> from nimsparse import iter_libsvm
    >>> for X, y in iter_libsvm(io.BytesIO(b"+1 1:0.5 3:2\\n-1 2:1\\n"), block_bytes=13):
    ...     print(X.toarray().tolist(), y.tolist())
    [[0.0, 0.5, 0.0, 2.0]] [1.0]
    [[0.0, 0.0, 1.0]] [-1.0]
    """
    sources = source_list(path, n_threads)
    require_number("block_bytes", block_bytes, 1, whole=True)
    if byte_range is not None:
        require_number("byte_range[0]", byte_range[0], whole=True)
        require_number("byte_range[1]", byte_range[1], byte_range[0], whole=True)
        byte_range = int(byte_range[0]), int(byte_range[1])
        if len(sources) > 1 or not splittable(sources[0]):
            raise OptionError(
                f"{option('byte_range')} needs the path of one regular file, neither compressed nor UTF-16"
            )
    return Reader(sources, 0, n_threads, progress).blocks(int(block_bytes), byte_range)


def splittable(path: Source | Sequence[Source]) -> bool:
    """Tell whether `iter_libsvm` can read a source by byte ranges.

    Parameters
    ----------
    path : path, binary file object, or list of these
        As for `read_libsvm`.

    Returns
    -------
    bool
        True only for the path of one regular file that is neither compressed nor UTF-16.

    Examples
    --------
    >>> import gzip, pathlib, tempfile
    >>> from nimsparse.data.libsvm import splittable
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     plain, packed = pathlib.Path(folder, "plain"), pathlib.Path(folder, "packed")
    ...     _ = plain.write_bytes(b"+1 1:1"), packed.write_bytes(gzip.compress(b"+1 1:1"))
    ...     splittable(plain), splittable(packed)
    (True, False)
    """
    if not isinstance(path, str | bytes | os.PathLike) or stored_size(path) is None:
        return False
    with open(path, "rb") as file:
        return is_plain(file.read(HEAD_BYTES))


class Reader:
    """One reading of some sources. A `base` of None means 1 until an index 0 turns up, even with the value 0."""

    def __init__(
        self,
        sources: list[Source],
        base: int | None,
        n_threads: int | None,
        reading: OnBytes | None = None,
        too_large: OnBytes | None = None,
    ) -> None:
        """`too_large` is asked after each chunk of text, and makes `whole` give up."""
        self._sources, self._base, self._n_threads = sources, base, n_threads
        self._reading, self._too_large = reading, too_large
        sizes = list(map(stored_size, sources))
        self._bytes_total = None if None in sizes else sum(filter(None, sizes))
        self._bytes_before = 0
        self._gave_up = False

    def whole(self, n_features: int | None) -> tuple[csr_array, np.ndarray] | None:
        """All the rows; None if they are too large."""
        builder = CsrBuilder(self._base, self._n_threads)
        for source in self._sources:
            with self._open(source) as chunker:
                builder.add(self._chunks(chunker))
            if self._gave_up:
                return None
        if not builder.rows:
            raise no_rows_error(self._sources)
        return builder.finish(n_features)

    def blocks(
        self, block_bytes: int, byte_range: tuple[int, int] | None = None
    ) -> Generator[tuple[Any, np.ndarray], None, None]:
        """Each block's columns count from its own `index_base`."""
        rows = 0
        for source in self._sources:
            with self._open(source, byte_range) as chunker:
                while not chunker.ended:
                    builder = CsrBuilder(self._base, self._n_threads)
                    builder.add(self._chunks(chunker, block_bytes))
                    rows += builder.rows
                    if builder.rows:
                        self._base = 0 if builder.base == 0 else self._base
                        yield builder.finish()
        if not rows and byte_range is None:
            raise no_rows_error(self._sources)

    @contextmanager
    def _open(self, source: Any, byte_range: tuple[int, int] | None = None) -> Iterator[Chunker]:
        with open_chunker(source, byte_range) as chunker:
            if byte_range is not None:
                self._bytes_total = chunker.source.limit
            try:
                yield chunker
            finally:
                chunker.spare_buffers.clear()
            self._report(chunker)
            self._bytes_before += chunker.source.bytes_taken

    def _chunks(self, chunker: Chunker, budget: int | None = None) -> Iterator[Chunk]:
        for chunk in chunker.chunks(budget):
            yield chunk
            self._report(chunker)
            if self._gave_up:
                return

    def _report(self, chunker: Chunker) -> None:
        position = self._bytes_before + chunker.source.bytes_taken, self._bytes_total
        self._gave_up |= bool(self._too_large and self._too_large(*position))
        if self._reading is not None and not self._gave_up:
            self._reading(*position)


def source_list(path: Source | Sequence[Source], n_threads: int | None) -> list[Source]:
    """The sources as a list, folders opened out, with the checks that both readers make before opening any."""
    if n_threads is not None:
        thread_count(n_threads)
    if isinstance(path, str | bytes) or not isinstance(path, Sequence):
        return files_of(path)
    if not path:
        raise OptionError("the list of files to read is empty")
    return [file for source in cast("Sequence[Source]", path) for file in files_of(source)]


def declared_width(n_features: int | None) -> int | None:
    if n_features is None:
        return None
    require_number("n_features", n_features, 0, MAX_INDEX, whole=True)
    return int(n_features)


def declared_base(zero_based: object, index_base: int | None = None) -> int | None:
    """The files' first index, if either argument gives it."""
    if isinstance(zero_based, bool | np.bool_):
        base = 0 if zero_based else 1
        if index_base not in (None, base):
            raise OptionError(
                f"{option('zero_based', base == 0)} contradicts {option('index_base', index_base)}; give only one"
            )
        return base
    if zero_based != "auto":
        raise OptionError(f"{option('zero_based')} must be True, False or 'auto'; got {zero_based!r}")
    return None if index_base is None else int(index_base)


def no_rows_error(sources: list[Source]) -> DataError:
    return DataError(f"{sources_name(sources)}: no rows; the file is empty or holds only comments")
