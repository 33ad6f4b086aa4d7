"""What a solver is: a small settings object that yields its iterates to the shared epoch loop."""

import numbers
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from nimsparse.arrays import Floats
from nimsparse.errors import OptionError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.proof import Check, Prover


@dataclass(frozen=True)
class Step:
    """A feasible iterate. The loop reads `w` before it resumes the solver, so the array may be reused."""

    w: Floats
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
    prover: Prover
    rng: np.random.Generator
    carried: dict[str, Any] = field(default_factory=dict)
    """Passes from one fit to the next along a path, where only the penalty changes."""
    counts: Counter[str] = field(default_factory=Counter)
    successors: list[str] = field(default_factory=list)
    """The solvers that took over from the first, in turn."""

    def hand_over(self, solver_name: str) -> None:
        self.counts[f"hand-overs to {solver_name}"] += 1
        self.successors.append(solver_name)


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    name: ClassVar[str]
    default_epochs: ClassVar[int] = 1000
    finds_bad_values: ClassVar[bool] = False
    """True if its first pass notices NaN and infinity in X, which spares a pass before it."""

    def refusal(self, problem: Problem) -> str | None:
        """Why this solver cannot solve the problem, if it cannot."""
        return None

    @abstractmethod
    def memory(self, problem: Problem) -> int:
        """The bytes that a run takes beside the rows. Row state counts only if the rows are in memory."""

    @abstractmethod
    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        """Yield about one step an epoch, and return only when no more progress is possible."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_number(
    name: str, value: Any, least: float = 0, most: float = np.inf, *, above: bool = False, whole: bool = False
) -> None:
    """A finite number from `least` (or with `above`, beyond it) to `most`."""
    valid = isinstance(value, numbers.Integral if whole else numbers.Real) and not isinstance(value, bool)
    if not (valid and least <= value <= most and abs(value) < np.inf and not (above and value == least)):
        limits = f"{'above' if above else 'of at least'} {least:g}" + f" and at most {most:g}" * (
            most < np.inf
        )
        raise OptionError(f"{name} must be a {'whole' if whole else 'finite'} number {limits}; got {value!r}")
