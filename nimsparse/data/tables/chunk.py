"""Some rows of a table, in the few forms that every library's columns are brought to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimsparse._utils.arrays import AnyArray, Floats, Integers, Mask
from nimsparse.data.tables.cells import BOOLEANS, GAPS, NumberStyle, text_of
from nimsparse.errors import DataError

LONGEST_QUOTE = 60
NAMES_LISTED = 40
FIRST_ROWS = 100


class Origin(Enum):
    """What the source says of a column's type."""

    UNTYPED = auto()
    TEXT = auto()
    CATEGORIES = auto()
    CODES = auto()
    """Categories of numbers, with no declared order."""
    DATES = auto()


@dataclass(eq=False)
class Tokens:
    """Each row's place among a few texts; -1 is a gap. The masks and `values` have a last entry for that."""

    codes: NDArray[np.int32]
    texts: list[str]
    origin: Origin = Origin.UNTYPED
    style: NumberStyle = field(default_factory=lambda: NumberStyle("."))
    originals: list[Any] | None = None
    """A frame's own value for each text, which a class label keeps."""

    @classmethod
    def of_values(cls, codes: AnyArray, values: list[Any], origin: Origin) -> "Tokens":
        return cls(
            np.ascontiguousarray(codes, np.int32), list(map(text_of, values)), origin, originals=values
        )

    @cached_property
    def is_gap(self) -> Mask:
        return np.array([*(text in GAPS for text in self.texts), True])

    @cached_property
    def values(self) -> Floats:
        if all(text in GAPS or text.lower() in BOOLEANS for text in self.texts):
            return np.array([*(BOOLEANS.get(text.lower(), np.nan) for text in self.texts), np.nan])
        return np.array([*map(self.style.value, self.texts), np.nan])

    @property
    def is_word(self) -> Mask:
        return np.isnan(self.values) & ~self.is_gap

    def first_row(self, among: Mask) -> int | None:
        """The first row whose text is marked."""
        # The row is most often among the first.
        for stop in (FIRST_ROWS, len(self.codes)) if among.any() else ():
            if (marked := among[self.codes[:stop]]).any():
                return int(marked.argmax())
        return None

    def __getitem__(self, rows: Any) -> "Tokens":
        taken = copy(self)
        taken.codes = self.codes[rows]
        return taken


@dataclass(frozen=True, eq=False)
class SparseNumbers:
    """A column that is 0 outside `rows`."""

    rows: Integers
    values: Floats
    n_rows: int

    def __getitem__(self, kept: Integers) -> "SparseNumbers":
        places = np.searchsorted(kept, self.rows)
        found = np.append(kept, -1)[places] == self.rows
        return SparseNumbers(places[found], self.values[found], len(kept))

    def dense(self) -> Floats:
        values = np.zeros(self.n_rows)
        values[self.rows] = self.values
        return values


@dataclass(frozen=True)
class Unusable:
    """A column of dates, or of a type that is neither numbers nor text."""

    kind: str

    def __getitem__(self, rows: Any) -> "Unusable":
        return self


Column = Floats | Tokens | SparseNumbers | Unusable
DATES = Unusable("dates")


def quoted(text: object) -> str:
    return repr(f"{text[:LONGEST_QUOTE]}…" if isinstance(text, str) and len(text) > LONGEST_QUOTE else text)


def listed(names: Sequence[object], most: int = NAMES_LISTED) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest


@dataclass(frozen=True, eq=False)
class Chunk:
    columns: dict[str, Column]
    source: str | None
    """The file's name; None for a frame."""
    row_numbers: range | Integers
    """As a spreadsheet numbers a file's rows, or from 0 in a frame."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def take(self, rows: Integers) -> "Chunk":
        numbers = self.row_numbers
        numbers = rows + numbers.start if isinstance(numbers, range) else numbers[rows]
        return replace(self, columns={name: c[rows] for name, c in self.columns.items()}, row_numbers=numbers)

    def place(self, row: int, name: str) -> str:
        number = f"row {self.row_numbers[row]:,}"
        start = f"{number} (counted from 0)" if self.source is None else f"{self.source}, {number}"
        return f"{start}, column {quoted(name)}"

    def gaps(self, name: str) -> Mask:
        column = self.columns[name]
        if isinstance(column, Tokens):
            return column.is_gap[column.codes]
        return np.zeros(len(self), bool) if isinstance(column, Unusable) else np.isnan(_dense(column))

    def numbers(self, name: str, advice: str = "") -> Floats:
        """The column as numbers, with NaN for its gaps."""
        column = self.columns[name]
        if isinstance(column, Unusable):
            raise DataError(f"the column {quoted(name)} holds {column.kind}, not numbers{advice}")
        if not isinstance(column, Tokens):
            return _dense(column)
        if (row := column.first_row(column.is_word)) is not None:
            text = quoted(column.texts[column.codes[row]])
            raise DataError(f"{self.place(row, name)}: {text} is not a number{advice}")
        return column.values[column.codes]

    def refuse(self, faulty: Mask, name: str, cause: Callable[[int], str]) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            raise DataError(f"{self.place(row, name)}: {cause(row)}")


def _dense(column: Floats | SparseNumbers) -> Floats:
    return column.dense() if isinstance(column, SparseNumbers) else column


class Part(ABC):
    """A frame, or one open file."""

    source: str | None = None
    names: list[str]
    index_names: Collection[str] = ()
    """Columns that only label the rows, and so are no features."""
    has_header = True
    first_cells: Sequence[str] = ()
    """The first row of a file without a header."""
    empty_rows: Sequence[int] = ()
    """The numbers of those that were left out so far."""

    def buffer_bytes(self, names: list[str]) -> int:
        """The memory that reading these columns takes, whatever the size of a block."""
        return 0

    @abstractmethod
    def chunks(self, names: list[str], as_text: Collection[str]) -> Iterator[Chunk]:
        """These columns. Those in `as_text`, which may grow between chunks, come as `Tokens`."""

    def plain_matrix(self, names: list[str]) -> AnyArray | None:
        """These columns as one array, if they are dense numbers in memory."""
        return None

    def require(self, names: Collection[str], purpose: str = "") -> None:
        """Refuse columns that are missing, or that share their name."""
        where = "the frame" if self.source is None else self.source
        present = set(self.names)
        if missing := [name for name in names if name not in present]:
            lacks = f"no column {listed(missing)}" if len(missing) == 1 else f"no columns {listed(missing)}"
            raise DataError(f"{where} has {lacks}{purpose}; its columns are {listed(self.names)}")
        if len(present) < len(self.names):
            places: dict[str, int] = {}
            for place, name in enumerate(self.names, 1):
                if places.setdefault(name, place) != place and name in names:
                    both = f"columns {places[name]} and {place}"
                    raise DataError(f"{where}: {both} are both named {quoted(name)}; rename one")
