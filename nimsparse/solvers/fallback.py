"""Run a wide solver, and let a dense one finish if the first proves slow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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
        for inherited in ("name", "finds_bad_values", "needs_curvature"):
            object.__setattr__(self, inherited, getattr(self.first, inherited))
        object.__setattr__(self, "default_epochs", self.first.default_epochs + self.second.default_epochs)

    def memory(self, shape: Shape) -> int:
        return max(self.first.memory(shape), self.second.memory(shape))

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return continued(self._first_steps(problem, context), self.second.iterate, problem, context)

    def _first_steps(self, problem: Problem, context: Context) -> Iterator[Step]:
        pass_cycles = Shape.of(problem).pass_cycles

        def spent() -> float:
            return problem.passes + problem.counter.other_cycles / pass_cycles

        def exhausted() -> bool:
            return spent() > limit or context.out_of_time()

        limit = spent() + self.passes
        for step in self.first.iterate(problem, replace(context, out_of_time=exhausted)):
            yield step
            if exhausted() or step.epoch >= self.first.default_epochs:
                break
        context.hand_over(self.second.name)
