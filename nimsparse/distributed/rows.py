"""A cluster as a source of rows."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nimsparse.data.blocks import Block
from nimsparse.data.columns import probed_rows
from nimsparse.data.features import Features
from nimsparse.data.sources import RowSource, add
from nimsparse.data.survey import Survey
from nimsparse.distributed.cluster import Cluster
from nimsparse.distributed.partition import Partition, run_on

T = TypeVar("T")


def _checksum_and_sample(partition: Partition) -> tuple[list[int], list[Block]]:
    """Each partition's checksum, and from the first the few rows that centring looks at."""
    block = partition.block
    # Build the kernels' view before any transform, so that blocks which change only the labels reuse it.
    _ = block.view
    return [partition.checksum], [] if block.first_row else [block.take(np.unique(probed_rows(block.n_rows)))]


class ClusterRows(RowSource):
    """One block for each partition, reached only by sending tasks to it."""

    local = False

    def __init__(self, cluster: Cluster, partitions: list[Any], survey: Survey, features: Features) -> None:
        self.cluster, self.partitions, self.features = cluster, partitions, features
        self.n_rows, self.n_columns, self.n_entries = survey.n_rows, features.n_columns, survey.n_entries
        self.concurrency = min(
            len(partitions) * cluster.task_threads, len(cluster.workers) * cluster.worker_threads
        )
        self._transforms: tuple[Any, ...] = ()
        self._checksums, (self._sample,) = cluster.round(
            _checksum_and_sample, [[each] for each in partitions], add
        )

    def blocks(self) -> Iterator[Block]:
        raise TypeError("the rows of a cluster stay on its workers; reach them through `reduce`")

    def map(self, transform: Callable[[Block], Block], n_columns: int | None = None) -> "ClusterRows":
        """Costs no round: a partition applies the transform in its next one, and keeps the result."""
        mapped = copy.copy(self)
        mapped.n_columns = self.n_columns if n_columns is None else n_columns
        mapped._transforms = (*self._transforms, self.cluster.publish(transform))
        mapped._sample = transform(self._sample)
        return mapped

    def reduce(self, function: Callable[[Block], T], combine: Callable[[T, T], T] = add) -> T:
        inputs = [(*pair, *self._transforms) for pair in zip(self.partitions, self._checksums, strict=True)]
        return self.cluster.round(partial(run_on, function), inputs, combine)

    def sample(self) -> Block:
        return self._sample
