"""One run of NIM as published: sweeps over batches, with a solve after each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.nim.batches import Batch, cyclic_batches, random_batches
from nimsparse.solvers.nim.distributed_model import DistributedModel
from nimsparse.solvers.nim.models import CurvatureRule, RowModels, SumModel
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.choice import inner_solver

if TYPE_CHECKING:
    from nimsparse.solvers.nim.solver import Newton

# A partial sum pins the weights down once it has this many rows for each. Until then it meets more than its
# share of the penalty, which keeps it from fitting noise.
ROWS_PER_WEIGHT = 100
MIN_FIRST_BATCHES = 4
# The model's dual point is worth summing once the last gain is within this factor of the gap asked for.
CLOSE = 200.0


@dataclass(frozen=True)
class Schedule:
    batch_size: int
    warmup: tuple[int, int] | None = None
    """How the first epoch opens; see `cyclic_batches`."""
    order: str = "cyclic"
    init: str = "full"
    lag: float = 0.0
    floor: float = 0.0


class PlainRun:
    """The published method. The stopping test looks on, and changes nothing."""

    def __init__(
        self, solver: "Newton", schedule: Schedule, problem: Problem, context: Context, model: SumModel
    ) -> None:
        self.solver, self.schedule, self.problem, self.context = solver, schedule, problem, context
        self.model, self.stopping, self.penalty = model, context.stopping, problem.penalty
        self.inner = inner_solver(problem.penalty, solver.inner)
        self.one_batch = schedule.batch_size >= problem.rows.n_rows
        self.epoch = 0
        self.gain = math.inf
        """How far the model fell in the last solves: about the error of the points where rows were last seen."""
        self.level = math.inf
        """The objective as the last pass saw it."""
        self.mean_loss = 0.0

    def curvature(self) -> CurvatureRule:
        return CurvatureRule(lag=self.schedule.lag)

    def tolerance(self, last: bool) -> float:
        """The paper's criterion (9), with the current point for the mean of the centres."""
        if self.solver.exact:
            return 0.0
        model = self.model
        gradient = model.visited_gradient if isinstance(model, RowModels) else model.gradient
        distance = float(np.linalg.norm(model.w - self.penalty.prox(model.w - gradient, 1.0)))
        return min(1.0, distance**self.solver.gamma) * distance

    def accuracy(self, last: bool) -> float:
        return 0.0

    def minimiser(self, last: bool = True, weight: float = 1.0) -> Floats:
        before, path_state = self.inner.iterations, self.model.path_state
        self.inner.extra_damping = path_state.extra_damping
        w = self.inner.minimise(self.model.quadratic(weight), self.accuracy(last), self.tolerance(last))
        path_state.extra_damping = self.inner.extra_damping
        self.context.counts["solves"] += 1
        self.context.counts["inner iterations"] += self.inner.iterations - before
        if self.solver.step < 1:
            w = self.penalty.project(self.model.w + self.solver.step * (w - self.model.w))
        return w

    def advance(self, last: bool = True, weight: float = 1.0) -> float:
        """Step to the model's minimiser, and return how far the model fell."""
        start, w = self.model.w, self.minimiser(last, weight)
        return abs(self.penalty.decrease(start, w, self.model.move_to(w)))

    def batches(self) -> Iterator[Batch]:
        schedule, rows = self.schedule, self.problem.rows
        if isinstance(self.model, DistributedModel):
            return self.model.batches()
        if schedule.order == "random" and not self.model.empty:
            return random_batches(rows.sample(), schedule.batch_size, self.context.rng)
        if self.model.empty and schedule.warmup:
            size = min(schedule.batch_size, -(-rows.n_rows // MIN_FIRST_BATCHES))
            return cyclic_batches(rows, size, schedule.order == "shuffled", schedule.warmup)
        return cyclic_batches(rows, schedule.batch_size, schedule.order == "shuffled")

    def sgd_step(self, gradient: Floats, done_before: int, done: int) -> None:
        """A proximal gradient step on one batch, whose share of the gradient is `gradient`."""
        model, n_rows = self.model, self.problem.rows.n_rows
        row_curvature = model.hessian().trace() * n_rows / done
        if row_curvature > 0:
            length = 1 / (row_curvature * math.sqrt(done / (done - done_before)))
            model.move_to(
                self.penalty.prox(model.w - length * gradient * n_rows / (done - done_before), length)
            )

    def sweep(self) -> None:
        """One epoch of batches."""
        model, n_rows = self.model, self.problem.rows.n_rows
        by_sgd = model.empty and self.schedule.init == "sgd"
        min_row_weight = 1.0
        if model.empty and self.schedule.warmup:
            min_row_weight = ROWS_PER_WEIGHT * self.problem.rows.n_columns / n_rows
        loss_value, gain, done, gradient = 0.0, 0.0, 0, model.gradient
        for batch in self.batches():
            loss_value = loss_value * (not batch.revisits) + model.visit(batch, self.curvature())
            if not batch.complete:
                continue
            if batch.revisits:
                self.mean_loss = loss_value * n_rows / batch.rows_done
            if by_sgd and batch.rows_done < n_rows:
                self.sgd_step(model.gradient - gradient, done, batch.rows_done)
            else:
                weight = 1 / min(1.0, batch.rows_done / n_rows + min_row_weight)
                # Steps early in the epoch answer the epoch before.
                gain += self.advance(batch.rows_done == n_rows, weight) * (batch.rows_done > n_rows / 2)
            done, gradient = batch.rows_done, model.gradient
        self.gain, self.level, self.mean_loss = gain, loss_value + self.penalty.value(model.w), loss_value

    @property
    def starts_by_sweep(self) -> bool:
        # A partial sum would throw a warm start away.
        has_batches = self.schedule.warmup is not None or not self.one_batch
        return has_batches and self.schedule.init != "full" and not self.context.warm

    def steps(self) -> Iterator[Step]:
        model = self.model
        try:
            while True:
                if not self.starts_by_sweep if model.empty else self.one_batch:
                    model.synchronise(self.curvature(), with_dual=False)
                    self.gain = self.advance()
                else:
                    self.sweep()
                self.epoch += 1
                thorough = (
                    self.gain <= CLOSE * self.stopping.target(self.level) if self.level < math.inf else None
                )
                check = self.stopping.check(model.w, thorough)
                self.level = check.objective
                yield Step(model.w, self.epoch, check)
        except NotDefinite:
            return
