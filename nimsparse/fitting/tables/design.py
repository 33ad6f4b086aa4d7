"""From the survey of a table to its encoding, its classes and its groups."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.encoding import Encoding, LevelColumn, NumberColumn
from nimsparse.data.labels import REGRESSION_ADVICE
from nimsparse.data.tables.cells import BOOLEANS
from nimsparse.data.tables.chunk import Tokens, listed, quoted
from nimsparse.data.tables.encoder import COLUMNS_SHOWN
from nimsparse.errors import DataError, option, warn
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.tables.roles import GROUPINGS, NO_WEIGHT, Roles, Rows
from nimsparse.fitting.tables.survey import TableSurvey
from nimsparse.fitting.tables.tally import Tally


@dataclass(frozen=True)
class Design:
    encoding: Encoding
    classes: AnyArray | None
    """The sorted labels, if a column holds them."""
    codes: dict[str, tuple[str, dict[str, int]]]
    """For the target of a classifier and for each grouping, its column and the number of each text."""

    @classmethod
    def of(cls, survey: TableSurvey, roles: Roles, options: FitOptions, penalised: bool) -> "Design":
        if not survey.n_rows:
            raise DataError(
                f"the table has no rows to fit{f' ({_skipped_text(survey)})' * bool(survey.skipped)}"
            )
        for name in roles.features:
            if fault := survey.tallies[name].fault(name in roles.categorical):
                raise DataError(fault)
        classes, codes = None, {}
        for role, name in roles.named.items():
            if role == "y" and roles.loss.classifies:
                classes, numbers = _classes(survey.tallies[name])
                codes[role] = name, numbers
            elif role in GROUPINGS:
                spellings = survey.tallies[name].spellings()
                places = {level: place for place, level in enumerate(dict.fromkeys(spellings.values()))}
                codes[role] = name, {text: places[level] for text, level in spellings.items()}
        columns = _columns(survey, roles, options, penalised)
        _warn_of_assumptions(survey, roles, columns)
        return cls(encoding_of(columns, roles), classes, codes)

    def coded(self, rows: Rows, role: str) -> AnyArray:
        name, numbers = self.codes[role]
        tokens = rows.chunk.columns[name]
        if not isinstance(tokens, Tokens):
            raise DataError(f"the column {quoted(name)} holds no text or numbers")
        return np.array([numbers.get(text, -1) for text in tokens.texts], np.int32)[tokens.codes]

    def targets(self, rows: Rows) -> Floats:
        """Of a regression, or the places among `classes`."""
        return self.coded(rows, "y").astype(np.float64) if "y" in self.codes else rows.numbers["y"]


def encoding_of(columns: list[NumberColumn | LevelColumn], roles: Roles) -> Encoding:
    target, offset, exposure = map(roles.named.get, ("y", "offset", "exposure"))
    if roles.vectors.keys() & {"offset", "exposure"}:  # the columns alone would give only a part
        offset = exposure = None
    return Encoding(
        tuple(columns), target, offset, exposure, roles.layout, roles.has_header, roles.missing == "error"
    )


def _columns(
    survey: TableSurvey, roles: Roles, options: FitOptions, penalised: bool
) -> list[NumberColumn | LevelColumn]:
    columns: list[NumberColumn | LevelColumn] = []
    factors = options.penalty_factor if isinstance(options.penalty_factor, Mapping) else {}
    # Without an intercept, the first unpenalised factor stands in for it and keeps every level, as in R.
    spans_constant = bool(options.fit_intercept)
    for name in roles.features:
        tally = survey.tallies[name]
        if tally.n_gaps == tally.n_rows:
            continue
        if tally.holds_numbers and name not in roles.categorical:
            columns.append(NumberColumn(name, tally.total / tally.weight, tally.n_gaps > 0))
        else:
            levels = (*dict.fromkeys(tally.spellings().values()), *[None] * (tally.n_gaps > 0))
            free = not penalised or factors.get(name) == 0
            columns.append(LevelColumn(name, levels, free and spans_constant))
            spans_constant |= free
    return columns


def _classes(tally: Tally) -> tuple[AnyArray, dict[str, int]]:
    """A frame's labels keep their type. A file's are numbers or truth values if all of them are."""
    texts = [text for text, count in tally.counts.items() if count]
    if all(text in tally.originals and not isinstance(tally.originals[text], str) for text in texts):
        labels = np.array([tally.originals[text] for text in texts])
    elif tally.originals or len(tally.numerals) < len(texts):
        labels = np.array(texts)
    elif all(text.lower() in BOOLEANS for text in texts):
        labels = np.array([tally.numerals[text][0] for text in texts], bool)
    else:
        labels = np.array([tally.numerals[text][0] for text in texts])
        if (np.abs(labels) >= 2**53).any():
            labels = np.array(texts)
        elif not (labels % 1).any():
            labels = labels.astype(np.int64)
    if labels.dtype.kind == "f" and (fractional := labels[labels != np.round(labels)]).size:
        raise DataError(
            f"the target {quoted(tally.name)} has the fractional label {fractional[0]:g}; {REGRESSION_ADVICE}"
        )
    try:
        classes, places = np.unique(labels, return_inverse=True)
    except TypeError:
        raise DataError(
            f"the target {quoted(tally.name)} has labels of types that cannot be ordered"
        ) from None
    return classes, dict(zip(texts, places.tolist(), strict=True))


def _skipped_text(survey: TableSurvey) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in survey.skipped.items())


def _warn_of_assumptions(
    survey: TableSurvey, roles: Roles, columns: list[NumberColumn | LevelColumn]
) -> None:
    if survey.skipped.keys() - {NO_WEIGHT}:
        warn(f"skipped {survey.skipped.total():,} of {survey.n_read:,} rows: {_skipped_text(survey)}")
    if filled := [column.name for column in columns if isinstance(column, NumberColumn) and column.indicator]:
        warn(
            f"missing numbers in {listed(filled, COLUMNS_SHOWN)} are filled with the column's mean, and marked by a"
            f" feature of their own; {option('missing', 'drop')} skips such rows"
        )
    used = {column.name for column in columns}
    unnamed = (
        {f"column {place}" for place in range(1, len(roles.layout) + 1)}
        if len(used) < len(roles.features)
        else ()
    )
    if empty := [name for name in roles.features if name not in used and name not in unnamed]:
        warn(f"columns with no values are left out: {listed(empty, COLUMNS_SHOWN)}")
    for column in columns:
        if isinstance(column, LevelColumn) and survey.tallies[column.name].looks_like_identifier:
            warn(
                f"the column {quoted(column.name)} differs in nearly every row ({len(column.levels):,} levels), so it"
                f" looks like an identifier; if it is one, name it in {option('drop')}"
            )
