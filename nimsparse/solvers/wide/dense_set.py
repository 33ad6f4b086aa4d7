"""A working set on rows that are streamed or far away: one pass sums its Hessian, and one tries the step."""

import math
from collections.abc import Iterator

import numpy as np

from nimsparse.convergence.lower_bound import PROOF_MATRICES
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.column_store import _screening
from nimsparse.solvers.wide.forcing import Forcing
from nimsparse.solvers.wide.newton_cg import NewtonCG
from nimsparse.solvers.wide.restraint import Reach
from nimsparse.subproblem.active_set import ActiveSet
from nimsparse.subproblem.base import DAMPING, MIN_DAMPING, NotDefinite, Quadratic
from nimsparse.subproblem.line_search import search_by_passes

# On a cluster each partition sends the set's Hessian, which is then 72 MB.
MAX_WEIGHTS = 3000
# The threads' sums and their packed parts, beside the matrices of a proof.
MATRICES = PROOF_MATRICES + 2
# The vectors that are alive beside those. Newton-CG needs more, but starts only once the set is gone.
VECTORS = 14
# A step that gains less than this fraction of the objective leaves the Hessian good for the next.
KEEPS_HESSIAN = 1e-6


def _surplus(shape: Shape) -> float:
    """The order of the largest matrix that is summed, over the set's size. A softmax may sum a class too many."""
    return shape.n_outputs / max(shape.n_outputs - 1, 1)


def largest_set_bytes(shape: Shape) -> int:
    """The budget beyond which a set grows no further."""
    return 8 * (VECTORS * shape.size + MATRICES * min(int(MAX_WEIGHTS * _surplus(shape)), shape.size) ** 2)


def most_weights(shape: Shape) -> int:
    room = math.inf if shape.memory_budget is None else shape.memory_budget - 8 * VECTORS * shape.size
    order = math.sqrt(max(room, 0) / (8 * MATRICES))
    return int(min(MAX_WEIGHTS, shape.size if order >= shape.size else order / _surplus(shape)))


def dense_set_steps(problem: Problem, context: Context) -> Iterator[Step]:
    """Ends once more weights are off zero than a Hessian has room for."""
    stopping, forcing, room = context.stopping, Forcing(problem.penalty), most_weights(Shape.of(problem))
    screen = _screening.Screen(problem.size, problem.rows.n_rows * problem.n_outputs, False)
    screen.start(problem.penalty, False)
    check, epoch = stopping.check(context.start, thorough=False), 0
    subset, hessian = np.zeros(0, np.int64), np.zeros((0, 0))
    reach = Reach(problem, check.w) if problem.n_outputs > 1 else None
    while math.isfinite(check.objective) and not forcing.stall.exhausted:
        yield Step(check.w, epoch, check)
        w, measurement = check.w, check.measurement
        screen.update(w, measurement.gradient)
        if screen.n_held >= room and screen.n_wanted > room:
            break
        stale = forcing.relative_gain > KEEPS_HESSIAN and not problem.loss.quadratic
        if stale or not epoch or not screen.wanted_within(subset):
            subset = screen.chosen(room)
            del hessian  # or it would be alive beside the new one's parts
            hessian = problem.hessian(w, subset)
        relative = DAMPING if problem.loss.quadratic else max(forcing.damping, DAMPING)
        damping, w_newton = relative * hessian.diagonal() + MIN_DAMPING, w.copy()
        penalty, gradient = problem.penalty.restricted(subset), measurement.gradient[subset]
        if reach:
            damping += reach.curvature(subset, penalty, w[subset], gradient, hessian.diagonal())
        try:
            w_newton[subset] = ActiveSet(penalty).minimise(Quadratic(hessian, gradient, w[subset], damping))
        except NotDefinite:
            break
        forcing.restart(check.objective, check.estimate, check.target)
        w, measurement, length = search_by_passes(problem, w, measurement, w_newton)
        check, epoch = stopping.assess_at_rounding(w, measurement, forcing.stall.idle > 0), epoch + 1
        forcing.record(check.objective, check.estimate, check.target, length)
        if reach:
            reach.record(length)
    context.hand_over(NewtonCG.name)
