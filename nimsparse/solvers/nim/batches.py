"""Cut an epoch into the batches of rows that NIM visits between two solves."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nimsparse._utils.arrays import Integers
from nimsparse.data.blocks import Block
from nimsparse.data.sources import RowSource, spread_order

# Chunks are long enough to stream from memory, and numerous enough that a batch of a sorted file is mixed.
SHORTEST_CHUNK, LONGEST_CHUNK, CHUNKS_WANTED = 16, 2048, 256
MAX_WARMUP_SIZES = 7
# Fewer chunks than this may all be of one class.
MIN_CHUNKS = 4


@dataclass(frozen=True)
class Batch:
    """The part of a batch that lies in one block."""

    block: Block
    ranges: Integers
    complete: bool
    """Whether the batch ends here, so that the model is to be solved."""
    rows_done: int
    """In this epoch, these included."""
    revisits: bool = False
    """Whether it holds all the rows done so far."""


def _ranges(chunks: Integers, length: int, n_rows: int) -> Integers:
    return np.minimum(np.column_stack([chunks, chunks + 1]) * length, n_rows)


@lru_cache(maxsize=8)
def _fixed_chunks(n_rows: int, length: int, shuffled: bool) -> Integers:
    count = -(-n_rows // length)
    return _ranges(spread_order(count) if shuffled else np.arange(count), length, n_rows)


def _chunk_length(block: Block, longest: int) -> int:
    return min(max(block.n_rows // CHUNKS_WANTED // 16 * 16, SHORTEST_CHUNK), LONGEST_CHUNK, longest)


def row_count(ranges: Integers) -> int:
    return int((ranges[:, 1] - ranges[:, 0]).sum())


def _warmup_sizes(chunks: Integers, length: int, min_rows: int, max_rows: int) -> list[int]:
    """Counts of leading chunks that double up to `max_rows`; the last comes twice."""
    top = min(max_rows // length, len(chunks))
    sizes = [top >> k for k in reversed(range(MAX_WARMUP_SIZES))]
    sizes = [count for count in sizes if count * length >= min_rows and count >= MIN_CHUNKS]
    return sizes + sizes[-1:]


def cyclic_batches(
    rows: RowSource, size: int, shuffled: bool, warmup: tuple[int, int] | None = None
) -> Iterator[Batch]:
    """Every row once, in batches of about `size`; `shuffled` takes each block's chunks in spread order.

    With `warmup` = (least, most) the epoch opens by visiting ever longer leading parts, each from its start.
    Rows first seen far from the optimum would otherwise hold the model back for a whole epoch.
    """
    done, wanted = 0, size
    for block in rows.blocks():
        length = _chunk_length(block, size) if shuffled else min(size, SHORTEST_CHUNK) if warmup else size
        chunks = _fixed_chunks(block.n_rows, length, shuffled)
        if warmup and done == 0:
            sizes = _warmup_sizes(chunks, length, *warmup)
            for count in sizes:
                done = row_count(chunks[:count])
                yield Batch(block, chunks[:count], True, done, revisits=True)
            chunks, wanted = chunks[max(sizes, default=0) :], min(size, done or warmup[1])
        while len(chunks):
            count = -(-wanted // length)
            ranges, chunks = chunks[:count], chunks[count:]
            taken = row_count(ranges)
            done, wanted = done + taken, wanted - taken
            complete = wanted <= 0 or len(chunks) > 0 or done == rows.n_rows
            yield Batch(block, ranges, complete, done)
            if complete:
                wanted = min(size, done) if warmup else size


def random_batches(block: Block, size: int, rng: np.random.Generator) -> Iterator[Batch]:
    """An epoch's worth of the cyclic order's batches, drawn with replacement."""
    chunks = _fixed_chunks(block.n_rows, size, False)
    for turn, drawn in enumerate(rng.integers(len(chunks), size=len(chunks)), 1):
        yield Batch(block, chunks[drawn : drawn + 1], True, min(turn * size, block.n_rows))
