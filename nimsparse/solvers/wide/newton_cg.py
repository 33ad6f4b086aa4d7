"""Hessian-free Newton: the solver for any problem, on any source of rows, in O(d) memory."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.stopping import Check, StoppingTest
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.forcing import Forcing
from nimsparse.solvers.wide.hessian import ColumnMoments, Product, hessian_at
from nimsparse.solvers.wide.newton_model import NewtonModel
from nimsparse.solvers.wide.smoothing import MAX_STEPS_A_STAGE, SETTLED_GAIN, needs_smoothing, stages

# Vectors of one number a weight that are alive at once: the model's, CG's, the checks' and the threads' sums.
VECTORS = 24
# The same for each margin in memory: the loss at the point, at the full step and at a trial.
ROW_VECTORS = 14
# A pass to renew the preconditioner pays only after a model that took this many products.
RENEW_AFTER = 4
# With fewer rows than columns most eigenvalues equal l2, and scaling by the whole diagonal scatters them.
MIN_SHARE = 0.03
# Below this share of moving weights, the model works on shorter vectors.
FEW_MOVING = 0.5
# A model's first proximal step tries twice the last one's length, and at least this.
MIN_FIRST_LENGTH = 1e-3


@dataclass(frozen=True, kw_only=True)
class NewtonCG(Solver):
    """Line-searched Newton steps from products with the Hessian. An epoch is one step, of several passes."""

    name = "newton-cg"
    default_epochs = 500

    def refusal(self, shape: Shape) -> str | None:
        return None if shape.penalty.compiled else "it takes only l1 and l2, with bounds or a ball"

    def memory(self, shape: Shape) -> int:
        return 8 * (VECTORS * shape.size + ROW_VECTORS * shape.n_outputs * shape.n_rows * shape.in_memory)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return newton_steps(problem, context, first_check(problem, context))


def first_check(problem: Problem, context: Context) -> Check:
    """At the start; or at the cold start, if a warm one is worse than fitting nothing."""
    check = context.stopping.check(context.start, thorough=None if context.warm else False)
    if context.warm and not check.objective <= problem.targets.null_loss:
        cold = context.stopping.check(problem.cold_start(), thorough=False)
        return cold if cold.objective < check.objective else check
    return check


def diagonal_share(problem: Problem) -> float:
    return min(max(problem.rows.n_rows / problem.rows.n_columns / 2, MIN_SHARE), 1.0)


def _moving_columns(problem: Problem, check: Check) -> Integers | None:
    """The columns whose weights are not all content at zero; None if leaving out the others gains little."""
    w, gradient, penalty = check.w, check.measurement.gradient, problem.penalty
    if penalty.smooth:
        return None
    moving = (w != 0) | penalty.is_intercept | (gradient != penalty.balanced(w, gradient, np.arange(len(w))))
    columns = np.flatnonzero(moving.reshape(problem.n_outputs, -1).any(axis=0))
    return columns if 0 < len(columns) * problem.n_outputs < FEW_MOVING * len(w) else None


def _model(
    problem: Problem, check: Check, product: Product, scales: ColumnMoments, damping: float
) -> tuple[NewtonModel, Integers | slice]:
    """The Newton model at a checked point, and the weights that it covers."""
    w, gradient, share = check.w, check.measurement.gradient, diagonal_share(problem)
    columns = _moving_columns(problem, check)
    if columns is None:
        return NewtonModel(product, scales, problem.penalty, w, gradient, damping, share), slice(None)
    subset = (np.arange(0, len(w), len(w) // problem.n_outputs)[:, None] + columns).ravel()
    whole = np.zeros(len(w))

    def subset_product(vector: Floats) -> Floats:
        whole[subset] = vector
        return product(whole)[subset]

    scales, penalty = scales.restricted(columns, subset), problem.penalty.restricted(subset)
    return NewtonModel(subset_product, scales, penalty, w[subset], gradient[subset], damping, share), subset


class _Stepper:
    """Line-searched Newton steps from a checked point."""

    def __init__(self, problem: Problem, check: Check, counts: Counter[str]) -> None:
        self.problem, self.check, self.counts = problem, check, counts
        self.curvature, self.forcing = hessian_at(problem, check.w), Forcing(problem.penalty)
        self.forcing.restart(check.objective, check.estimate, check.target)
        self.products, self.length = RENEW_AFTER, 1.0

    def step(self, judge: Callable[[Floats, Measurement], Check]) -> float:
        """Move `check` on; returns the share of the step that the line search kept."""
        problem, check, forcing = self.problem, self.check, self.forcing
        if self.products >= RENEW_AFTER:
            self.scales = self.curvature.scales()
        model, subset = _model(problem, check, self.curvature.product, self.scales, forcing.damping)
        model.length = self.length
        if problem.penalty.smooth:
            w_newton = model.minimise_smooth(forcing.accuracy, problem.n_outputs)
        else:
            w_newton = check.w.copy()
            w_newton[subset] = model.minimise(forcing.accuracy)
        self.products, self.length = model.products, min(max(2 * model.length, MIN_FIRST_LENGTH), 1.0)
        self.counts["hessian products"] += model.products
        measurement, kept = self.curvature.advance(check, w_newton)
        self.check = check = judge(self.curvature.w, measurement)
        forcing.record(check.objective, check.estimate, check.target, kept)
        return kept


def _smoothing_path(problem: Problem, w: Floats, context: Context) -> Iterator[Floats]:
    """Iterates on ever less rounded losses, whose models see a kink before a step meets it."""
    loss_values: list[float] = []
    for stand_in in stages(problem, loss_values.pop):
        judge = partial(StoppingTest(stand_in, context.stopping.tol).assess, thorough=False)
        stepper = _Stepper(stand_in, judge(w, stand_in.measure(w)), context.counts)
        for _ in range(MAX_STEPS_A_STAGE):
            kept = stepper.step(judge)
            yield (w := stepper.check.w)
            if kept >= 1 and stepper.forcing.relative_gain < SETTLED_GAIN:
                break
        loss_values.append(stepper.check.measurement.loss_value)


def newton_steps(problem: Problem, context: Context, check: Check, epoch: float = 0.0) -> Iterator[Step]:
    """Go on from a checked point. Other solvers hand over to this when they slow down."""
    if check.objective == math.inf:
        return
    if check.converged:
        yield Step(check.w, epoch, check)
    stepper, smoothed = _Stepper(problem, check, context.counts), False

    def judge(w: Floats, measurement: Measurement) -> Check:
        stuck = stepper.forcing.at_rounding
        # Only a dual point that knows the sizes of its terms can tell a residual from rounding.
        duals = [problem.stepped_dual(w, np.zeros(len(w)), 1.0, True)] if stuck else []
        return context.stopping.assess(w, measurement, duals, thorough=stuck or None)

    while not stepper.forcing.exhausted:
        stepper.step(judge)
        epoch += 1
        yield Step(stepper.check.w, epoch, stepper.check)
        if not smoothed and needs_smoothing(problem, stepper.forcing.short_steps):
            smoothed = True
            for w in _smoothing_path(problem, stepper.check.w, context):
                epoch += 1
                yield Step(w, epoch)
            stepper = _Stepper(problem, context.stopping.check(w, thorough=False), context.counts)
