"""One pass over a table, to learn what its columns hold."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, Protocol

from nimsparse.data.labels import MAX_CLASSES, REGRESSION_ADVICE
from nimsparse.data.tables.chunk import listed, quoted
from nimsparse.data.tables.inputs import Table
from nimsparse.errors import DataError, option, warn
from nimsparse.fitting.tables.roles import Roles, Rows, names_among
from nimsparse.fitting.tables.tally import Tally
from nimsparse.native._calls import map_in_threads


class RowStore(Protocol):
    def append(self, rows: Rows, /) -> None: ...
    def clear(self) -> None: ...


@dataclass
class TableSurvey:
    """`+` merges the surveys of two runs of rows, and may reuse the first."""

    tallies: dict[str, Tally] = field(default_factory=dict)
    n_rows: int = 0
    skipped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, rows: Rows, roles: Roles, as_text: Collection[str]) -> "TableSurvey":
        weights, names = rows.numbers.get("sample_weight"), dict.fromkeys([*roles.features, *roles.labelling])
        tallies = map_in_threads(
            lambda name: Tally.of(rows.chunk, name, weights, name in as_text), names, len(rows.chunk)
        )
        return cls({tally.name: tally for tally in tallies}, len(rows.chunk), rows.skipped.copy())

    def __add__(self, later: "TableSurvey") -> "TableSurvey":
        for name, tally in later.tallies.items():
            if self.tallies.setdefault(name, tally) is not tally:
                self.tallies[name].absorb(tally)
        return TableSurvey(self.tallies, self.n_rows + later.n_rows, self.skipped + later.skipped)

    @property
    def n_read(self) -> int:
        return self.n_rows + self.skipped.total()

    @property
    def text_names(self) -> set[str]:
        return {name for name, tally in self.tallies.items() if tally.counts}

    @property
    def must_read_again(self) -> bool:
        return any(tally.is_mixed for tally in self.tallies.values())

    def require_bounded(self, roles: Roles) -> None:
        if (
            roles.loss.classifies
            and (name := roles.named.get("y"))
            and len(self.tallies[name].counts) > MAX_CLASSES
        ):
            raise DataError(
                f"the target {quoted(name)} has over {MAX_CLASSES:,} classes; {REGRESSION_ADVICE}"
            )
        for name, tally in self.tallies.items():
            if tally.counts:
                tally.require_bounded(name in roles.categorical or name in roles.labelling)


def survey_table(
    table: Table,
    roles: Roles,
    store: RowStore,
    watch: Callable[[TableSurvey], object] | None = None,
    **reading: Any,
) -> TableSurvey:
    """The rows that take part are left in `store`. If numbers turn out to be text, the table is read once more."""
    as_text, names = {*roles.categorical, *roles.labelling}, roles.names
    known = set(roles.layout)
    while True:
        survey = TableSurvey()
        for part in table.parts(names_among(roles.named), **reading):
            part.require(names)
            if extra := [name for name in part.names if name not in known and name not in part.index_names]:
                warn(f"columns of {part.source} that the first file lacks are left out: {listed(extra)}")
                known.update(extra)
            for chunk in part.chunks(names, as_text):
                rows = roles.select(chunk, survey.n_read)
                survey += TableSurvey.of(rows, roles, as_text)
                survey.require_bounded(roles)
                as_text |= survey.text_names
                if len(rows.chunk):
                    store.append(rows)
                if watch is not None:
                    watch(survey)
        if not survey.must_read_again:
            break
        store.clear()
    for role, vector in roles.vectors.items():
        if vector.ndim and len(vector) != survey.n_read:
            raise DataError(
                f"{option(role)} has {len(vector):,} values, but the table has {survey.n_read:,} rows"
            )
    return survey
