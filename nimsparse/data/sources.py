"""Where blocks come from. Memory, disk and a cluster are three sources for the same kernels."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.data.features import Features

T = TypeVar("T")

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
# In the `sketch` of a block that does not hold its matrix.
SKETCHED_ROWS = 1024


def add(first: Any, second: Any) -> Any:
    """The sum of two numbers or arrays, or of two tuples of them."""
    return tuple(map(operator.add, first, second)) if isinstance(first, tuple) else first + second


def total(parts: Iterable[T]) -> T:
    return reduce(add, parts)


class RowState:
    """A solver's `width` numbers for each row, zero at first."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._arrays: dict[int, Floats] = {}

    def of(self, block: Block) -> Floats:
        """The block's (width, n_rows) array. Changes are kept; it is valid until another block is asked for."""
        if block.first_row not in self._arrays:
            self._arrays[block.first_row] = np.zeros((self.width, block.n_rows))
        return self._arrays[block.first_row]

    def clear(self) -> None:
        self._arrays.clear()


class RowSource(ABC):
    """All the rows of a problem, as blocks with the same columns. No block is empty."""

    n_rows: int
    n_columns: int
    n_entries: int
    features: Features
    in_memory = False
    """The rows are one block, `sample()`, so a solver may take them in any order."""
    local = True
    """`blocks` and `row_state` work; otherwise rows are reached only through `reduce`."""
    concurrency = 1
    """For rows that are not local, the threads that work on one `reduce`."""
    memory_budget: int | None = None
    """The bytes that a solver may take; None for whatever is available."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """The same blocks in the same order each time. A block is valid until the next is asked for."""

    @abstractmethod
    def map(self, transform: Callable[[Block], Block], n_columns: int | None = None) -> "RowSource":
        """A source of transformed blocks, `n_columns` wide if that changes. The transform can be pickled."""

    def reduce(self, function: Callable[[Block], T], combine: Callable[[T, T], T] = add) -> T:
        """One pass: combine each block's result, in order. Both functions can be pickled."""
        return reduce(combine, map(function, self.blocks()))

    def sample(self) -> Block:
        """Some of the rows, at little cost."""
        return next(self.blocks())

    def row_state(self, width: int) -> RowState:
        return RowState(width)


class MemoryRows(RowSource):
    in_memory = True

    def __init__(self, block: Block, features: Features | None = None) -> None:
        self.block = block
        self.n_rows, self.n_columns, self.n_entries = block.n_rows, block.n_columns, block.n_entries
        self.features = features or Features(block.n_columns)

    def blocks(self) -> Iterator[Block]:
        yield self.block

    def map(self, transform: Callable[[Block], Block], n_columns: int | None = None) -> "MemoryRows":
        mapped = MemoryRows(transform(self.block), self.features)
        mapped.memory_budget = self.memory_budget
        return mapped


def spread_order(count: int, first: int | None = None) -> Integers:
    """A fixed permutation whose every stretch is spread evenly over 0..count, unlike a random one; or its start."""
    stride = max(1, round(GOLDEN_SECTION * count))
    while math.gcd(stride, count) > 1:
        stride += 1
    return (np.arange(min(count, first or count)) * stride + count // 2) % count
