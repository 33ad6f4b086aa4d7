"""An array that grows without being copied, so that reading never holds the data twice."""

import mmap
from contextlib import suppress

import numpy as np
import numpy.typing as npt

from nimsparse.errors import MemoryLimitError
from nimsparse.native.machine import format_bytes

# Linux aligns a mapping of whole huge pages, and can then fill it with 512 times fewer page faults.
HUGE_PAGE_BYTES = 2 << 20
# Items moved at one go where source and target overlap, which costs a temporary copy.
SLAB_ITEMS = 1 << 16


class GrowingArray:
    """`items` lies in mapped memory, where room that is never written costs nothing.

    No view of `items` may be alive during `reserve`, `widen` or `finish`.
    """

    def __init__(self, dtype: npt.DTypeLike) -> None:
        self.items: np.ndarray = np.empty(0, dtype)
        self._memory: mmap.mmap | None = None

    def reserve(self, count: int, used: int) -> None:
        """Make room for `count` items, keeping the first `used`."""
        dtype = self.items.dtype
        size = count * dtype.itemsize
        if count <= len(self.items):
            return
        if size < HUGE_PAGE_BYTES:
            kept, self.items = self.items[:used], np.empty(count, dtype)
            self.items[:used] = kept
            return
        size += -size % HUGE_PAGE_BYTES
        try:
            if not self._remap(size):
                kept, self._memory = self.items[:used], _map(size)
                np.frombuffer(self._memory, dtype)[:used] = kept
        except OSError as error:
            raise MemoryLimitError(
                f"the system refused {format_bytes(size)} of memory for the rows"
            ) from error
        assert self._memory is not None
        self.items = np.frombuffer(self._memory, dtype)

    def _remap(self, size: int) -> bool:
        """Resize the mapping, where the system can (macOS cannot) and no stray view pins it."""
        if self._memory is None:
            return False
        dtype = self.items.dtype
        self.items = np.empty(0, dtype)
        try:
            self._memory.resize(size)
        except (SystemError, AttributeError, BufferError):
            return False
        finally:
            self.items = np.frombuffer(self._memory, dtype)
        return True

    def widen(self, used: int) -> None:
        """Turn the first `used` items from int32 to int64 in place."""
        self.reserve(2 * len(self.items), used)
        narrow, wide = self.items, self.items[: len(self.items) // 2 * 2].view(np.int64)
        for start in reversed(range(0, used, SLAB_ITEMS)):
            stop = min(start + SLAB_ITEMS, used)
            wide[start:stop] = narrow[start:stop].copy()
        self.items = wide

    def finish(self, used: int) -> np.ndarray:
        """The first `used` items, with the spare room given back."""
        size = used * self.items.itemsize
        if self._memory is None or size < HUGE_PAGE_BYTES:
            return self.items[:used].copy()
        self._remap(size)
        return np.frombuffer(self._memory, self.items.dtype, used)


def _map(size: int) -> mmap.mmap:
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory
