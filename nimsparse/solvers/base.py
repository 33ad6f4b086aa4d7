"""What a solver is: a small settings object that yields its iterates to the shared epoch loop."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check, StoppingTest
from nimsparse.objective.problem import Problem
from nimsparse.solvers.costs import Shape


@dataclass(slots=True)
class Step:
    """A feasible iterate. The loop reads `w` before it resumes the solver, so the array may be reused."""

    w: Floats
    """The weights, or a view of them with a row for each output."""
    epoch: float
    check: Check | None = None
    """The solver's own check of `w`. A fit ends only on a checked step, so solvers plan their checks."""
    certificate: float | None = None


@dataclass
class Context:
    """What a run is given beside the problem."""

    start: Floats
    warm: bool
    """Whether `start` comes from an earlier fit, and so is worth keeping close to."""
    stopping: StoppingTest
    seed: int | np.random.Generator
    on_path: bool = False
    """Whether that fit was the last on these rows, at a neighbouring penalty."""
    carried: dict[object, Any] = field(default_factory=dict)
    """Passes from one fit to the next along a path, where only the penalty changes."""
    counts: Counter[str] = field(default_factory=Counter)
    successors: list[str] = field(default_factory=list)
    """The solvers that took over from the first, in turn."""
    along_path: bool = False
    """Whether fits at other penalties are to follow."""
    out_of_time: Callable[[], bool] = bool
    """Whether another solver is waiting to take over, so that a long epoch should end."""

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    @property
    def whole_seed(self) -> int:
        """For a kernel with a generator of its own, which starts far sooner than NumPy's."""
        return int(
            self.rng.integers(1 << 63) if isinstance(self.seed, np.random.Generator) else self.seed
        ) % (1 << 64)

    def hand_over(self, solver_name: str) -> None:
        self.counts[f"hand-overs to {solver_name}"] += 1
        self.successors.append(solver_name)


def continued(
    steps: Iterable[Step],
    then: Callable[[Problem, Context], Iterator[Step]],
    problem: Problem,
    context: Context,
) -> Iterator[Step]:
    """The steps, and if the fit outlasts them, those of `then` from the better of their end and their start."""
    last = None
    for last in steps:
        yield last
    if last is not None:
        reached = last.check or context.stopping.check(last.w.ravel(), thorough=False)
        if reached.objective < context.stopping.check(context.start, thorough=False).objective:
            context = replace(context, start=reached.w, warm=True)
    for step in then(problem, context):
        yield step if last is None else replace(step, epoch=last.epoch + step.epoch)


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """The settings of a method, to pass as ``solver=``. docs/development.md shows how to write one.

    Attributes
    ----------
    name : str
        As the report gives it.
    default_epochs : int
        The limit when ``max_epochs`` is not given.
    needs_curvature : bool
        Whether it must refuse a loss that is not smooth.
    finds_bad_values : bool
        Whether its first pass notices NaN and infinity in X, which spares a pass before it.

    Examples
    --------
    >>> import nimsparse
    >>> isinstance(nimsparse.solvers.by_name("saga"), nimsparse.solvers.Solver)
    True
    """

    name: ClassVar[str]
    default_epochs: ClassVar[int] = 1000
    needs_curvature: ClassVar[bool] = True
    finds_bad_values: ClassVar[bool] = False

    def refusal(self, shape: Shape) -> str | None:
        """Why this solver cannot solve the problem, if it cannot."""
        return None

    @abstractmethod
    def memory(self, shape: Shape) -> int:
        """The bytes that a run takes beside the rows. Row state counts only if the rows are in memory."""

    @abstractmethod
    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        """Yield about one step an epoch, and return only when no more progress is possible."""
