"""Choose a solver from the shape of the problem, and hold any solver to what it can do."""

from dataclasses import dataclass

from nimsparse.errors import MemoryLimitError, OptionError
from nimsparse.native.machine import SMALL_BYTES, available_memory, format_bytes, require_memory
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Solver
from nimsparse.solvers.costs import FitCosts
from nimsparse.solvers.fallback import Fallback
from nimsparse.solvers.nim.solver import NIM
from nimsparse.solvers.registry import by_name

# Up to this many weights NIM wins at every shape, so nothing needs pricing.
ALWAYS_DENSE = 200
# A Hessian that nobody asked for leaves this share of the free memory to other programs.
LEFT_FREE = 0.5
# No wide fit is expected to take more passes than this, so a dearer NIM is neither run nor kept ready.
MAX_FALLBACK_PASSES = 3000


@dataclass(frozen=True)
class Choice:
    solver: Solver
    reason: str


def _fits(solver: Solver, problem: Problem, left_free: float = 0.0) -> bool:
    size, budget = solver.memory(problem), problem.rows.memory_budget
    if budget is not None:
        return size <= budget
    return size < SMALL_BYTES or size <= (1 - left_free) * available_memory()


def _wide_choice(problem: Problem, costs: FitCosts) -> tuple[Solver, float, str]:
    """The best solver that needs no Hessian, its price, and what speaks for it."""

    def able(name: str) -> Solver | None:
        solver = by_name(name)
        return solver if solver.refusal(problem) is None and _fits(solver, problem) else None

    if problem.penalty.has_l1 and (solver := able("working-set")):
        return solver, costs.working_set, "l1 keeps most of them at zero"
    if problem.penalty.smooth and (solver := able("dual-cd")) and costs.dual_cd <= costs.newton_cg:
        merit = "there are fewer rows than columns" if costs.few_rows else "l2 is strong beside each row"
        return solver, costs.dual_cd, merit
    merit = "products with it need only passes over the rows"
    return by_name("newton-cg"), costs.newton_cg, merit


def automatic(problem: Problem) -> Choice:
    dense, weights = NIM(), f"{problem.size:,} weights"
    if problem.size <= ALWAYS_DENSE and _fits(dense, problem):
        return Choice(dense, f"{weights} are few enough for a dense Hessian")
    costs = FitCosts(problem)
    solver, price, merit = _wide_choice(problem, costs)
    passes = costs.nim / costs.one_pass
    if passes > MAX_FALLBACK_PASSES or not _fits(dense, problem, LEFT_FREE):
        size = format_bytes(8 * problem.size**2)
        return Choice(solver, f"a dense Hessian of {weights} would take {size}, and {merit}")
    if costs.nim <= price:
        return Choice(dense, f"{weights} are few enough for a dense Hessian")
    fallback = Fallback(first=solver, second=dense, passes=passes)
    return Choice(fallback, f"a dense Hessian of {weights} would be slow, and {merit}")


def _advice(problem: Problem, refused: Solver) -> str:
    other = automatic(problem).solver.name
    return f"; use solver='auto', which would run {other!r}" if other != refused.name else ""


def choose(problem: Problem, wanted: str | Solver) -> Choice:
    """The solver to run. One that cannot solve the problem is refused, and the message names one that can."""
    if wanted == "auto":
        choice = automatic(problem)
    else:
        choice = Choice(by_name(wanted) if isinstance(wanted, str) else wanted, "asked for")
    solver, rows = choice.solver, problem.rows
    refusal = solver.refusal(problem)
    if refusal:
        raise OptionError(
            f"the solver {solver.name!r} cannot solve this problem: {refusal}{_advice(problem, solver)}"
        )
    purpose = f"the solver {solver.name!r} on {rows.n_rows:,} rows and {problem.size:,} weights"
    try:
        require_memory(solver.memory(problem), purpose, budget=rows.memory_budget)
    except MemoryLimitError as error:
        raise MemoryLimitError(f"{error}{_advice(problem, solver)}") from None
    return choice
