"""Build the dual point that a Newton step foresees, whose gap is about the true error.

The loss's own slopes are a poor dual point under a weak or an l1 penalty, and an infeasible one if a weight is free.
"""

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.lower_bound import LowerBound
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement
from nimsparse.subproblem.base import MIN_DAMPING, NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver

# Clipping to the conjugate's domain and rounding leave a residual, which iterative refinement removes.
REFINEMENTS = 4
# Rows whose loss is below this share of the target may be left out of a dual point.
FADED = 1e-2


def _newton_step(penalty: Penalty, hessian: Floats, gradient: Floats, w: Floats) -> tuple[Floats, Floats]:
    """The model's minimiser and the step to it. The step keeps digits that adding it to `w` would lose."""
    if len(w) == 1 and penalty.is_intercept[0] and MIN_DAMPING < hessian[0, 0] < np.inf:
        step = -gradient / hessian[0]  # the general solvers would take a third of a small fit
        return w + step, step
    w_newton = inner_solver(penalty).minimise(Quadratic.lightly_damped(hessian, gradient, w))
    step, face = w_newton - w, np.flatnonzero(penalty.on_face(w_newton))
    if penalty.separable and len(face):
        residual, zeros = (gradient + hessian @ step + penalty.gradient(w_newton))[face], np.zeros(len(face))
        smooth = Penalty(zeros, penalty.l2[face], zeros - np.inf, zeros + np.inf, penalty.is_intercept[face])
        model = Quadratic.lightly_damped(hessian[np.ix_(face, face)], residual, zeros)
        step[face] += inner_solver(smooth).minimise(model)
    return w_newton, step


def offer_newton_dual(
    bound: LowerBound, w: Floats, measurement: Measurement, subset: Integers | None, target: float
) -> None:
    """From a step on the weights `subset`, or with None on all of them."""
    problem, loss = bound.problem, measurement.loss_value
    objective, intercepts = loss + problem.penalty.value(w), problem.penalty.intercepts
    w_newton, step, dual, faded = w.copy(), np.zeros(len(w)), problem.own_dual(measurement), 0.0
    moved, penalty = (
        (slice(None), problem.penalty) if subset is None else (subset, problem.penalty.restricted(subset))
    )
    beyond_intercepts = subset is None or len(subset) > len(intercepts)
    if subset is not None and not len(subset):
        gap, rounds = bound.offer(w, loss, dual, target), 0
    else:
        known = None if beyond_intercepts else measurement.intercept_hessian
        hessian, rounds = problem.hessian(w, subset) if known is None else known, 2 * REFINEMENTS
    for count in range(1, rounds + 1):
        try:
            w_newton[moved], move = _newton_step(penalty, hessian, dual.Xt_dual[moved], w_newton[moved])
        except NotDefinite:
            return
        step[moved] += move
        dual = problem.stepped_dual(w, step, 1.0, beyond_intercepts, faded)
        gap = bound.offer(w, loss, dual, target, w_newton)
        done = gap.value <= 2 * dual.loss_gap if subset is None else gap.value < np.inf
        if done or bound.gap_at(objective) <= target:
            break
        if count == REFINEMENTS:
            # A free weight that separates some rows runs off, and only exact zeros there balance it.
            if not (beyond_intercepts and gap.value == np.inf and dual.loss_gap <= target):
                break
            faded = FADED * target
    if gap.scale < 1 and gap.estimate <= target < bound.gap_at(objective):
        # Convexity overstates the price of scaling the point into l1's range, so measure it.
        bound.offer(
            w, loss, problem.stepped_dual(w, step, gap.scale, beyond_intercepts, faded), target, w_newton
        )
