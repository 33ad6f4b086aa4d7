"""What `nimsparse info` says of a table's columns."""

import sys
from itertools import islice
from typing import TYPE_CHECKING, Any

from .terminal import show_table, show_warning
from .wording import with_flags

if TYPE_CHECKING:
    from nimsparse import ColumnFacts

LEVELS_SHOWN, LEVELS_IN_JSON = 3, 100
LONGEST_LEVEL = 20
# A target that spans more than this is taken for an amount, where classes would be numbered.
WIDEST_CLASSES = 200


def holds_amounts(column: "ColumnFacts") -> bool:
    if column.min is None or column.max is None:
        return False
    return not column.whole or column.max - column.min > WIDEST_CLASSES


def column_json(column: "ColumnFacts") -> dict[str, Any]:
    found = {"name": column.name, "type": column.kind, "missing": column.n_missing}
    if column.levels is not None:
        found |= {
            "n_levels": len(column.levels),
            "levels": dict(islice(column.levels.items(), LEVELS_IN_JSON)),
        }
    if column.mean is not None:
        found |= {"min": column.min, "mean": column.mean, "max": column.max}
    return found | ({} if column.fault is None else {"fault": with_flags(column.fault)})


def _values(column: "ColumnFacts") -> str:
    if column.levels is None:
        return "" if column.mean is None else f"{column.min:.6g} to {column.max:.6g}, mean {column.mean:.6g}"
    shown = [
        f"{level if len(level) <= LONGEST_LEVEL else level[: LONGEST_LEVEL - 1] + '…'} {count / column.n_rows:.0%}"
        for level, count in islice(column.levels.items(), LEVELS_SHOWN)
    ]
    return ", ".join(shown + ["…"] * (len(column.levels) > LEVELS_SHOWN))


def show_columns(columns: list["ColumnFacts"]) -> None:
    rows = [
        [
            each.name,
            each.kind,
            f"{len(each.levels):,}" if each.levels else "",
            f"{each.n_missing:,}",
            _values(each),
        ]
        for each in columns
    ]
    show_table(["column", "type", "levels", "missing", "values"], rows, left=2, last_left=True)
    sys.stdout.flush()
    for column in columns:
        if column.fault is not None:
            show_warning(with_flags(column.fault))
