"""The method of multipliers for a kinked loss: a short series of fits with its kinks rounded off.

Each fit shifts a row's kink by the row's last slope. That is a proximal step on the dual, so the slopes converge
to a dual solution of the true loss while the rounding stays wide enough for the smooth solvers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stall import Stall
from nimsparse.convergence.stopping import StoppingTest
from nimsparse.data.sources import MemoryRows
from nimsparse.objective.losses.ramps import Rounded
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.problem import Problem
from nimsparse.solvers import loop
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape

# The rounding narrows by this factor whenever a fit keeps more than that fraction of the gap, down to a limit.
NARROWING, SLOW_RATE, NARROWEST = 0.3, 0.2, 1e-7
# Each fit is this much more exact than the gap so far; none can be more exact than its rounding.
INNER_FRACTION, INNER_FLOOR, INNER_EPOCHS = 1e-2, 1e-13, 100
PATIENCE = 8


@dataclass(frozen=True, kw_only=True)
class Multipliers(Solver):
    smooth_solver: Callable[[Shape], Solver]

    name = "multipliers"
    default_epochs = 200
    needs_curvature = False

    def memory(self, shape: Shape) -> int:
        assert shape.loss.ramp is not None
        rounded = replace(shape, loss=Rounded(shape.loss.ramp, 1.0))
        return self.smooth_solver(rounded).memory(rounded) + 80 * shape.n_rows

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        loss, w, stall = LossByMargins(problem), context.start, Stall(PATIENCE)
        check = context.stopping.check(w, thorough=False)
        yield Step(w, 0, check)
        losses = problem.loss.kernel.evaluate(loss.block.y, loss.at(w).margins[0])[0]
        # One wild target would inflate the mean.
        typical = float(np.median(losses[losses > 0])) if losses.any() else 1.0
        softness = widest = min(check.measurement.loss_value or 1.0, typical) / problem.loss.max_slope**2
        slopes = np.zeros(problem.rows.n_rows)
        for epoch in count(1):
            accuracy, last_error = INNER_FRACTION * min(check.error / check.objective, 1.0), check.error
            w, slopes = self._rounded_fit(problem, context, w, slopes, softness, max(accuracy, INNER_FLOOR))
            point = loss.at(w)
            dual = point.dual_at(w, slopes[None])
            check = context.stopping.assess(w, point.measurement(), [dual], thorough=False)
            yield Step(w, epoch, check)
            stall.record(check.objective, check.error)
            if stall.exhausted and softness <= NARROWEST * widest:
                return
            if not check.error <= SLOW_RATE * last_error:
                softness = max(NARROWING * softness, NARROWEST * widest)

    def _rounded_fit(
        self, problem: Problem, context: Context, w: Floats, slopes: Floats, softness: float, tol: float
    ) -> tuple[Floats, Floats]:
        assert problem.loss.ramp is not None
        block, rounded = problem.rows.sample(), Rounded(problem.loss.ramp, softness)
        block = block.with_offset(softness * slopes + (0.0 if block.offset is None else block.offset))
        rows = MemoryRows(block, problem.rows.features)
        rows.memory_budget = problem.rows.memory_budget
        inner = replace(problem, rows=rows, loss=rounded)
        own = Context(w, True, StoppingTest(inner, tol), context.seed, counts=context.counts)
        w = loop.run(self.smooth_solver(Shape.of(inner)), inner, own, INNER_EPOCHS, loop.Observers()).check.w
        return w, rounded.kernel.evaluate(block.y, block.margins(w))[1]
