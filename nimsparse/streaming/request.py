"""One call of `fit_file`, and the last steps that are the same wherever its rows are kept."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from nimsparse._utils.arrays import AnyArray
from nimsparse.data.blocks import Block
from nimsparse.data.libsvm.reader import OnBytes
from nimsparse.data.sources import RowSource
from nimsparse.fitting.arrays import fit_rows
from nimsparse.fitting.fit_problem import Coding
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.streaming.limit import Limit

if TYPE_CHECKING:
    from nimsparse.streaming.checkpoint import Checkpoint
    from nimsparse.streaming.memory import FitMemory


@dataclass(frozen=True)
class DataFacts:
    """What `fit_file` knows once the files are read.

    Attributes
    ----------
    n_rows, n_features, n_entries : int
        The size of the data; `n_entries` counts its non-zero values.
    labels : ndarray
        Holds each class at least once, if the labels can be classes.
    streamed : bool
        Whether the rows stay on disk during the fit.
    cache_reused : bool
        Whether the rows came from a kept cache, with no parsing.
    resumed : bool
        Whether the fit starts from a checkpoint.

    Examples
    --------
    >>> import io, nimsparse
    >>> model = nimsparse.fit_file(io.BytesIO(b"1 1:1\\n0 2:1\\n"), on_read=lambda facts: print(facts.n_rows))
    2
    """

    n_rows: int
    n_features: int
    n_entries: int
    labels: AnyArray
    streamed: bool = False
    cache_reused: bool = False
    resumed: bool = False


@dataclass(frozen=True)
class Request:
    sources: list[Any]
    base: int | None
    n_features: int | None
    per_row: dict[str, Any]
    """'sample_weight' and 'offset', where given."""
    options: FitOptions
    limit: Limit
    cache: str | os.PathLike[str] | None
    checkpoint: "Checkpoint | None"
    reading: OnBytes | None
    on_read: Callable[[DataFacts], object] | None

    def memory(
        self, n_rows: int, n_columns: int, n_entries: int, n_classes: int, example: Block | None = None
    ) -> "FitMemory":
        from nimsparse.streaming.memory import FitMemory  # late, as a small fit without a limit needs none

        return FitMemory(
            self.options, self.checkpoint is not None, n_rows, n_columns, n_entries, n_classes, example
        )

    def fit(
        self, rows: RowSource, labels: AnyArray, cache_reused: bool = False, coding: Coding | None = None
    ) -> Model:
        checkpoint, options = self.checkpoint, self.options
        latest = None if checkpoint is None else checkpoint.latest
        if self.on_read is not None:
            sizes = rows.n_rows, rows.features.width, rows.n_entries
            self.on_read(DataFacts(*sizes, labels, not rows.in_memory, cache_reused, latest is not None))
        options = options if latest is None else replace(options, warm_start=latest)
        return fit_rows(rows, options, coding, checkpoint=None if checkpoint is None else checkpoint.save)
