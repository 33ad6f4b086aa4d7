"""Rows as a worker first reads them, before the partitions agree on their columns."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.survey import Survey

# A worker that is lost takes this much work with it at most, and reading needs this much room to spare.
PARTITION_BYTES = 1 << 30


def partition_bytes(total_bytes: int, n_workers: int) -> int:
    """The size that gives every worker the same number of equal partitions, and as few as may be."""
    count = n_workers * max(1, -(-total_bytes // (n_workers * PARTITION_BYTES)))
    return max(1, -(-total_bytes // count))


def arrays_of(X: Any) -> tuple[AnyArray, ...]:
    return (X,) if isinstance(X, np.ndarray) else (X.data, X.indices, X.indptr)


def checksum(*arrays: AnyArray | None) -> int:
    """Shows whether rows that were computed again equal the first ones."""
    value = 0
    for array in arrays:
        if array is not None:
            value = zlib.crc32(array.ravel(order="K").data, value)
    return value


@dataclass(frozen=True)
class Outline:
    """What the client keeps of a piece, to place it and to notice if it changes."""

    n_rows: int
    width: int
    index_base: int | None
    """As far as this piece shows; None for an array that does not carry one."""
    checksum: int


class Piece:
    """A checked matrix in its own numbering of the columns, with its labels if it came from text."""

    def __init__(self, X: Any, y: Floats | None, index_base: int | None) -> None:
        self.X, self.y = X, y
        self.outline = Outline(X.shape[0], X.shape[1], index_base, checksum(*arrays_of(X), y))
        # Text may be read as one-based in one piece and zero-based in the next; arrays' columns always agree.
        self.base: int = 0 if y is None or index_base is None else index_base

    def surveyed(self) -> tuple[list[Outline], Survey]:
        survey = Survey()
        survey.add(self.X, self.base)
        return [self.outline], survey + Survey()  # a sum is smaller to send

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in arrays_of(self.X))
