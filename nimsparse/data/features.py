"""The user's features behind the columns that solvers see."""

from collections.abc import Sequence
from dataclasses import dataclass

from nimsparse._utils.arrays import Integers


@dataclass(frozen=True, eq=False)
class Features:
    """What a model needs to know to read new rows."""

    width: int
    """The number of features, unused ones included."""
    columns: Integers | None = None
    """The sorted features that the rows' columns stand for, counted from 0; None if none was dropped."""
    index_base: int | None = None
    """The index that data files give to the first feature; None if unknown."""
    names: Sequence[str] | None = None
    """One for each of the `width` features, if they have names."""

    @property
    def n_columns(self) -> int:
        return self.width if self.columns is None else len(self.columns)

    @property
    def first_index(self) -> int:
        """`index_base`, or where that is unknown the usual one of LIBSVM files."""
        return 1 if self.index_base is None else int(self.index_base)
