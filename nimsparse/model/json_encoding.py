"""A table's encoding in the model file."""

import math
from typing import Any

from nimsparse.data.encoding import Encoding, LevelColumn, NumberColumn
from nimsparse.model.json_fields import NOTHING, damaged, plain, take, take_float

ROLES = ("target", "offset", "exposure")
FLAGS = ("has_header", "refuses_gaps")


def stored_encoding(encoding: Encoding) -> dict[str, Any]:
    stored = {name: getattr(encoding, name) for name in (*ROLES, *FLAGS, "layout")}
    return stored | {"columns": [column._asdict() | _mean(column) for column in encoding.columns]}


def _mean(column: NumberColumn | LevelColumn) -> dict[str, Any]:
    return {"mean": plain(column.mean)} if isinstance(column, NumberColumn) else {}


def _read_column(stored: Any) -> NumberColumn | LevelColumn:
    name = take(stored, "name", str)
    if "levels" not in stored:
        if not math.isfinite(mean := take_float(stored, "mean")):
            raise damaged("a column's 'mean' is NaN or infinite")
        return NumberColumn(name, mean, take(stored, "indicator", bool))
    levels = take(stored, "levels", list)
    if not levels or not set(map(type, levels)) <= {str, NOTHING} or len(set(levels)) < len(levels):
        raise damaged("a column's 'levels' must be different texts, or null")
    return LevelColumn(name, tuple(levels), take(stored, "reference", bool))


def read_encoding(stored: dict[str, Any], n_features: int) -> Encoding:
    layout = take(stored, "layout", list)
    if not set(map(type, layout)) <= {str}:
        raise damaged("'layout' must hold only names")
    encoding = Encoding(
        tuple(map(_read_column, take(stored, "columns", list))),
        layout=tuple(layout),
        **{name: take(stored, name, str, NOTHING) for name in ROLES},
        **{name: take(stored, name, bool) for name in FLAGS},
    )
    if len(set(encoding.names).intersection(layout)) < len(encoding.names):
        raise damaged("the encoding's columns must differ, and be in its 'layout'")
    if encoding.n_features != n_features:
        raise damaged(f"the encoding gives {encoding.n_features} features, not {n_features}")
    return encoding
