"""An array in a file: written in segments with a checksum each, and mapped a few segments at a time."""

import errno
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nimsparse._utils.arrays import AnyArray, Integers
from nimsparse.data import _pages
from nimsparse.data.libsvm.growing_array import HUGE_PAGE_BYTES
from nimsparse.errors import DataError

# Linux cuts a request to read ahead down to the device's window, and this is the smallest usual one.
READ_AHEAD_STEP = 128 << 10
# Linux 5.14's call to read a mapping in. A bad sector is then an error, where a touch would be a signal.
MADV_POPULATE_READ = 22


class DamagedCacheError(DataError):
    """Stored rows are not what was written."""


@contextmanager
def named_errors(place: str) -> Iterator[None]:
    """Say where a write failed; the system's error for an open file names nothing."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "; make room, or name a folder elsewhere as the cache" if full else ""
        raise OSError(error.errno, f"{error.strerror}{advice}", place) from None


def write_at(file: IO[bytes], array: AnyArray, position: int, place: str) -> None:
    rest = array.reshape(-1).view(np.uint8)
    with named_errors(place):
        while len(rest):
            written = os.pwrite(file.fileno(), rest.data, position)
            rest, position = rest[written:], position + written


class ArrayWriter:
    """Appends segments to an empty file; `place` names it in errors.

    It writes whole huge pages, which Linux then caches as such and maps at a tenth of the cost.
    """

    def __init__(self, file: IO[bytes], place: str) -> None:
        self.file, self.place = file, place
        self.size = 0
        self._page = np.empty(HUGE_PAGE_BYTES, np.uint8)
        self._checksums = bytearray()

    def append(self, segment: AnyArray) -> None:
        rest = np.ascontiguousarray(segment).view(np.uint8)
        self._checksums += _pages.checksum(rest).to_bytes(8, sys.byteorder)
        while len(rest):
            filled = self.size % HUGE_PAGE_BYTES
            part, rest = rest[: HUGE_PAGE_BYTES - filled], rest[HUGE_PAGE_BYTES - filled :]
            self._page[filled : filled + len(part)] = part
            self.size += len(part)
            if self.size % HUGE_PAGE_BYTES == 0:
                write_at(self.file, self._page, self.size - HUGE_PAGE_BYTES, self.place)

    def finish(self, dtype: DTypeLike, bounds: Integers) -> "StoredArray":
        filled = self.size % HUGE_PAGE_BYTES
        write_at(self.file, self._page[:filled], self.size - filled, self.place)
        del self._page
        return StoredArray(self.file, self.place, dtype, bounds, np.frombuffer(self._checksums, np.uint64))


class StoredArray:
    """Segment k holds items bounds[k] to bounds[k + 1].

    A segment is checked before its first use, and again whenever it has to come from the disk. Checking on
    every pass would add half to the cost of one that the system serves from memory.
    """

    def __init__(
        self, file: IO[bytes], place: str, dtype: DTypeLike, bounds: Integers, checksums: NDArray[np.uint64]
    ) -> None:
        self.file, self.place, self.dtype = file, place, np.dtype(dtype)
        self.bounds, self.checksums = bounds, checksums
        self.size = int(bounds[-1]) * self.dtype.itemsize
        self.checked = np.zeros(len(checksums), bool)
        self._written_at = os.fstat(file.fileno()).st_mtime_ns
        self.require_unchanged()

    def damaged(self, cause: str) -> DamagedCacheError:
        return DamagedCacheError(f"{self.place} {cause}")

    def require_unchanged(self) -> None:
        status = os.fstat(self.file.fileno())
        if status.st_size != self.size:
            cause = "is cut off" if status.st_size < self.size else "is too long"
            raise self.damaged(f"{cause}: it has {status.st_size:,} bytes, not {self.size:,}")
        if status.st_mtime_ns != self._written_at:
            raise self.damaged("was written to while it was in use")


class Window:
    """Segments `first` to `stop`. Making one takes no memory, and sets the disk to work if it has to."""

    def __init__(self, array: StoredArray, first: int, stop: int) -> None:
        self.array, self.first, self.stop = array, first, stop
        start, end = (int(array.bounds[k]) * array.dtype.itemsize for k in (first, stop))
        self._lead = start % mmap.ALLOCATIONGRANULARITY
        self._mapping = None
        self._waits = False
        if end > start:
            array.require_unchanged()
            start -= self._lead
            self._mapping = mmap.mmap(array.file.fileno(), end - start, prot=mmap.PROT_READ, offset=start)
            self._waits = not _pages.is_cached(self._mapping)
        if self._waits:
            array.checked[first:stop] = False
            for position in range(start, end, READ_AHEAD_STEP) if sys.platform == "linux" else ():
                os.posix_fadvise(array.file.fileno(), position, READ_AHEAD_STEP, os.POSIX_FADV_WILLNEED)

    def items(self) -> AnyArray:
        """Read-only, and checked."""
        array, segments = self.array, slice(self.first, self.stop)
        if self._mapping is None:
            return np.empty(0, array.dtype)
        array.require_unchanged()
        items = np.frombuffer(self._mapping, array.dtype, offset=self._lead)
        if not array.checked[segments].all():
            self._wait_for_disk(self._mapping)
            bounds = array.bounds[self.first : self.stop + 1]
            found = _pages.checksums(items.view(np.uint8), (bounds - bounds[0]) * array.dtype.itemsize)
            wrong = np.flatnonzero(found != array.checksums[segments])
            if len(wrong):
                raise array.damaged(f"is damaged: segment {self.first + wrong[0]} fails its checksum")
            array.checked[segments] = True
        return items

    def _wait_for_disk(self, mapping: mmap.mmap) -> None:
        if self._waits and sys.platform == "linux":
            try:
                mapping.madvise(MADV_POPULATE_READ)
            except OSError as error:
                if error.errno == errno.EFAULT:
                    raise self.array.damaged("cannot be read from the disk") from None

    def release(self) -> None:
        """Stop the pages counting as this process's memory. Arrays on them stay valid."""
        if self._mapping is not None:
            self._mapping.madvise(mmap.MADV_DONTNEED)
