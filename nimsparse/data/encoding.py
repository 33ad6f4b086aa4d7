"""How a table's columns become a model's features."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

MISSING = "(missing)"


class NumberColumn(NamedTuple):
    """One feature; and with `indicator` a second, which is 1 where the gap was filled with `mean`."""

    name: str
    mean: float
    indicator: bool = False

    @property
    def feature_names(self) -> list[str]:
        return [self.name, f"{self.name}={MISSING}"] if self.indicator else [self.name]


class LevelColumn(NamedTuple):
    """A feature for each level, None being the gap. With `reference` the first level has none."""

    name: str
    levels: tuple[str | None, ...]
    reference: bool = False

    @property
    def feature_names(self) -> list[str]:
        return [
            f"{self.name}={MISSING if level is None else level}" for level in self.levels[self.reference :]
        ]


@dataclass(frozen=True, repr=False)
class Encoding:
    """How a model that was fitted to a table reads another.

    Attributes
    ----------
    columns : tuple
        In the order of the features. A column of numbers has a `name`, the `mean` that fills its gaps, and
        whether an `indicator` marks them. Any other has a `name`, its `levels` (None is the gap), and whether
        the first is the `reference`, which has no feature.
    target, offset, exposure : str or None
        The columns that had these roles.
    layout : tuple of str
        Every column of the training table, by which a file without a header is read.
    has_header : bool
        False if the names are only the columns' numbers.
    refuses_gaps : bool
        Whether the fit had ``missing="error"``.

    Examples
    --------
    >>> import pandas, nimsparse
    >>> frame = pandas.DataFrame({"job": ["cook", "judge"], "pay": [1.0, 4.0]})
    >>> nimsparse.fit(frame, "pay", loss="squared").encoding.columns[0].levels
    ('cook', 'judge')
    """

    columns: tuple[NumberColumn | LevelColumn, ...]
    target: str | None = None
    offset: str | None = None
    exposure: str | None = None
    layout: tuple[str, ...] = ()
    has_header: bool = True
    refuses_gaps: bool = False

    def __repr__(self) -> str:
        return f"<Encoding: {len(self.columns):,} columns as {self.n_features:,} features>"

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def names(self) -> list[str]:
        """Of the columns."""
        return [column.name for column in self.columns]

    @cached_property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    @property
    def reference_names(self) -> list[str]:
        """Of the levels that have no feature."""
        factors = (column for column in self.columns if isinstance(column, LevelColumn) and column.reference)
        return [LevelColumn(column.name, column.levels[:1]).feature_names[0] for column in factors]

    @cached_property
    def starts(self) -> list[int]:
        """Each column's first feature, and then the number of features."""
        widths = (
            1 + column.indicator
            if isinstance(column, NumberColumn)
            else len(column.levels) - column.reference
            for column in self.columns
        )
        return list(accumulate(widths, initial=0))

    @property
    def n_features(self) -> int:
        return self.starts[-1]

    @cached_property
    def text_names(self) -> frozenset[str]:
        """Of the columns that have levels."""
        return frozenset(column.name for column in self.columns if isinstance(column, LevelColumn))

    @property
    def is_plain(self) -> bool:
        """Whether the features are the columns as they stand, so that rows can also be given by position."""
        return not self.text_names and self.n_features == len(self.columns)

    @cached_property
    def level_features(self) -> dict[str, dict[str | None, int]]:
        """For each column with levels, each level's feature; -1 for the reference."""
        found: dict[str, dict[str | None, int]] = {}
        for column, start in zip(self.columns, self.starts, strict=False):
            if isinstance(column, LevelColumn):
                places = enumerate(column.levels, -column.reference)
                found[column.name] = {level: start + place if place >= 0 else -1 for place, level in places}
        return found
