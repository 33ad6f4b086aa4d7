"""Hessian-free Newton: the solver for any problem, on any source of rows, in O(d) memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from nimsparse.convergence.stopping import Check, StoppingTest
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.block_sizes import block_bytes, block_size
from nimsparse.solvers.wide.forcing import Forcing
from nimsparse.solvers.wide.hessian import CachedHessian, Hessian, hessian_at
from nimsparse.solvers.wide.newton_model import NewtonModel
from nimsparse.solvers.wide.preconditioner import DenseBlocks

# Vectors of one number a weight that are alive at once: the model's, CG's, the checks' and the threads' sums.
VECTORS = 24
# The same for each margin in memory: the loss at the point, at the full step and at a trial.
ROW_VECTORS = 14
# With fewer rows than columns most eigenvalues equal l2, and scaling by the whole diagonal scatters them.
MIN_SHARE = 0.03
# Problems that are done within about this many products are not worth a copy of their fullest columns.
FIRST_PRODUCTS = 8
# This many without new blocks, or for one model, show that the blocks are too small.
HARD_PRODUCTS = 50
# A model's first proximal step tries twice the last one's length, and at least this.
MIN_FIRST_LENGTH = 1e-3
# Ordinary fits cut a few steps short too. On nearly separable text, strides of 10 and 30 took more passes than 4.
MAX_SHORT_STEPS, STRIDE, STAGE_TOL, MAX_STAGE_STEPS = 6, 4.0, 1e-2, 10


@dataclass(frozen=True, kw_only=True)
class NewtonCG(Solver):
    """Truncated Newton: line-searched steps from conjugate gradients on products with the Hessian.

    An epoch is one step, of several passes. It takes any loss, penalty and source of rows, and has no settings.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], solver=nimsparse.solvers.NewtonCG()).report.converged
    True
    """

    name = "newton-cg"
    default_epochs = 500

    def refusal(self, shape: Shape) -> str | None:
        return None if shape.penalty.compiled else "it takes only l1 and l2, with bounds or a ball"

    def memory(self, shape: Shape) -> int:
        vectors = VECTORS * shape.size + ROW_VECTORS * shape.n_outputs * shape.n_rows * shape.in_memory
        return 8 * vectors + block_bytes(shape, block_size(shape, hard=True))

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return newton_steps(
            problem, context, context.stopping.check(context.start, None if context.warm else False)
        )


def diagonal_share(problem: Problem) -> float:
    return min(max(problem.rows.n_rows / problem.rows.n_columns / 2, MIN_SHARE), 1.0)


def newton_steps(problem: Problem, context: Context, check: Check, epoch: float = 0.0) -> Iterator[Step]:
    """Go on from a checked point. Other solvers hand over to this when they slow down."""
    if check.objective == math.inf:
        return
    if check.converged:
        yield Step(check.w, epoch, check)
    for step, forcing in _checked_steps(problem, context, check, epoch):
        yield step
        if forcing.short_steps == MAX_SHORT_STEPS and 0 < problem.penalty.weakest < 1 / problem.rows.n_rows:
            break
    else:
        return
    # Continuation: from a strong penalty down, each stage meets only a few of the loss's kinks.
    context.counts["continuations"] += 1
    step = replace(step, w=problem.cold_start())
    n_stages = int(-math.log(problem.penalty.weakest * problem.rows.n_rows, STRIDE))
    for factor in STRIDE ** np.arange(n_stages, 0, -1):
        stage = replace(problem, penalty=problem.penalty.scaled(factor))
        loose = replace(context, stopping=StoppingTest(stage, STAGE_TOL))
        steps = _checked_steps(stage, loose, loose.stopping.check(step.w, thorough=False), step.epoch)
        for step, _ in islice(steps, MAX_STAGE_STEPS):
            yield Step(step.w, step.epoch)
            if step.check and step.check.converged:
                break
    check = context.stopping.check(step.w, thorough=False)
    yield from (step for step, _ in _checked_steps(problem, context, check, step.epoch))


class BlockSchedule:
    """The blocks are made, and later renewed, once the products since have cost as much."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context, self.spent = problem, context, 0
        self.size, self.usable = block_size(Shape.of(problem), hard=False), False
        self.blocks: DenseBlocks | None = None

    @property
    def stands(self) -> bool:
        """Whether the next model will use the blocks as they are."""
        return self.blocks is not None and self.usable and self.spent < min(self.blocks.price, HARD_PRODUCTS)

    def blocks_for(self, hessian: Hessian, model: NewtonModel) -> DenseBlocks | None:
        if (
            self.spent >= HARD_PRODUCTS
            and (size := block_size(Shape.of(self.problem), hard=True)) > self.size
        ):
            self.size, self.blocks, self.usable = size, None, False
        if not (self.size and isinstance(hessian, CachedHessian)):
            return None
        if self.blocks is None and self.spent >= FIRST_PRODUCTS:
            self.blocks = DenseBlocks(self.problem, self.size, hessian.fullness(), self.spent)
        if self.blocks is not None and self.spent >= self.blocks.price:
            shift = self.problem.penalty.l2 + model.damping * model.scales.diagonal
            self.usable, self.spent = self.blocks.renew(hessian.point, model.scales.diagonal, shift), 0
            self.context.counts["block factorisations"] += 1
        return self.blocks if self.usable else None


def _checked_steps(
    problem: Problem, context: Context, check: Check, epoch: float
) -> Iterator[tuple[Step, Forcing]]:
    penalty, hessian, forcing, length = (
        problem.penalty,
        hessian_at(problem, check.w),
        Forcing(problem.penalty),
        1.0,
    )
    forcing.restart(check.objective, check.estimate, check.target)
    schedule = BlockSchedule(problem, context)
    while not forcing.stall.exhausted:
        point = check.w, check.measurement.gradient
        # Beside standing blocks, a fresh diagonal saves fewer passes than it takes.
        if not schedule.stands:
            scales = hessian.scales()
        model = NewtonModel(
            hessian.product,
            scales,
            penalty,
            *point,
            forcing.damping,
            diagonal_share(problem),
            problem.n_outputs,
        )
        model.length = length
        if penalty.smooth:
            w_newton = model.minimise_smooth(forcing.accuracy, schedule.blocks_for(hessian, model))
            schedule.spent += model.products
        else:
            w_newton = model.minimise(forcing.accuracy)
        length = min(max(2 * model.length, MIN_FIRST_LENGTH), 1.0)
        context.counts["hessian products"] += model.products
        measurement, kept = hessian.advance(check, w_newton)
        check = context.stopping.assess_at_rounding(hessian.w, measurement, forcing.stall.idle > 0)
        forcing.record(check.objective, check.estimate, check.target, kept)
        epoch += 1
        yield Step(check.w, epoch, check), forcing
