"""The user's features behind the columns that solvers see."""

from collections.abc import Sequence
from dataclasses import dataclass

from nimsparse._utils.arrays import Integers


@dataclass(frozen=True, eq=False)
class Features:
    """What a model needs to know to read new rows.

    Attributes
    ----------
    width : int
        The number of features, unused ones included.
    columns : ndarray or None
        The sorted features that the weights stand for, counted from 0; None if none was dropped.
    index_base : int or None
        The index that data files give to the first feature; None if unknown.
    names : sequence of str or None
        One for each of the `width` features, if they have names.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0, 1], [1, 0]], [0, 1]).features.width
    2
    """

    width: int
    columns: Integers | None = None
    index_base: int | None = None
    names: Sequence[str] | None = None

    @property
    def n_columns(self) -> int:
        return self.width if self.columns is None else len(self.columns)

    @property
    def first_index(self) -> int:
        """`index_base`, or where that is unknown the usual one of LIBSVM files."""
        return 1 if self.index_base is None else int(self.index_base)
