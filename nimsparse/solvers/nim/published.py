"""One run of NIM as published: sweeps over batches, with a solve after each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.nim.batches import Batch, cyclic_batches, random_batches
from nimsparse.solvers.nim.models import CurvatureRule, RowModels, SumModel
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.choice import inner_solver

# A partial sum pins the weights down once it has this many rows for each. Until then it meets more than its
# share of the penalty, which keeps it from fitting noise and saves a fifth on letter and on the diabetes table.
ROWS_PER_WEIGHT = 100
MIN_FIRST_BATCHES = 4
# A fit is close once its last gain is within this factor of the gap asked for: one Newton step from the end.
CLOSE = 200.0


@dataclass(frozen=True)
class Schedule:
    """The settings of one run, with every default worked out."""

    inner: str
    exact: bool
    gamma: float
    step: float
    batch_size: int
    warmup: tuple[int, int] | None = None
    """How the first epoch opens; see `cyclic_batches`."""
    order: str = "cyclic"
    init: str = "full"
    hessian_rtol: float = 0.0
    floor: float = 0.0


class PlainRun:
    """The published method. The stopping test looks on, and changes nothing."""

    inexact = 0.0
    """The factor by which a solve inside an epoch must cut its residual."""
    loosest_aim = math.inf

    def __init__(self, schedule: Schedule, problem: Problem, context: Context, model: SumModel) -> None:
        self.schedule, self.problem, self.context = schedule, problem, context
        self.model, self.stopping, self.penalty = model, context.stopping, problem.penalty
        self.inner = inner_solver(problem.penalty, schedule.inner)
        self.solve_cycles = Shape.of(problem).solve_cycles
        self.one_batch = schedule.batch_size >= problem.rows.n_rows
        self.epoch, self.mean_loss = 0, 0.0
        self.gain = math.inf
        """How far the model fell in the last solves: about the error of the points where rows were last seen."""
        self.objective = math.inf
        """As the last pass saw it."""

    def aim(self, objective: float) -> float:
        return min(self.stopping.target(objective), self.loosest_aim * objective or math.inf)

    @property
    def close(self) -> bool:
        return self.objective < math.inf and self.gain <= CLOSE * self.aim(self.objective)

    def curvature(self) -> CurvatureRule:
        return CurvatureRule(rtol=self.schedule.hessian_rtol)

    def tolerance(self, last: bool) -> float:
        """The paper's criterion (9), with the current point for the mean of the centres."""
        if self.schedule.exact:
            return 0.0
        model = self.model
        gradient = model.visited_gradient if isinstance(model, RowModels) else model.gradient
        distance = float(np.linalg.norm(model.w - self.penalty.prox(model.w - gradient, 1.0)))
        return min(1.0, distance**self.schedule.gamma) * distance

    def minimiser(self, last: bool = True, weight: float = 1.0) -> Floats:
        before, path_state = self.inner.iterations, self.model.path_state
        self.inner.extra_damping = path_state.extra_damping
        w = self.inner.minimise(
            self.model.quadratic(weight),
            0.0 if last or not self.schedule.exact else self.inexact,
            self.tolerance(last),
        )
        path_state.extra_damping = self.inner.extra_damping
        self.context.counts["solves"] += 1
        self.problem.counter.other_cycles += self.solve_cycles
        self.context.counts["inner iterations"] += self.inner.iterations - before
        if self.schedule.step < 1:
            w = self.penalty.project(self.model.w + self.schedule.step * (w - self.model.w))
        return w

    def advance(self, last: bool = True, weight: float = 1.0) -> float:
        """Step to the model's minimiser, and return how far the model fell."""
        start, w = self.model.w, self.minimiser(last, weight)
        return abs(self.penalty.decrease(start, w, self.model.move_to(w)))

    def batches(self) -> Iterator[Batch]:
        schedule, rows = self.schedule, self.problem.rows
        if own_batches := getattr(self.model, "batches", None):  # a cluster's model chooses its own
            return own_batches()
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
        prior_fraction = 1.0
        if model.empty and self.schedule.warmup:
            prior_fraction = ROWS_PER_WEIGHT * self.problem.rows.n_columns / n_rows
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
                weight = 1 / min(1.0, batch.rows_done / n_rows + prior_fraction)
                # Early steps still correct the last epoch, so only the second half measures the present error.
                gain += self.advance(batch.rows_done == n_rows, weight) * (batch.rows_done > n_rows / 2)
            done, gradient = batch.rows_done, model.gradient
        self.gain, self.objective, self.mean_loss = gain, loss_value + self.penalty.value(model.w), loss_value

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
                check = self.stopping.check(model.w, self.close if self.objective < math.inf else None)
                self.objective = check.objective
                yield Step(model.w, self.epoch, check)
        except NotDefinite:
            return
