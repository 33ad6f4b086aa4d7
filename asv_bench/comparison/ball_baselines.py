"""First-order methods inside a 2-norm ball, without an intercept. They run in the shared epoch loop."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from nimsparse._utils.arrays import Floats
from nimsparse.objective.penalties.ball import Ball
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape

# With this many rows a step, NumPy's overhead for each row is about what a compiled loop would spend.
BATCH_ROWS = 256
# Backtracking: the factors on the Lipschitz estimate after a rejected and an accepted step.
LIPSCHITZ_INCREASE, LIPSCHITZ_DECREASE = 2.0, 0.9


@dataclass(frozen=True, kw_only=True)
class Baseline(Solver):
    default_epochs = 10**6

    def refusal(self, shape: Shape) -> str | None:
        ball = shape.penalty
        plain = isinstance(ball, Ball) and ball.norm == 2 and not (ball.has_l1 or ball.l2.any())
        if plain and shape.loss.name == "logistic" and shape.size == shape.n_columns:
            return None
        return "it takes only the two-class logistic loss in a plain 2-norm ball, without an intercept"

    def memory(self, shape: Shape) -> int:
        return 0


@dataclass(frozen=True, kw_only=True)
class FrankWolfe(Baseline):
    name = "frank-wolfe"

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        w, ball = context.start, problem.penalty
        for k in itertools.count():
            gradient = problem.measure(w).gradient
            vertex = -ball.radius * gradient / np.linalg.norm(gradient)
            w = ball.project(w + 2 / (k + 2) * (vertex - w))
            yield Step(w, k + 1)


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Baseline):
    """With backtracking. An epoch is a pass."""

    name = "gradient"

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        w, here, lipschitz = context.start, problem.measure(context.start), 1.0
        for passes in itertools.count(2):
            trial = problem.penalty.project(w - here.gradient / lipschitz)
            move, there = trial - w, problem.measure(trial)
            if there.loss_value > here.loss_value + move @ (here.gradient + lipschitz * move / 2):
                lipschitz *= LIPSCHITZ_INCREASE
            else:
                w, here, lipschitz = trial, there, lipschitz * LIPSCHITZ_DECREASE
            yield Step(w, passes)


@dataclass(frozen=True, kw_only=True)
class FastGradient(Baseline):
    """Nesterov's method of similar triangles, projected, with backtracking. An epoch is a pass."""

    name = "fast gradient"

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        w = v = context.start
        step_sum, lipschitz, passes = 0.0, 1.0, 0
        while True:
            step = (1 + np.sqrt(1 + 4 * lipschitz * step_sum)) / (2 * lipschitz)
            gamma = step / (step_sum + step)
            y = w + gamma * (v - w)
            at_y = problem.measure(y)
            next_v = problem.penalty.project(v - step * at_y.gradient)
            trial = problem.penalty.project(w + gamma * (next_v - w))
            move, passes = trial - y, passes + 2
            if problem.measure(trial).loss_value > at_y.loss_value + move @ (
                at_y.gradient + lipschitz * move / 2
            ):
                lipschitz *= LIPSCHITZ_INCREASE
            else:
                w, v, step_sum, lipschitz = trial, next_v, step_sum + step, lipschitz * LIPSCHITZ_DECREASE
            yield Step(w, passes)


@dataclass(frozen=True, kw_only=True)
class ProjectedSGD(Baseline):
    """A constant step, as in the paper, on runs of neighbouring rows drawn at random."""

    step: float

    name = "sgd"
    reduces_variance = False

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        block, w, radius = problem.rows.sample(), context.start, problem.penalty.radius
        full = sparse.issparse(block.X) and block.n_entries == block.n_rows * block.n_columns
        X = block.X.data.reshape(block.X.shape) if full else block.X
        starts = np.arange(0, block.n_rows, BATCH_ROWS)

        def slopes(rows: Floats, y: Floats, w: Floats) -> Floats:
            return -y * special.expit(-y * (rows @ w)) / len(y)

        for epoch in itertools.count(1):
            anchor, mean = w, problem.measure(w).gradient if self.reduces_variance else 0.0
            for start in context.rng.choice(starts, len(starts)):
                rows, y = X[start : start + BATCH_ROWS], block.y[start : start + BATCH_ROWS]
                factors = slopes(rows, y, w) - (slopes(rows, y, anchor) if self.reduces_variance else 0.0)
                w = w - self.step * (factors @ rows + mean)
                w *= radius / max(np.sqrt(w @ w), radius)
            yield Step(problem.penalty.project(w), epoch * (1 + self.reduces_variance))


@dataclass(frozen=True, kw_only=True)
class ProjectedSVRG(ProjectedSGD):
    name = "svrg"
    reduces_variance = True
