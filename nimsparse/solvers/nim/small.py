"""NIM on rows so few that they make one batch: compiled Newton steps, with a check only at the end."""

from collections.abc import Iterator

import numpy as np

from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.data._rows import Gram
from nimsparse.data.columns import dense_if_full
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.nim.guarded import DEFAULT_LAG, FADE_FROM
from nimsparse.solvers.nim.models import _nim, hessian_threads, measured
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import DAMPING, MIN_DAMPING

# A visit to all rows that costs less than this, about five solves in Python, leaves batches nothing to save.
SMALL_CYCLES = 2e6
# A check costs several steps, so it waits until the gains foretell the gap asked for. Each is at least this
# fraction of the last, because the curvatures lag.
FASTEST_FALL = 3e-3
# Beyond these the problem is hard, and needs the line search of the guarded run.
MAX_STEPS, MAX_CHECKS = 40, 4


def is_small(shape: Shape) -> bool:
    return shape.in_memory and shape.gradient_cycles + shape.hessian_cycles() < SMALL_CYCLES


def _new_steps(problem: Problem, context: Context) -> _nim.NewtonSteps:
    rows, size, loss = problem.rows, problem.size, problem.loss
    gram = Gram(rows.n_columns, size, hessian_threads(size, rows.n_entries // 2))
    rule = loss.curvature_floor, FADE_FROM, DEFAULT_LAG, DAMPING, MIN_DAMPING
    inner = _active_set.ActiveSet(size)
    block = dense_if_full(rows.sample())
    return _nim.NewtonSteps(block, loss.kernel, context.start, problem.total_weight, gram, inner, *rule)


def small_steps(problem: Problem, context: Context) -> Iterator[Step]:
    """Ends early if the steps go badly. Along a path, the rows keep their curvatures."""
    penalty, stopping, checks = problem.penalty, context.stopping, 0
    steps = context.carried.get(small_steps)
    if steps is None or not (context.on_path and np.array_equal(steps.point, context.start)):
        steps = context.carried[small_steps] = _new_steps(problem, context)
    penalty = penalty.restricted(np.arange(problem.size))
    steps.penalise(penalty.l1, penalty.l2, penalty.lower, penalty.upper)
    close, gain = False, 0.0
    for epoch in range(MAX_STEPS):
        sums = steps.measure(close)
        problem.count_passes()
        if close or (context.warm and not (epoch or context.on_path)):
            measurement, dual = measured(problem, sums, close)
            yield Step(
                steps.point, epoch, stopping.assess(steps.point, measurement, [dual] if dual else [], False)
            )
            checks += close
        elif epoch:
            yield Step(steps.point, epoch)
        steps.solve()
        context.counts["solves"] += 1
        if steps.failed or checks == MAX_CHECKS:
            break
        fall = min(max(steps.gain / gain, FASTEST_FALL), 1.0) if gain else FASTEST_FALL**0.5
        aim, gain = stopping.target(steps.objective) * FASTEST_FALL**checks, steps.gain
        close = gain * fall <= aim or gain <= OBJECTIVE_ROUNDING * steps.objective
    del context.carried[small_steps]
