"""Read a command's training rows, and the files of one number a row that go with them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nimsparse

from .options import DataOptions, TableOptions
from .paths import names_of
from .progress import Progress
from .terminal import show_warning

# Among the first SAMPLED_LABELS rows, more than MANY_LABELS different labels that lie more than LABEL_SPACING
# apart on average are seldom classes, and fitting them as such takes very long.
SAMPLED_LABELS = 10_000
MANY_LABELS = 100
LABEL_SPACING = 2


@dataclass(frozen=True)
class TrainingData:
    X: Any
    y: Any
    """For a table, which is read by each fit, the target's name."""
    per_row: dict[str, Any]
    """The other arguments of `nimsparse.fit` that describe the rows."""

    @property
    def is_table(self) -> bool:
        return not isinstance(self.y, np.ndarray)


def look_like_amounts(y: NDArray[Any]) -> bool:
    """Whole numbers, but many and far apart: prices or counts, where classes would be numbered."""
    if np.asarray(y).dtype.kind not in "if":
        return False
    labels = np.unique(y[:SAMPLED_LABELS], return_counts=True)[0]  # without counts it imports numpy.ma
    if len(labels) <= MANY_LABELS or (labels != np.round(labels)).any():
        return False
    return bool(labels[-1] > labels[0] + LABEL_SPACING * len(labels))


def warn_of_amounts(y: NDArray[Any]) -> None:
    if look_like_amounts(y):
        show_warning(
            "each different label is taken as a class, and so many take very long to fit; "
            "if they are amounts, stop with Ctrl-C and use --loss squared"
        )


def read_training_data(
    data: list[Path], options: DataOptions, columns: TableOptions, threads: int | None, quiet: bool
) -> TrainingData:
    if (table := columns.table(data)) is not None:
        return TrainingData(table, columns.target, columns.arguments(table, options))
    with Progress(f"Reading {names_of(data)}", quiet) as progress:
        X, y = nimsparse.read_libsvm(
            [str(path) for path in data],
            n_threads=threads,
            progress=progress.reading,
            **options.reader_arguments(),
        )
        per_row = nimsparse.read_row_numbers(**options.per_row, n_rows=len(y))
    return TrainingData(X, y, per_row)
