"""Names for the kinds of array that pass between modules, and zeros that cost nothing until written."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
AnyArray = NDArray[Any]

# In numbers. Zeros must be cleared anyway, but plain room from the heap is free of page faults.
UNTOUCHED_ZEROS_FROM, UNTOUCHED_ROOM_FROM = 1 << 18, 1 << 20


def _mapped(shape: tuple[int, ...], dtype: type, huge_pages: bool) -> AnyArray:
    pages = mmap.mmap(-1, np.dtype(dtype).itemsize * math.prod(shape), mmap.MAP_PRIVATE)
    if huge_pages:
        with suppress(AttributeError, OSError):  # not every system has them
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


def untouched_zeros(shape: tuple[int, ...], dtype: type = np.float64, huge_pages: bool = False) -> AnyArray:
    """Large ones take memory only where they are written, and give it back when they go.

    NumPy's may be cleared at once, or lie on heap that is resident already. `huge_pages` suit an array that is
    written from its start on.
    """
    small = math.prod(shape) < UNTOUCHED_ZEROS_FROM
    return np.zeros(shape, dtype) if small else _mapped(shape, dtype, huge_pages)


def untouched_room(shape: tuple[int, ...], dtype: type = np.float64, huge_pages: bool = False) -> AnyArray:
    """The same with any values."""
    small = math.prod(shape) < UNTOUCHED_ROOM_FROM
    return np.empty(shape, dtype) if small else _mapped(shape, dtype, huge_pages)
