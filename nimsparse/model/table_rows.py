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


def match_columns(encoding: Encoding, part: Part, names: list[str]) -> None:
    """Give a part without the model's names those of the training table, if it is as wide as that was."""
    is_frame = part.source is None
    if not part.has_header or (is_frame and not set(names) & set(part.names)):
        less_target = [name for name in encoding.layout if name != encoding.target]
        layouts = (encoding.layout, less_target, [name for name in encoding.layout if name in set(names)])
        layout = next((list(each) for each in layouts if len(each) == len(part.names)), None)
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
                " of the training table in their order, with or without the target"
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


def table_rows(encoding: Encoding, X: Any, offsets: bool) -> tuple[Any, Floats | None, Encoder] | None:
    """The matrix, with `offsets` those that its columns give, and what the encoder counted; None if X is no table."""
    if (table := table_of(X)) is None:
        return None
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
