"""One call of `fit_file`, and the last steps that are the same wherever its rows are kept."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from nimsparse._utils.arrays import Floats
from nimsparse.data.libsvm.reader import Progress
from nimsparse.data.sources import RowSource
from nimsparse.fitting.arrays import fit_rows
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.streaming.limit import Limit

if TYPE_CHECKING:
    from nimsparse.streaming.checkpoint import Checkpoint


@dataclass(frozen=True)
class DataFacts:
    """What is known once the files are read."""

    n_rows: int
    n_features: int
    n_entries: int
    labels: Floats
    """Holds each class at least once, if the labels can be classes."""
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
    reading: Progress | None
    on_read: Callable[[DataFacts], object] | None

    def announce(self, rows: RowSource, labels: Floats, cache_reused: bool = False) -> None:
        if self.on_read is not None:
            resumed = self.checkpoint is not None and self.checkpoint.latest is not None
            sizes = rows.n_rows, rows.n_features, rows.n_entries
            self.on_read(DataFacts(*sizes, labels, not rows.in_memory, cache_reused, resumed))

    def fit(self, rows: RowSource) -> Model:
        checkpoint, options = self.checkpoint, self.options
        if checkpoint is None:
            return fit_rows(rows, options)
        options = replace(options, warm_start=checkpoint.latest or options.warm_start)
        return fit_rows(rows, options, checkpoint=checkpoint.save)
