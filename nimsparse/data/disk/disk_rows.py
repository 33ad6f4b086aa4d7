"""Stored rows as a source of blocks, with row state that spills to disk."""

import copy
import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import IO

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.data.disk.cache import Scratch
from nimsparse.data.disk.stored_array import write_at
from nimsparse.data.disk.stored_rows import StoredRows
from nimsparse.data.sources import RowSource, RowState, spread_order


@dataclass
class StatePool:
    """The memory that all row states share, and where the rest goes."""

    free: int
    scratch: Scratch
    bytes_spilled: int = 0

    def give_back(self, size: int) -> None:
        self.free += size


class SpillingState(RowState):
    """Blocks get memory in the order they ask, while it lasts; the others take turns in one buffer."""

    def __init__(self, width: int, n_rows: int, pool: StatePool) -> None:
        super().__init__(width)
        self._pool = pool
        # One array, so that it can lie in huge pages.
        self._memory = np.zeros(min(width * n_rows, pool.free // 8))
        pool.free -= self._memory.nbytes
        weakref.finalize(self, pool.give_back, self._memory.nbytes)
        self._used = 0
        self._file: IO[bytes] | None = None
        self._buffer = np.zeros(0)
        self._lent: tuple[int, Floats] | None = None
        self._on_disk: set[int] = set()

    def of(self, block: Block) -> Floats:
        key, count = block.first_row, self.width * block.n_rows
        if key in self._arrays:
            return self._arrays[key]
        if self._used + count > len(self._memory):
            return self._swapped_in(key, count).reshape(self.width, block.n_rows)
        self._arrays[key] = self._memory[self._used : self._used + count].reshape(self.width, block.n_rows)
        self._used += count
        return self._arrays[key]

    def _swapped_in(self, key: int, count: int) -> Floats:
        if self._file is None:
            self._file = self._pool.scratch.new_file()
            weakref.finalize(self, self._file.close)
        if self._lent is not None:
            last_key, numbers = self._lent
            if last_key == key:
                return numbers
            write_at(self._file, numbers, 8 * self.width * last_key, self._pool.scratch.folder)
            self._on_disk.add(last_key)
            self._pool.bytes_spilled += numbers.nbytes
        if len(self._buffer) < count:
            self._buffer = np.empty(count)
        numbers = self._buffer[:count]
        if key not in self._on_disk:
            numbers.fill(0)
        elif os.preadv(self._file.fileno(), [numbers.data], 8 * self.width * key) < numbers.nbytes:
            raise OSError(f"the temporary file of row state in {self._pool.scratch.folder} is cut off")
        self._lent = key, numbers
        return numbers

    def clear(self) -> None:
        super().clear()
        self._memory[: self._used] = 0
        self._used, self._lent = 0, None
        self._on_disk.clear()


class DiskRows(RowSource):
    """Blocks come in one fixed order that is spread over the file, so that a sorted file is seen mixed."""

    def __init__(self, stored: StoredRows, cuts: Integers, pool: StatePool) -> None:
        """Block k is made of the segments from cuts[k] to cuts[k + 1]."""
        self.stored, self.pool, self.features = stored, pool, stored.features
        self.n_rows, self.n_columns, self.n_entries = stored.n_rows, stored.n_columns, stored.n_entries
        spans = list(pairwise(cuts.tolist()))
        self._spans = [spans[k] for k in spread_order(len(spans))]
        self._reads = Counter[str]()  # shared with every mapped copy
        self._transforms: tuple[Callable[[Block], Block], ...] = ()

    def _transformed(self, block: Block) -> Block:
        for transform in self._transforms:
            block = transform(block)
        return block

    def blocks(self) -> Iterator[Block]:
        ahead = self.stored.windows(*self._spans[0])
        for following in [*self._spans[1:], None]:
            windows, ahead = ahead, {} if following is None else self.stored.windows(*following)
            self._reads["blocks"] += 1
            try:
                yield self._transformed(self.stored.block(windows))
            finally:
                for window in windows.values():
                    window.release()
        self.stored.require_unchanged()

    def sample(self) -> Block:
        return self._transformed(self.stored.sample())

    def map(self, transform: Callable[[Block], Block], n_columns: int | None = None) -> "DiskRows":
        mapped = copy.copy(self)
        mapped._transforms = (*self._transforms, transform)
        mapped.n_columns = self.n_columns if n_columns is None else n_columns
        return mapped

    def row_state(self, width: int) -> RowState:
        return SpillingState(width, self.n_rows, self.pool)

    def traffic(self) -> dict[str, float]:
        """For the report's counts."""
        return {
            "blocks": len(self._spans),
            "disk passes": self._reads["blocks"] / len(self._spans),
            "bytes a pass": self.stored.size,
            "bytes spilled": self.pool.bytes_spilled,
        }
