"""`nimsparse weights`: a model's weights under the data file's own indices."""

import csv
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from nimsparse import OptionError

from .options import ModelFile, examples, option
from .paths import read_model
from .summary import warn_of_assumed_base
from .terminal import label_text, show_table, show_warning, spreadsheet_text, styled

if TYPE_CHECKING:
    from nimsparse import Model

EXAMPLES = examples(
    "weights train.svm.model.json --top 10", "weights train.svm.model.json --csv > weights.csv"
)
# The most characters on each side of zero; longer bars show no more.
BAR_REACH = 16
INTERCEPT = "intercept"


class Entry(NamedTuple):
    label: Any
    feature: int | str
    numbers: list[float]
    """The weight and, where the model has them, its standard error and the ends of its interval."""

    @property
    def is_finite(self) -> bool:
        return math.inf not in self.numbers[1:2]

    @property
    def has_bar(self) -> bool:
        return self.feature != INTERCEPT and self.is_finite


def weights(
    model_file: ModelFile,
    top: Annotated[int | None, option("--top K", "Only the K largest in size, for each class.")] = None,
    as_csv: Annotated[bool, option("--csv", "Write CSV, with every digit.")] = False,
    level: Annotated[
        float, option("--level P", "Coverage of the intervals, for --std-errors models.")
    ] = 0.95,
) -> None:
    """Show a model's non-zero weights, under the data file's indices."""
    if top is not None and top < 1:
        raise OptionError(f"--top must be at least 1; got {top}")
    if not 0 < level < 1:
        raise OptionError(f"--level must lie between 0 and 1, such as 0.95; got {level}")
    model = read_model(model_file)
    warn_of_assumed_base(model, "to tell it, fit it with index_base=0 or 1")
    entries = _entries(model, top, level)
    if as_csv:
        _write_csv(model, entries)
    else:
        _show(model, list(entries), level)


def _entries(model: "Model", top: int | None, level: float) -> Iterator[Entry]:
    import numpy as np

    covariance = model.covariance
    table = np.column_stack([np.atleast_2d(model.weights), np.atleast_1d(model.intercept)])
    numbers = table[..., None]
    if covariance is not None:
        errors = np.zeros_like(table)
        errors[:, :-1] = covariance.coef_errors
        errors[:, -1] = 0 if covariance.intercept_error is None else covariance.intercept_error
        # Over the columns in use only: a hashed model's full width may not fit in memory.
        packed = replace(model, columns=None, n_features=table.shape[1] - 1)
        intervals = np.zeros((*table.shape, 2))
        intervals[:, :-1], intervals[:, -1] = (
            packed.confidence_intervals(level),
            packed.intercept_interval(level),
        )
        numbers = np.dstack([table, errors, intervals])
    indices = model.used_columns + model.index_base
    labels = model.classes.tolist() if model.classes is not None and len(table) > 1 else [None]
    for label, row, row_numbers in zip(labels, table, numbers, strict=True):
        if model.settings.get("fit_intercept") or row[-1]:
            yield Entry(label, INTERCEPT, row_numbers[-1].tolist())
        shown = np.flatnonzero(row_numbers[:-1, :2].any(axis=1))  # a zero with a standard error is a finding
        if top is not None:
            shown = shown[np.argsort(-np.abs(row[shown]), kind="stable")[:top]]
        for index, values in zip(indices[shown].tolist(), row_numbers[shown].tolist(), strict=True):
            yield Entry(label, index, values)


def _write_csv(model: "Model", entries: Iterator[Entry]) -> None:
    first = 0 if model.weights.ndim == 2 else 1  # the class has a column only when each has its own weights
    uncertainty = [] if model.covariance is None else ["std_error", "low", "high"]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["class", "index", "weight", *uncertainty][first:])
    writer.writerows(
        [spreadsheet_text(label), feature, *numbers][first:] for label, feature, numbers in entries
    )


def _show(model: "Model", entries: list[Entry], level: float) -> None:
    first = 0 if model.weights.ndim == 2 else 1
    header = ["class", "index", "weight"]
    if model.covariance is not None:
        error = "robust error" if model.covariance.kind == "sandwich" else "std error"
        header += [error, f"{100 * level:g}% low", f"{100 * level:g}% high"]
    rows = [
        [label_text(label), str(feature), *(f"{number:#.6g}" for number in numbers)][first:]
        for label, feature, numbers in entries
    ]
    show_table(header[first:], rows, left=1 - first, tails=lambda room: _bars(entries, room))
    if not all(entry.is_finite for entry in entries):
        sys.stdout.flush()
        show_warning("a weight whose error is inf has no finite optimum, so its size means nothing")


def _bars(entries: list[Entry], room: int) -> list[str]:
    reach = min(BAR_REACH, (room - 1) // 2)
    largest = max((abs(entry.numbers[0]) for entry in entries if entry.has_bar), default=0) or 1
    block, axis = "■│" if sys.stdout.encoding.lower().startswith("utf") else "#|"

    def bar(weight: float) -> str:
        length = math.floor(abs(weight) / largest * reach + 0.5)
        left, right = (length, 0) if weight < 0 else (0, length)
        negative = styled(block * left, sys.stdout, fg="red")
        positive = styled(block * right, sys.stdout, fg="blue")
        return " " * (reach - left) + negative + styled(axis, sys.stdout, dim=True) + positive

    return [bar(entry.numbers[0]) if entry.has_bar else "" for entry in entries]
