"""Names for the kinds of array that pass between modules, and zeros that cost nothing until written."""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
AnyArray = NDArray[Any]

UNTOUCHED_FROM = 1 << 20


def untouched_zeros(shape: tuple[int, ...]) -> Floats:
    """Large ones take memory only where they are written. NumPy's would be cleared at once, or by huge pages."""
    count = math.prod(shape)
    if count < UNTOUCHED_FROM:
        return np.zeros(shape)
    return np.frombuffer(mmap.mmap(-1, 8 * count, mmap.MAP_PRIVATE)).reshape(shape)


def untouched_room(shape: tuple[int, ...]) -> Floats:
    """The same with any values, for an array that may be written only in part."""
    return np.empty(shape) if math.prod(shape) < UNTOUCHED_FROM else untouched_zeros(shape)
