"""Run a wide solver, and let a dense one finish if the first proves slow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step, continued
from nimsparse.solvers.costs import PASS_CYCLES, Shape

# Python's share of a Newton step and of a sweep, which count as little of a pass.
OVERHEADS = {"newton steps": 6 * PASS_CYCLES, "sweeps": PASS_CYCLES, "solves": 3 * PASS_CYCLES}


@dataclass(frozen=True, kw_only=True)
class Fallback(Solver):
    """With `passes` set to the price of `second`, a wrong guess at the conditioning costs about a factor of 2."""

    first: Solver
    second: Solver
    passes: float

    def __post_init__(self) -> None:
        for inherited in ("name", "finds_bad_values"):
            object.__setattr__(self, inherited, getattr(self.first, inherited))
        object.__setattr__(self, "default_epochs", self.first.default_epochs + self.second.default_epochs)

    def memory(self, shape: Shape) -> int:
        return max(self.first.memory(shape), self.second.memory(shape))

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return continued(self._first_steps(problem, context), self.second.iterate, problem, context)

    def _first_steps(self, problem: Problem, context: Context) -> Iterator[Step]:
        counts, before, passes = context.counts, context.counts.copy(), problem.passes

        def exhausted() -> bool:
            overhead = sum(cycles * (counts[name] - before[name]) for name, cycles in OVERHEADS.items())
            return problem.passes - passes + overhead / shape.pass_cycles > self.passes

        shape = Shape.of(problem)
        for step in self.first.iterate(problem, replace(context, out_of_time=exhausted)):
            yield step
            if exhausted() or step.epoch >= self.first.default_epochs:
                break
        context.hand_over(self.second.name)
