"""`nimsparse weights`: a model's weights by name, or under the data file's own indices."""

import csv
import math
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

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
ERRORS = {"plain": "std error", "sandwich": "robust error", "clustered": "clustered error"}
FORMS = {"z": ".2f", "p": "#.2g"}


def weights(
    model_file: ModelFile,
    top: Annotated[int | None, option("--top K", "Only the K largest in size, for each class.")] = None,
    as_csv: Annotated[bool, option("--csv", "Write CSV, with every digit.")] = False,
    level: Annotated[
        float, option("--level P", "Coverage of the intervals, for --std-errors models.")
    ] = 0.95,
) -> None:
    """Show a model's non-zero weights, by name or under the data file's indices."""
    if top is not None and top < 1:
        raise OptionError(f"--top must be at least 1; got {top}")
    if not 0 < level < 1:
        raise OptionError(f"--level must lie between 0 and 1, such as 0.95; got {level}")
    model = read_model(model_file)
    warn_of_assumed_base(model, "to tell it, fit it with index_base=0 or 1")
    rows = model.summary(level, top)
    if as_csv:
        _write_csv(model, rows)
    else:
        _show(model, list(rows), level)


def _statistics(model: "Model") -> list[str]:
    """The numbers of each row. A model without names keeps the columns that scripts already read."""
    if model.covariance is None:
        return ["weight"]
    return ["weight", "std_error", "low", "high"] + ["z", "p"] * (model.encoding is not None)


def _header(model: "Model") -> list[str]:
    """The class has a column only when each has its own weights."""
    return ["class"] * (model.weights.ndim == 2) + ["index" if model.encoding is None else "feature"]


def _names(model: "Model", row: Any) -> list[Any]:
    return [row.label] * (model.weights.ndim == 2) + [INTERCEPT if row.feature is None else row.feature]


def _write_csv(model: "Model", rows: Iterable[Any]) -> None:
    writer, statistics = csv.writer(sys.stdout, lineterminator="\n"), _statistics(model)
    writer.writerow(_header(model) + statistics)
    writer.writerows(
        [*map(spreadsheet_text, _names(model, row)), *(getattr(row, name) for name in statistics)]
        for row in rows
    )


def _show(model: "Model", rows: list[Any], level: float) -> None:
    titles = {"low": f"{100 * level:g}% low", "high": f"{100 * level:g}% high"}
    titles["std_error"] = ERRORS["plain" if model.covariance is None else model.covariance.kind]
    names, statistics = _header(model), _statistics(model)
    cells = [
        [
            *map(label_text, _names(model, row)),
            *(format(getattr(row, name), FORMS.get(name, "#.6g")) for name in statistics),
        ]
        for row in rows
    ]
    header = names + [titles.get(name, name) for name in statistics]
    show_table(
        header, cells, left=len(names) - (model.encoding is None), tails=lambda room: _bars(rows, room)
    )
    if any(row.std_error == math.inf for row in rows):
        sys.stdout.flush()
        show_warning("a weight whose error is inf has no finite optimum, so its size means nothing")


def _has_bar(row: Any) -> bool:
    return row.feature is not None and row.std_error != math.inf


def _bars(rows: list[Any], room: int) -> list[str]:
    reach = min(BAR_REACH, (room - 1) // 2)
    largest = max((abs(row.weight) for row in rows if _has_bar(row)), default=0) or 1
    block, axis = "■│" if sys.stdout.encoding.lower().startswith("utf") else "#|"

    def bar(weight: float) -> str:
        length = math.floor(abs(weight) / largest * reach + 0.5)
        left, right = (length, 0) if weight < 0 else (0, length)
        negative = styled(block * left, sys.stdout, fg="red")
        positive = styled(block * right, sys.stdout, fg="blue")
        return " " * (reach - left) + negative + styled(axis, sys.stdout, dim=True) + positive

    return [bar(row.weight) if _has_bar(row) else "" for row in rows]
