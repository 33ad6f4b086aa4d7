"""`describe_table`: what a fit would make of each column."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from nimsparse.data.tables.inputs import table_of
from nimsparse.errors import DataError
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.tables.roles import Roles
from nimsparse.fitting.tables.survey import survey_table
from nimsparse.fitting.tables.tally import Tally


@dataclass(frozen=True)
class ColumnFacts:
    """One column of a table, as `describe_table` found it.

    Attributes
    ----------
    name : str
        As the table has it.
    kind : {'numbers', 'text', 'identifier', 'empty', 'unusable'}
        An identifier is text that differs in nearly every row.
    n_rows, n_missing : int
        The table's rows, and this column's gaps.
    levels : dict or None
        For text, the rows of each level, the commonest first.
    min, mean, max : float or None
        For numbers.
    whole : bool
        Whether they are all whole.
    fault : DataError or None
        Why a fit would refuse the column.

    Examples
    --------
    >>> import pandas, nimsparse
    >>> nimsparse.describe_table(pandas.DataFrame({"age": [30, None]}))[0].n_missing
    1
    """

    name: str
    kind: str
    n_rows: int
    n_missing: int
    levels: dict[str, int] | None = None
    min: float | None = None
    mean: float | None = None
    max: float | None = None
    whole: bool = False
    fault: DataError | None = None


def _facts(tally: Tally, categorical: bool) -> ColumnFacts:
    facts = ColumnFacts(tally.name, "empty", tally.n_rows, tally.n_gaps)
    if fault := tally.fault(categorical):
        return replace(facts, kind="unusable", fault=DataError(fault))
    if tally.n_gaps == tally.n_rows:
        return facts
    if tally.holds_numbers and not categorical:
        mean = tally.total / tally.weight
        return replace(
            facts, kind="numbers", min=float(tally.least), mean=mean, max=float(tally.most), whole=tally.whole
        )
    levels = {text: count for text, count in tally.counts.most_common() if count}
    return replace(facts, kind="identifier" if tally.looks_like_identifier else "text", levels=levels)


def describe_table(
    X: Any, *, drop: Sequence[str] | None = None, categorical: Sequence[str] | None = None
) -> list[ColumnFacts]:
    """Each column's type, levels and gaps, in one pass and little memory.

    Parameters
    ----------
    X : data frame or TableFile
        The table.
    drop, categorical : list of str, optional
        As for `fit`.

    Returns
    -------
    list of ColumnFacts

    Examples
    --------
    >>> import pandas, nimsparse
    >>> nimsparse.describe_table(pandas.DataFrame({"job": ["cook", "judge", "cook"]}))[0].levels
    {'cook': 2, 'judge': 1}
    """
    if (table := table_of(X)) is None:
        raise DataError(f"X must be a data frame or a TableFile; got {type(X).__name__}")
    # A classifier's vector of labels is never read by the survey, so any stands in.
    roles = Roles.of(next(table.parts()), {"y": ()}, FitOptions(drop=drop, categorical=categorical))
    survey = survey_table(table, replace(roles, vectors={}), deque(maxlen=0))
    if not survey.n_rows:
        raise DataError("the table has no rows")
    return [_facts(survey.tallies[name], name in roles.categorical) for name in roles.features]
