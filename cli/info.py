"""`nimsparse info`: what is in a data file, and how it would be fitted."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import nimsparse
from nimsparse import DataError, MemoryLimitError

from .columns import column_json, holds_amounts, show_columns
from .options import (
    DataFiles,
    DataOptions,
    ModelOptions,
    PenaltyOptions,
    TableOptions,
    Threads,
    check_early,
    examples,
    option,
)
from .paths import check_paths, names_of
from .summary import show_json
from .terminal import counted, label_text, show_facts
from .wording import with_flags

if TYPE_CHECKING:
    from .inputs import TrainingData

EXAMPLES = examples("info adult.csv --target income", "info train.svm", "info train.svm --l1 0.001 --json")
# More labels than this are summed up by their range, not listed.
LISTED_LABELS = 10
# Values are scanned this many at a time, so that the temporary arrays stay small beside the data.
VALUES_AT_ONCE = 1 << 20


def info(
    data: DataFiles,
    *,
    as_json: Annotated[bool, option("--json", "Print one JSON object.")] = False,
    columns: TableOptions,
    modelling: ModelOptions,
    penalty: PenaltyOptions,
    reading: DataOptions,
    threads: Threads = None,
) -> None:
    """Describe the data, and the solver and memory that a fit would use."""
    arguments = modelling.arguments() | penalty.arguments() | {"n_threads": threads}
    check_early(nimsparse.plan, arguments)
    check_paths([*data, *reading.files])
    from .inputs import look_like_amounts, read_training_data

    rows = read_training_data(data, reading, columns, threads, quiet=False)
    if rows.is_table:
        _describe_table(names_of(data), rows, arguments, modelling.loss is None, as_json)
        return
    found = _matrix_facts(rows.X) | {"labels": _label_facts(rows.y)}
    if modelling.loss is None and (not found["labels"]["whole"] or look_like_amounts(rows.y)):
        arguments["loss"] = "squared"  # the default loss is for classes, and these are none
    found["plan"] = _plan(rows, arguments)
    if as_json:
        show_json(found)
    else:
        show_facts([("Data", names_of(data)), *_lines(found)])


def _describe_table(
    name: str, rows: "TrainingData", arguments: dict[str, Any], any_loss: bool, as_json: bool
) -> None:
    columns = nimsparse.describe_table(
        rows.X, drop=rows.per_row["drop"], categorical=rows.per_row["categorical"]
    )
    found = {"rows": columns[0].n_rows if columns else 0, "columns": list(map(column_json, columns))}
    facts = [("Data", name), ("Rows", f"{found['rows']:,}"), ("Columns", f"{len(columns):,}")]
    if rows.y is not None:
        if any_loss and any(column.name == rows.y and holds_amounts(column) for column in columns):
            arguments["loss"] = "squared"
        plan = found["plan"] = _plan(rows, arguments)
        facts.append(_solver_fact(plan))
    if as_json:
        show_json(found)
    else:
        show_facts(facts)
        print()
        show_columns(columns)


def _solver_fact(plan: dict[str, Any]) -> tuple[str, str]:
    return "Solver", f"{plan['solver'] or 'none'} for --loss {plan['loss']}: {plan['reason']}"


def _matrix_facts(X: Any) -> dict[str, Any]:
    import numpy as np

    n_rows, width = X.shape
    # Hashed indices are renumbered, so that no array is as long as the width.
    slots = X.indices if width <= max(X.nnz, VALUES_AT_ONCE) else np.unique(X.indices, return_inverse=True)[1]
    sizes = np.zeros(int(slots.max(initial=-1)) + 1)
    for start in range(0, X.nnz, VALUES_AT_ONCE):
        part = slice(start, start + VALUES_AT_ONCE)
        np.maximum.at(sizes, slots[part], np.abs(X.data[part]))
    sizes, lengths = sizes[sizes > 0], np.diff(X.indptr)
    scale = {"min": sizes.min(), "median": np.median(sizes), "max": sizes.max()} if len(sizes) else None
    return {
        "rows": n_rows,
        "empty_rows": int(np.count_nonzero(lengths == 0)),
        "longest_row": int(lengths.max()),
        "features": width,
        "features_in_use": len(sizes),
        "index_base": X.index_base,
        "values": X.nnz,
        "density": X.nnz / max(n_rows * width, 1),
        "column_scale": scale,
        "bytes": X.data.nbytes + X.indices.nbytes + X.indptr.nbytes,
    }


def _label_facts(y: Any) -> dict[str, Any]:
    import numpy as np

    labels, counts = np.unique(y, return_counts=True)
    listed = None
    if len(labels) <= LISTED_LABELS:
        listed = dict(zip(map(label_text, labels.tolist()), counts, strict=True))
    whole = bool((labels == np.round(labels)).all())
    mean = (y / len(y)).sum()  # dividing first cannot overflow
    return {
        "distinct": len(labels),
        "whole": whole,
        "min": labels[0],
        "max": labels[-1],
        "mean": mean,
        "counts": listed,
    }


def _plan(rows: "TrainingData", arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        plan = asdict(nimsparse.plan(rows.X, rows.y, **rows.per_row, **arguments))
    except (DataError, MemoryLimitError) as error:  # data that cannot be fitted is still worth describing
        plan = {"solver": None, "reason": with_flags(error), "memory": None}
    return {"loss": arguments["loss"], **plan}


def _lines(found: dict[str, Any]) -> list[tuple[str, str]]:
    from rich.filesize import decimal as format_bytes

    rows, plan = found["rows"], found["plan"]
    beyond = "" if plan["solver"] is None else f", and {format_bytes(plan['memory'])} more to fit"
    per_row = f"{found['values'] / rows:,.1f} a row, at most {found['longest_row']:,}"
    in_use = f"{found['features_in_use']:,} in use"
    return [
        ("Rows", f"{rows:,}" + (f" ({found['empty_rows']:,} empty)" if found["empty_rows"] else "")),
        ("Features", f"{found['features']:,} ({in_use}), counted from {found['index_base']}"),
        ("Density", f"{100 * found['density']:.3g}%: {counted(found['values'], 'value')}, {per_row}"),
        ("Labels", _label_line(found["labels"], rows)),
        ("Scale", _scale_line(found["column_scale"])),
        _solver_fact(plan),
        ("Memory", f"{format_bytes(found['bytes'])} for the data{beyond}"),
    ]


def _label_line(labels: dict[str, Any], rows: int) -> str:
    if labels["counts"]:
        return ", ".join(f"{label} ({count / rows:.1%})" for label, count in labels["counts"].items())
    kinds = f"{labels['distinct']:,} different {'whole numbers' if labels['whole'] else 'values'}"
    return f"{kinds} from {labels['min']:g} to {labels['max']:g}, mean {labels['mean']:g}"


def _scale_line(scale: dict[str, float] | None) -> str:
    if scale is None:
        return "every value is zero"
    if scale["min"] == scale["max"]:
        return f"each column's largest |x| is {scale['max']:g}"
    return f"a column's largest |x| is {scale['min']:.5g} to {scale['max']:.5g}, median {scale['median']:.5g}"
