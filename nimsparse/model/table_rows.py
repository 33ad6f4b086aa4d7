"""A new table as a model's rows: its columns found by name, or failing that by position."""

from collections.abc import Collection
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.encoding import Encoding
from nimsparse.data.tables.cells import GAPS, NUMERALS
from nimsparse.data.tables.chunk import Part, listed
from nimsparse.data.tables.encoder import Encoder
from nimsparse.data.tables.inputs import Table, table_of
from nimsparse.data.tables.table_file import TableFile
from nimsparse.errors import DataError, option, warn


def needed_names(encoding: Encoding, offsets: bool) -> list[str]:
    more = [name for name in (encoding.offset, encoding.exposure) if offsets and name is not None]
    return list(dict.fromkeys(encoding.names + more))


def _could_be_data(encoding: Encoding, cells: dict[str, str]) -> bool:
    """Whether a file's first row is values, and not a header with other names."""
    numbers = [cells[name] for name in encoding.names if name not in encoding.text_names]
    if numbers:
        return all(
            text in GAPS or NUMERALS[".,"](text) or text.lower() in ("true", "false") for text in numbers
        )
    return any(cells[name] in levels for name, levels in encoding.level_features.items())


def _layout_of_width(encoding: Encoding, names: list[str], width: int) -> list[str] | None:
    """The training table's columns, perhaps less the target or those not needed, if only one choice is so wide."""
    unused = set(encoding.layout) - {*names, encoding.target}
    omissions: list[Collection[str | None]] = [(), [encoding.target], unused, {*unused, encoding.target}]
    layouts = {tuple(name for name in encoding.layout if name not in left_out) for left_out in omissions}
    fitting = [layout for layout in layouts if len(layout) == width]
    return list(fitting[0]) if len(fitting) == 1 else None


def match_columns(encoding: Encoding, part: Part, names: list[str]) -> None:
    """Give a part without the model's names those of the training table, if it is as wide as that was."""
    is_frame = part.source is None
    if not part.has_header or (is_frame and not set(names) & set(part.names)):
        layout = _layout_of_width(encoding, names, len(part.names))
        if is_frame and layout:
            warn("the frame has none of the model's column names, so its columns are taken by position")
            part.names = layout
        elif layout and _could_be_data(encoding, dict(zip(layout, part.first_cells, strict=True))):
            part.names = layout
        elif not is_frame:
            missing = [name for name in names if name not in part.first_cells]
            raise DataError(
                f"{part.source} has no column {listed(missing or names)}, which the model needs; its first row is"
                f" {listed(part.first_cells)}. A file without a header must have the {len(encoding.layout):,} columns"
                " of the training table in their order; only where that leaves no doubt may some be left out"
            )
    part.require(encoding.names, ", which the model needs")
    part.require(
        names[len(encoding.names) :], f", which gave the model's offsets; add it, or give {option('offset')}"
    )


def parts_for(encoding: Encoding, table: Table, names: list[str], **reading: Any) -> Any:
    # Columns that are named only by their numbers could be mistaken for a row of values.
    expected: Collection[str] = names if encoding.has_header else ()
    for part in table.parts(expected, optional_header=True, **reading):
        match_columns(encoding, part, names)
        yield part
        if empty := part.empty_rows:
            warn(
                f"{part.source} has {len(empty):,} empty rows, from row {empty[0]:,} on, which get no prediction"
            )


def table_rows(
    encoding: Encoding, X: Any, offsets: bool, given_offset: Any = None
) -> tuple[Any, Floats | None, Encoder] | None:
    """The matrix, with `offsets` those that its columns give, and what the encoder counted; None if X is no table."""
    if (table := table_of(X)) is None:
        return None
    if not isinstance(table, TableFile):
        table.require_aligned(given_offset, "offset")
    encoder, names, chunks = Encoder(encoding, new_rows=True), needed_names(encoding, offsets), []
    matrix = None
    for part in parts_for(encoding, table, names):
        if encoding.is_plain and (matrix := part.plain_matrix(encoding.names)) is not None:
            with np.errstate(all="ignore"):
                matrix = matrix if np.isfinite(matrix.sum()) else None
        wanted = (
            names
            if matrix is None
            else needed_names(Encoding((), None, encoding.offset, encoding.exposure), offsets)
        )
        chunks += part.chunks(wanted, encoding.text_names)
    found = [each for each in map(encoder.offsets, chunks if offsets else []) if each is not None]
    offset = np.concatenate(found) if found else None
    return encoder.matrix(chunks) if matrix is None else matrix, offset, encoder
