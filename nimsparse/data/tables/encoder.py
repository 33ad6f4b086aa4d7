"""Chunks of a table as a matrix, under a known encoding."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data.encoding import Encoding, LevelColumn, NumberColumn
from nimsparse.data.tables import _encode
from nimsparse.data.tables.cells import BOOLEANS, GAPS, text_of
from nimsparse.data.tables.chunk import Chunk, SparseNumbers, Tokens, listed, quoted
from nimsparse.data.tables.columnar import MAX_LEVELS, MAX_NUMBERS, Columns
from nimsparse.data.tables.sparse_rows import NO_FEATURE, sparse_rows
from nimsparse.errors import DataError, option, warn
from nimsparse.native._calls import map_in_threads

UNSEEN = -2
COLUMNS_SHOWN = 8


def joined(parts: list[AnyArray]) -> AnyArray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _whole_column(
    column: NumberColumn | LevelColumn, start: int, width: int, *parts: tuple[Any, ...]
) -> tuple[list[Any], list[Any]]:
    """What one column adds to the numbers and the factors of `Columns`, from its prepared part of each chunk."""
    if isinstance(column, LevelColumn):
        codes = [
            _encode.recode(codes, np.where(features < 0, width, features - start).astype(np.uint16))
            for codes, features in parts
        ]
        return [], [(joined(codes), start, width)] if width else []
    values = joined([part[0] for part in parts])
    if not column.indicator:
        return [(values, start)], []
    gaps = np.isnan(values)
    return [(np.where(gaps, column.mean, values), start)], [((~gaps).astype(np.uint16), start + 1, 1)]


class Encoder:
    """For new rows it also checks the numbers, and counts what training never saw."""

    def __init__(self, encoding: Encoding, *, new_rows: bool) -> None:
        self.encoding, self._new_rows = encoding, new_rows
        self.unseen, self.filled = Counter[str](), Counter[str]()
        self._examples: dict[str, str] = {}

    def matrix(self, chunks: Sequence[Chunk]) -> Any:
        runs, start, scattered = [], 0, []
        for chunk in chunks:
            columns, entries = self._prepared(chunk)
            runs.append((len(chunk), columns))
            scattered += [
                (numbers, rows + start, np.full(len(rows), feature)) for numbers, rows, feature in entries
            ]
            start += len(chunk)
        X = sparse_rows(runs, self.encoding.n_features)
        if scattered:
            numbers, *places = map(np.concatenate, zip(*scattered, strict=True))
            X = X + sparse.csr_array((numbers, tuple(places)), X.shape)
        return X

    def columns(self, chunks: Sequence[Chunk]) -> Columns | None:
        """The same matrix by columns; None unless it has factors, and few enough numbers and levels."""
        encoding, numbers, factors = self.encoding, [], []
        n_numbers, widths = (
            len(encoding.columns) - len(encoding.text_names),
            np.diff(encoding.starts).tolist(),
        )
        if not encoding.text_names or n_numbers > MAX_NUMBERS or max(widths) > MAX_LEVELS:
            return None
        prepared, entries = zip(*map(self._prepared, chunks), strict=True)
        if any(entries):
            return None
        places = zip(encoding.columns, encoding.starts, widths, *prepared, strict=False)
        n_rows = sum(map(len, chunks))
        for own_numbers, own_factors in map_in_threads(lambda place: _whole_column(*place), places, n_rows):
            numbers += own_numbers
            factors += own_factors
        return Columns(numbers, factors, (n_rows, encoding.n_features)) if factors else None

    def _prepared(self, chunk: Chunk) -> tuple[list[tuple[Any, ...]], list[tuple[Floats, Integers, int]]]:
        """The kernel's columns, and the entries of those that are sparse already."""
        columns: list[tuple[Any, ...]] = []
        entries = []
        for column, start in zip(self.encoding.columns, self.encoding.starts, strict=False):
            cells = chunk.columns[column.name]
            if isinstance(column, LevelColumn):
                if not isinstance(cells, Tokens):
                    raise DataError(f"the column {quoted(column.name)} holds no text or numbers")
                columns.append((cells.codes, self._features(chunk, column.name, cells)))
            elif isinstance(cells, SparseNumbers) and np.isfinite(cells.values).all():
                entries.append((cells.values, cells.rows, start))
            else:
                gap_feature = start + 1 if column.indicator else NO_FEATURE
                columns.append((self._numbers(chunk, column), start, gap_feature, column.mean))
        return columns, entries

    def _numbers(self, chunk: Chunk, column: NumberColumn) -> Floats:
        name = column.name
        numbers = np.ascontiguousarray(chunk.numbers(name, ", but the model was fitted to numbers there"))
        if self._new_rows and not np.isfinite(numbers).all():
            chunk.refuse(np.isinf(numbers), name, lambda row: "the value is infinite")
            self._refuse_gaps(chunk, name)
            if not column.indicator:
                self.filled[name] += int(np.isnan(numbers).sum())
        return numbers

    def _refuse_gaps(self, chunk: Chunk, name: str) -> None:
        if self.encoding.refuses_gaps:
            cause = f"the value is missing, and the model was fitted with {option('missing', 'error')}"
            chunk.refuse(chunk.gaps(name), name, lambda row: cause)

    def _features(self, chunk: Chunk, name: str, cells: Tokens) -> AnyArray:
        known = self.encoding.level_features[name]
        features = np.array(
            [known.get(None if text in GAPS else text, UNSEEN) for text in [*cells.texts, ""]], np.int32
        )
        for place in np.flatnonzero(features[:-1] == UNSEEN).tolist():
            features[place] = known.get(respelled(cells, place), UNSEEN)
        if self._new_rows:
            self._refuse_gaps(chunk, name)
            if (row := cells.first_row(features == UNSEEN)) is not None:
                self.unseen[name] += int(np.count_nonzero(features[cells.codes] == UNSEEN))
                self._examples.setdefault(name, [*cells.texts, ""][cells.codes[row]])
        return np.maximum(features, NO_FEATURE)

    def offsets(self, chunk: Chunk) -> Floats | None:
        """From the columns that gave them in training. An exposure of 0 gives -inf."""
        total = None
        for name in (self.encoding.offset, self.encoding.exposure):
            if name is not None:
                numbers = chunk.numbers(name)
                chunk.refuse(~np.isfinite(numbers), name, lambda row: "the value is missing or infinite")
                if name == self.encoding.exposure:
                    chunk.refuse(numbers < 0, name, lambda row: "an exposure cannot be negative")
                    with np.errstate(divide="ignore"):
                        numbers = np.log(numbers)
                total = numbers if total is None else total + numbers
        return total

    def warn(self) -> None:
        if self.unseen:
            parts = [
                f"{count:,} in {quoted(name)}, such as {quoted(self._examples[name])}"
                for name, count in self.unseen.most_common(COLUMNS_SHOWN)
            ]
            warn(f"values that training never saw score 0: {'; '.join(parts)}")
        if self.filled:
            warn(
                f"{self.filled.total():,} missing values were filled with the training mean, in columns that had"
                f" none in training: {listed(list(self.filled), COLUMNS_SHOWN)}"
            )


def respelled(cells: Tokens, place: int) -> str:
    """A number or a truth value as a frame gives it, however the file wrote it: 4 for 4.0, and True for TRUE."""
    text = cells.texts[place]
    if text.lower() in BOOLEANS:
        return text.capitalize()
    value = cells.style.value(text)
    return text_of(value) if value == value and not text.lstrip("+-").isdigit() else text
