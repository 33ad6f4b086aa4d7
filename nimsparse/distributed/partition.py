"""One run of rows on a worker, ready for the kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nimsparse.data.blocks import Block
from nimsparse.data.survey import renumber
from nimsparse.data.validation import checked_vector
from nimsparse.distributed.message import Message
from nimsparse.distributed.pieces import Outline, Piece, arrays_of, checksum
from nimsparse.errors import DataError

T = TypeVar("T")

CHANGED = (
    "rows that a lost worker held came out differently when they were read again; "
    "the files, or the tasks that make the array, must not change during a fit"
)


class Partition:
    """A block, and the results of the transforms last applied to it. Those are a cache, and never travel."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.checksum = checksum(block.y, block.sample_weight, block.offset)
        self._mapped: list[tuple[str, Block]] = []

    def __reduce__(self) -> tuple[type["Partition"], tuple[Block]]:
        return Partition, (self.block,)

    def __sizeof__(self) -> int:
        """Dask reads this to keep tasks beside their rows, and to know when to spill."""
        block = self.block
        arrays = (*arrays_of(block.X), block.y, block.sample_weight, block.offset)
        return sum(array.nbytes for array in arrays if array is not None)

    def mapped(self, transforms: tuple[Message, ...]) -> Block:
        """The block after these transforms."""
        block, chain = self.block, self._mapped
        for depth, transform in enumerate(transforms):
            if depth >= len(chain) or chain[depth][0] != transform.token:
                chain = [*chain[:depth], (transform.token, transform.open()(block))]
            block = chain[depth][1]
        self._mapped = chain
        return block


def run_on(function: Callable[[Block], T], partition: Partition, expected: int, *transforms: Message) -> T:
    if partition.checksum != expected:
        raise DataError(CHANGED)
    return function(partition.mapped(transforms))


def make_partition(
    outline: Outline, first_row: int, piece: Piece, agreement: Message, y: Any, weights: Any, offset: Any
) -> Partition:
    """Put a piece in the agreed numbering of columns and classes, beside its part of each vector."""
    if piece.outline != outline:
        raise DataError(CHANGED)
    features, coding = agreement.open()
    if isinstance(coding, np.ndarray):
        y = np.searchsorted(coding, np.ravel(y))
    checked = partial(checked_vector, n_rows=outline.n_rows, first_row=first_row)
    if weights is not None:
        weights = checked(weights, "sample_weight", nonnegative=True)
    y = checked(y, "y", weights=weights if coding is None else None) if piece.y is None else piece.y
    if offset is not None:
        offset = checked(offset, "offset", weights=weights)
    X = renumber(piece.X, features, piece.base - features.index_base)
    return Partition(Block(X, y, weights, offset, first_row))
