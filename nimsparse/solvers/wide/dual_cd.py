"""Dual coordinate ascent for an l2 penalty: a few cheap epochs where the rows are nearly orthogonal."""

from collections.abc import Iterator
from dataclasses import dataclass

from nimsparse.errors import option
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.newton_cg import NewtonCG
from nimsparse.solvers.wide.scalar_ascent import KinkedRun, ScalarRun
from nimsparse.solvers.wide.softmax_ascent import SoftmaxRun


@dataclass(frozen=True, kw_only=True)
class DualCD(Solver):
    """Stochastic dual coordinate ascent for an l2 penalty, which hands over to `NewtonCG` if it proves slow.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], solver=nimsparse.solvers.DualCD()).report.converged
    True
    """

    name = "dual-cd"
    finds_bad_values = True
    needs_curvature = False

    def refusal(self, shape: Shape) -> str | None:
        penalty = shape.penalty
        if shape.n_outputs > 1 and shape.n_entries == shape.n_rows * shape.n_columns:
            return f"on dense rows it fits one margin a row, which {option('multi_class', 'ovr')} would give"
        if not shape.in_memory:
            return "it needs the rows in memory"
        if not (penalty.smooth and penalty.common_l2):
            return "it takes only an l2 penalty, the same on every weight, and no bounds or ball"
        return None

    def memory(self, shape: Shape) -> int:
        return NewtonCG().memory(shape) + 8 * (2 * shape.n_outputs + 2) * shape.n_rows

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        run = SoftmaxRun if problem.n_outputs > 1 else ScalarRun if problem.loss.smooth else KinkedRun
        return run(problem, context).steps()
