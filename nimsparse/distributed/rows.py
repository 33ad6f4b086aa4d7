"""A cluster as a source of rows."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nimsparse.data.blocks import Block
from nimsparse.data.columns import PROBED_ROWS
from nimsparse.data.features import Features
from nimsparse.data.sources import RowSource, add
from nimsparse.distributed.cluster import Cluster
from nimsparse.distributed.partition import Partition, run_on
from nimsparse.distributed.pieces import Numbering, Outline

T = TypeVar("T")


def _introduce(partition: Partition) -> tuple[list[int], list[Block]]:
    """Each partition's checksum, and from the first the few rows that centring looks at."""
    block = partition.block
    # Made before any transform, so that blocks which change only the labels share it.
    _ = block.view
    spread = np.unique(np.arange(PROBED_ROWS) * (block.n_rows - 1) // (PROBED_ROWS - 1))
    return [partition.checksum], [] if block.first_row else [block.take(spread)]


class ClusterRows(RowSource):
    """One block for each partition, reached only by sending tasks to it."""

    local = False

    def __init__(
        self, cluster: Cluster, partitions: list[Any], outlines: list[Outline], numbering: Numbering
    ) -> None:
        self.cluster, self.partitions = cluster, partitions
        self.n_rows = sum(outline.n_rows for outline in outlines)
        self.n_entries = sum(outline.n_entries for outline in outlines)
        self.features = Features(numbering.n_features, numbering.columns, numbering.index_base)
        self.n_columns = self.features.n_columns
        self.concurrency = min(
            len(partitions) * cluster.task_threads, len(cluster.workers) * cluster.worker_threads
        )
        self._transforms: tuple[Any, ...] = ()
        self._checksums, (self._sample,) = cluster.round(_introduce, [[each] for each in partitions], add)

    def blocks(self) -> Iterator[Block]:
        raise TypeError("the rows of a cluster stay on its workers; reach them through `reduce`")

    def map(self, transform: Callable[[Block], Block], n_columns: int | None = None) -> "ClusterRows":
        """Costs no round: a partition applies the transform in its next one, and keeps the result."""
        mapped = copy.copy(self)
        mapped.n_columns = self.n_columns if n_columns is None else n_columns
        mapped._transforms = (*self._transforms, self.cluster.publish(transform))
        mapped._sample = transform(self._sample)
        return mapped

    def reduce(self, task: Callable[[Block], T], combine: Callable[[T, T], T] = add) -> T:
        inputs = [(*pair, *self._transforms) for pair in zip(self.partitions, self._checksums, strict=True)]
        return self.cluster.round(partial(run_on, task), inputs, combine)

    def sample(self) -> Block:
        return self._sample
