"""Find a CSV file's delimiter and header from its first rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from nimsparse.data.tables.cells import NUMERALS

# Of two that suit a file equally the earlier wins, since decimal commas can pass for delimiters.
DELIMITERS = "\t;|,"
SAMPLED_ROWS = 50
_is_index_name = re.compile(r"(Unnamed: 0(\.\d+)?)?").fullmatch


class _Row(NamedTuple):
    cells: list[str]
    number: int
    start: int
    stop: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    """Without a header, the columns' numbers from 1."""
    index_names: list[str]
    has_header: bool
    first_cells: list[str]
    rows_skipped: int
    bytes_skipped: int


class _Reading:
    """The first rows, as one delimiter would cut them."""

    def __init__(self, text: str, delimiter: str, expected: Collection[str]) -> None:
        self.delimiter, self.rows = delimiter, list[_Row]()
        lines, start = io.StringIO(text, newline=""), 0
        reader = csv.reader(iter(lines.readline, ""), delimiter=delimiter, skipinitialspace=delimiter != " ")
        with suppress(csv.Error):  # under a wrong delimiter, a long line is one huge cell
            for number, cells in enumerate(islice(reader, SAMPLED_ROWS), 1):
                if any(cells := [cell.strip() for cell in cells]):
                    self.rows.append(_Row(cells, number, start, lines.tell()))
                start = lines.tell()
        widths = Counter(len(row.cells) for row in self.rows)
        self.width = max(widths, key=lambda width: (widths[width], width > 1), default=0)
        self.regularity = widths[self.width] / max(len(self.rows), 1)
        self.named = self._row_naming(set(expected))

    def _row_naming(self, expected: set[str]) -> _Row | None:
        """The first row with half the expected names. A row of data that holds one by chance also has numbers."""
        for row in (
            sorted(self.rows, key=lambda row: abs(len(row.cells) - self.width) > 1) if expected else ()
        ):
            found = len(expected.intersection(row.cells))
            others = [cell for cell in row.cells if cell and cell not in expected]
            is_first = row is self._first_full_row()
            is_wordy = row.filled > 1 and not any(map(NUMERALS[".,"], others))
            if 2 * found >= len(expected) and (is_first or is_wordy):
                return row
        return None

    def _first_full_row(self) -> _Row:
        """Rows above it are titles."""
        for row in self.rows:
            is_wide = len(row.cells) >= max(self.width - 1, min(self.width, 2))
            if is_wide and 2 * (row.filled + (not row.cells[0])) > self.width:
                return row
        return self.rows[0]

    @property
    def merit(self) -> tuple[bool, bool, bool, float]:
        # A tab may only pad the cells that commas part.
        pads = all(cell[-1:] in (",", ";") for row in self.rows[-3:] for cell in row.cells[:-1])
        return self.named is not None, self.width > 1, not pads, self.regularity

    def with_header(self) -> tuple[_Row, list[str]]:
        header = self.named or self._first_full_row()
        names, below = header.cells, [row.cells for row in self.rows if row.number > header.number]
        if below and all(len(cells) == len(names) + 1 for cells in below):
            if not any(cells[-1] for cells in below):
                names = [*names, ""]  # each row ends in a delimiter
            elif len({cells[0] for cells in below}) == len(below) > 1:
                names = ["", *names]  # R leaves the row names without a heading
        elif below and not names[-1] and all(len(cells) == len(names) - 1 for cells in below):
            names = names[:-1]
        return header, names


def sniff(
    block: bytes, expected: Collection[str], header: bool | None, delimiter: str | None
) -> Dialect | None:
    """With `header` None, there is one if it has the `expected` names. Returns None for an empty file."""
    text = block.decode()
    readings = [_Reading(text, each, () if header is False else expected) for each in delimiter or DELIMITERS]
    reading = max(readings, key=lambda each: each.merit)
    if not reading.rows:
        return None
    if not delimiter and reading.width == 1:
        reading = readings[-1]
    if header or (header is None and reading.named):
        first, cells = reading.with_header()
        rows_skipped, start = first.number, first.stop
        index = [cells[0] or "column 1"] if _is_index_name(cells[0]) and len(cells) > 1 else []
        names = [name or f"column {place}" for place, name in enumerate(cells, 1)]
    else:
        first = next(row for row in reading.rows if len(row.cells) > 1 or reading.width == 1)
        rows_skipped, start, index = first.number - 1, first.start, []
        names = [str(place) for place in range(1, len(first.cells) + 1)]
    has_header = rows_skipped == first.number
    return Dialect(
        reading.delimiter, names, index, has_header, first.cells, rows_skipped, len(text[:start].encode())
    )
