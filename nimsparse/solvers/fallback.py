"""Run a wide solver, and let a dense one finish if the first proves slow."""

from collections.abc import Iterator
from dataclasses import dataclass

from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step, continued
from nimsparse.solvers.costs import Shape


@dataclass(frozen=True, kw_only=True)
class Fallback(Solver):
    """With `passes` set to the price of `second`, a wrong guess at the conditioning costs about a factor of 2."""

    first: Solver
    second: Solver
    passes: float

    def __post_init__(self) -> None:
        for inherited in ("name", "default_epochs", "finds_bad_values"):
            object.__setattr__(self, inherited, getattr(self.first, inherited))

    def memory(self, shape: Shape) -> int:
        return max(self.first.memory(shape), self.second.memory(shape))

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return continued(self._first_steps(problem, context), self.second.iterate, problem, context)

    def _first_steps(self, problem: Problem, context: Context) -> Iterator[Step]:
        limit = problem.passes + self.passes
        for step in self.first.iterate(problem, context):
            yield step
            if problem.passes > limit:
                break
        context.hand_over(self.second.name)
