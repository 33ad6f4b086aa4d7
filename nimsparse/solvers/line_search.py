"""A strong Wolfe line search, on passes over the rows or on margins that are already in memory."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nimsparse.arrays import Floats
from nimsparse.objective.penalty import Penalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.objective.row_loss import RowLoss
from nimsparse.solvers.inner.base import decrease_along
from nimsparse.solvers.lower_bound import OBJECTIVE_ROUNDING

T = TypeVar("T")

ARMIJO = 1e-4
# A near-exact search matters for the squared hinge, whose model learns of a row only once a step crosses its kink.
WOLFE = 0.05
# The whole step is kept under a looser test, as it costs no further trial and leaves zeros exact.
WHOLE_STEP_WOLFE = 0.25
LONGEST_STEP = 8.0
MOST_TRIALS = 60
# A gain below this share of the objective is too close to rounding for slopes along the step to be trusted.
MEASURABLE = 1e-13


def _search(
    trial: Callable[[float], tuple[float, float, T]],
    penalty: Penalty,
    w: Floats,
    aimed_at: Floats,
    excess: float,
    gradient: Floats,
) -> tuple[float, T | None]:
    """A step length, 0 if none helps, and what `trial` kept there. `trial` gives the loss and its slope."""
    step, scale = aimed_at - w, excess + penalty.value(w)
    # The l1 term is replaced by its chord, which lies above it.
    quadratic = float(step @ (penalty.l2 * step)) / 2
    linear = -decrease_along(penalty, w, aimed_at, np.zeros(len(w))) - quadratic
    promised = -(float(gradient @ step) + linear)
    if not math.isfinite(promised):
        return 0.0, None
    best: tuple[float, T | None] = 0.0, None
    short, long, length, last_move = 0.0, LONGEST_STEP, 1.0, math.inf
    last_length, last_slope = 0.0, -promised
    for count in range(MOST_TRIALS):
        loss, slope, kept = trial(length)
        rise, slope = (
            loss - excess + length * (linear + length * quadratic),
            slope + linear + 2 * length * quadratic,
        )
        if promised <= MEASURABLE * scale:
            return (1.0, kept) if rise <= MEASURABLE * scale else best
        lower = rise <= OBJECTIVE_ROUNDING * scale - ARMIJO * length * promised
        flat = abs(slope) <= (WOLFE if count else WHOLE_STEP_WOLFE) * promised
        if lower and (flat or (slope < 0 and not count and not penalty.smooth)):
            return length, kept
        if lower and slope < 0:
            short, best = length, (length, kept)
        else:
            long = length
        if long - short < WOLFE**4 * short:
            return (length, kept) if lower else best
        secant = (
            length - slope * (length - last_length) / (slope - last_slope)
            if slope != last_slope
            else math.nan
        )
        # The secant method crawls down an exponential, so it must halve its move or give way to bisection.
        if not (max(short, length / 100) < secant < long and abs(secant - length) <= last_move / 2):
            secant = math.sqrt(short * long) if short else long / 10
        last_length, last_slope, length, last_move = length, slope, secant, abs(secant - length)
    return best


def _point(penalty: Penalty, w: Floats, aimed_at: Floats, length: float) -> Floats:
    return aimed_at if length == 1 else penalty.project(w + length * (aimed_at - w))


def search_by_passes(
    problem: Problem, w: Floats, start: Measurement, aimed_at: Floats
) -> tuple[Floats, Measurement, float]:
    """A better point towards `aimed_at`, the loss there, and the step's length, which is 0 if there is none."""

    def trial(length: float) -> tuple[float, float, tuple[Floats, Measurement]]:
        point = _point(problem.penalty, w, aimed_at, length)
        there = problem.measure(point)
        return there.excess, float(there.gradient @ (aimed_at - w)), (point, there)

    length, found = _search(trial, problem.penalty, w, aimed_at, start.excess, start.gradient)
    return *(found or (w, start)), length


def search_by_margins(
    here: RowLoss,
    penalty: Penalty,
    w: Floats,
    gradient: Floats,
    aimed_at: Floats,
    products: Callable[[Floats], Floats],
) -> tuple[Floats, RowLoss, float]:
    """The same where a trial costs O(n) and not a pass. `products` maps weights to their margins."""
    whole = products(aimed_at)
    moves = whole - here.products

    def trial(length: float) -> tuple[float, float, RowLoss]:
        there = RowLoss(here.rows, whole if length == 1 else here.products + length * moves)
        return there.excess, float(np.vdot(there.slopes, moves)), there

    length, there = _search(trial, penalty, w, aimed_at, here.excess, gradient)
    if there is None:
        return w, here, 0.0
    w = _point(penalty, w, aimed_at, length)
    # Margins that are summed afresh do not drift from the weights.
    return w, there if length == 1 else RowLoss(here.rows, products(w)), length
