"""A caller's data in memory, ready for `FitProblem`."""

from dataclasses import dataclass

from nimsparse._utils.arrays import AnyArray, Integers
from nimsparse.data.sources import MemoryRows
from nimsparse.fitting.fit_problem import Coding
from nimsparse.fitting.options import FitOptions


@dataclass(frozen=True)
class Prepared:
    rows: MemoryRows
    coding: Coding | None
    options: FitOptions
    """With `clusters` as a vector over `rows`."""
    n_given: int
    kept: Integers | None = None
    """The positions of `rows` among those given, if a table's were skipped."""
    folds: AnyArray | None = None
    """The fold of each of `rows`, if a column gave them."""
