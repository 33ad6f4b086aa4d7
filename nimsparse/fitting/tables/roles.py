"""Which column plays which part in a fit, and which rows take part."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.data.tables.chunk import Chunk, Part, listed
from nimsparse.data.validation import checked_vector
from nimsparse.errors import DataError, option
from nimsparse.fitting.exposure import exposed_rows
from nimsparse.fitting.options import FitOptions
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.losses.registry import loss_named

GROUPINGS = ("clusters", "folds")
NO_TARGET, NO_WEIGHT, NO_EXPOSURE, HAS_GAP = "no target", "no weight", "no exposure", "a missing value"


@dataclass
class Rows:
    """The rows of a chunk that take part, with their numbers. Class labels stay in the chunk."""

    chunk: Chunk
    positions: range | Integers
    """Among all the table's rows."""
    numbers: dict[str, Floats] = field(default_factory=dict)
    """Those that apply of 'y', 'sample_weight' and 'offset'."""
    skipped: Counter[str] = field(default_factory=Counter)

    def skip(self, unwanted: Mask, reason: str) -> None:
        if unwanted.any():
            kept, positions = np.flatnonzero(~unwanted), self.positions
            self.skipped[reason] += len(unwanted) - len(kept)
            self.chunk = self.chunk.take(kept)
            self.positions = kept + positions.start if isinstance(positions, range) else positions[kept]
            self.numbers = {role: numbers[kept] for role, numbers in self.numbers.items()}

    @property
    def index(self) -> slice | Integers:
        positions = self.positions
        return slice(positions.start, positions.stop) if isinstance(positions, range) else positions


def _names(given: Any) -> list[str]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return [] if given is None else [str(name) for name in (given if is_several else [given])]


def names_among(given: dict[str, Any]) -> list[str]:
    return [value for value in given.values() if isinstance(value, str)]


@dataclass(frozen=True)
class Roles:
    """A role is 'y', 'sample_weight', 'offset', 'exposure' or one of `GROUPINGS`."""

    named: dict[str, str]
    vectors: dict[str, Any]
    features: list[str]
    categorical: frozenset[str]
    layout: tuple[str, ...]
    has_header: bool
    missing: str
    loss: Loss

    @classmethod
    def of(cls, part: Part, given: dict[str, Any], options: FitOptions) -> "Roles":
        """`given` has a column's name, a vector or None for each role."""
        if given["y"] is None:
            raise no_target_error(part)
        named = {role: name for role, name in given.items() if isinstance(name, str)}
        drop, categorical = _names(options.drop), _names(options.categorical)
        for role, name in named.items():
            part.require([name], f" for {option('target' if role == 'y' else f'{role} column')}")
        part.require([name for name in drop if name not in part.names], f" to {option('drop')}")
        part.require(categorical, f" to make {option('categorical')}")
        grouping = {named.get(role) for role in GROUPINGS} - {named.get("y")}
        left_out = {*drop, *part.index_names, *named.values()} - (grouping - set(drop)).intersection(
            categorical
        )
        features = [name for name in part.names if name not in left_out]
        vectors = {role: vector for role, vector in given.items() if role not in named and vector is not None}
        layout, loss = tuple(part.names), loss_named(options.loss)
        return cls(
            named, vectors, features, frozenset(categorical), layout, part.has_header, options.missing, loss
        )

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.features, *self.named.values()]))

    @property
    def labelling(self) -> list[str]:
        """The columns whose values name classes or groups."""
        roles = ["y"] * self.loss.classifies + list(GROUPINGS)
        return [self.named[role] for role in roles if role in self.named]

    def select(self, chunk: Chunk, start: int) -> Rows:
        """`start` rows of the table come before the chunk."""
        rows = Rows(chunk, range(start, start + len(chunk)))
        if "y" in self.named:
            rows.skip(chunk.gaps(self.named["y"]), NO_TARGET)
        if self.missing == "drop" and self.names:
            rows.skip(np.logical_or.reduce([rows.chunk.gaps(name) for name in self.names]), HAS_GAP)
        if self._take(rows, "sample_weight", nonnegative=True):
            rows.skip(rows.numbers["sample_weight"] == 0, NO_WEIGHT)
        if not self.loss.classifies:
            self._take_targets(rows)
        self._take(rows, "offset")
        if self._take(rows, "exposure", nonnegative=True):
            self._add_exposure(rows)
        for name in self.labelling + (self.features if self.missing == "error" else []):
            self._refuse_gaps(rows.chunk, name)
        return rows

    def _refuse_gaps(self, chunk: Chunk, name: str) -> None:
        cause = f"the value is missing; {option('missing', 'drop')} skips such rows"
        chunk.refuse(chunk.gaps(name), name, lambda row: cause)

    def _take(self, rows: Rows, role: str, nonnegative: bool = False) -> bool:
        chunk = rows.chunk
        if role in self.named:
            name = self.named[role]
            advice = f"; the {self.loss.name} loss needs numbers as targets" if role == "y" else ""
            numbers = chunk.numbers(name, advice)
            if not np.isfinite(numbers).all():
                self._refuse_gaps(chunk, name)
                chunk.refuse(np.isinf(numbers), name, lambda row: "the value is infinite")
            if nonnegative:
                chunk.refuse(numbers < 0, name, lambda row: f"{numbers[row]:g} must not be negative")
            rows.numbers[role] = np.ascontiguousarray(numbers)
        elif role in self.vectors:
            vector = self.vectors[role]
            if vector.ndim and len(chunk) and rows.positions[-1] >= len(vector):
                raise DataError(f"{option(role)} has {len(vector):,} values, but the table has more rows")
            part = vector[rows.index] if vector.ndim else vector
            rows.numbers[role] = checked_vector(part, role, len(chunk), nonnegative=nonnegative)
        return role in rows.numbers

    def _take_targets(self, rows: Rows) -> None:
        self._take(rows, "y")
        if "y" in self.named:
            y, needs = rows.numbers["y"], f"the {self.loss.name} loss needs {self.loss.target_range}"
            rows.chunk.refuse(
                ~self.loss.valid_targets(y), self.named["y"], lambda row: f"{y[row]:g}, but {needs}"
            )

    def _add_exposure(self, rows: Rows) -> None:
        name, chunk, positions = self.named.get("exposure"), rows.chunk, rows.positions

        def place(row: int) -> str:
            return f"exposure[{positions[row]}]" if name is None else chunk.place(row, name)

        rows.skip(
            ~exposed_rows(rows.numbers["exposure"], rows.numbers.get("y"), self.loss, place), NO_EXPOSURE
        )
        logs = np.log(rows.numbers.pop("exposure"))
        rows.numbers["offset"] = logs + rows.numbers["offset"] if "offset" in rows.numbers else logs


def no_target_error(part: Part) -> DataError:
    where = "the frame" if part.source is None else part.source
    advice = ""
    if part.source and part.has_header and any(name.replace(".", "").isdigit() for name in part.names):
        advice = f". If those are values, use {option('header', False)} and give the column's number"
    example = f"; say which to predict, as in {option('target', part.names[-1])}" if part.names else ""
    return DataError(f"{where} is a table with the columns {listed(part.names, 200)}{example}{advice}")
