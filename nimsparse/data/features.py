"""The user's features behind the columns that solvers see."""

from collections.abc import Sequence
from dataclasses import dataclass

from nimsparse._utils.arrays import Integers
from nimsparse.data.encoding import Encoding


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
    encoding : Encoding or None
        How the features are made from a table's columns, if they are.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0, 1], [1, 0]], [0, 1]).features.width
    2
    """

    width: int
    columns: Integers | None = None
    index_base: int | None = None
    encoding: Encoding | None = None

    @property
    def names(self) -> Sequence[str] | None:
        """One for each of the `width` features, if they have names."""
        return None if self.encoding is None else self.encoding.feature_names

    @property
    def n_columns(self) -> int:
        return self.width if self.columns is None else len(self.columns)

    @property
    def first_index(self) -> int:
        """`index_base`, or where that is unknown the usual one of LIBSVM files."""
        return 1 if self.index_base is None else int(self.index_base)
