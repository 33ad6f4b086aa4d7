"""A strong Wolfe line search, on passes over the rows or on margins that are already in memory."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.objective.margins import MarginLoss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement, Problem

T = TypeVar("T")

ARMIJO = 1e-4
# A near-exact search matters for the squared hinge, whose model learns of a row only once a step crosses its kink.
WOLFE = 0.05
# The whole step is kept under a looser test, as it costs no further trial and leaves zeros exact.
WHOLE_STEP_WOLFE = 0.25
LONGEST_STEP = 8.0
MAX_TRIALS = 60
# A gain below this share of the objective is too close to rounding for slopes along the step to be trusted.
MEASURABLE = 1e-13


def _search(
    trial: Callable[[float], tuple[float, float, T]],
    penalty: Penalty,
    w: Floats,
    w_newton: Floats,
    loss_value: float,
    gradient: Floats,
) -> tuple[float, T | None]:
    """A step length, 0 if none helps, and what `trial` kept there. `trial` gives the loss and its slope."""
    step, objective = w_newton - w, loss_value + penalty.value(w)
    # The l1 term is replaced by its chord, which lies above it.
    quadratic = float(step @ (penalty.l2 * step)) / 2
    linear = -penalty.decrease(w, w_newton, np.zeros(len(w))) - quadratic
    promised = -(float(gradient @ step) + linear)
    if not math.isfinite(promised):
        return 0.0, None
    best: tuple[float, T | None] = 0.0, None
    short, long, length, last_move = 0.0, LONGEST_STEP, 1.0, math.inf
    last_length, last_slope = 0.0, -promised
    for count in range(MAX_TRIALS):
        loss, slope, kept = trial(length)
        rise, slope = (
            loss - loss_value + length * (linear + length * quadratic),
            slope + linear + 2 * length * quadratic,
        )
        if promised <= MEASURABLE * objective:
            return (1.0, kept) if rise <= MEASURABLE * objective else best
        lower = rise <= OBJECTIVE_ROUNDING * objective - ARMIJO * length * promised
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


def _point(penalty: Penalty, w: Floats, w_newton: Floats, length: float) -> Floats:
    return w_newton if length == 1 else penalty.project(w + length * (w_newton - w))


def search_by_passes(
    problem: Problem, w: Floats, start: Measurement, w_newton: Floats
) -> tuple[Floats, Measurement, float]:
    """A better point towards `w_newton`, the loss there, and the step's length, which is 0 if there is none."""

    def trial(length: float) -> tuple[float, float, tuple[Floats, Measurement]]:
        point = _point(problem.penalty, w, w_newton, length)
        there = problem.measure(point)
        return there.loss_value, float(there.gradient @ (w_newton - w)), (point, there)

    length, found = _search(trial, problem.penalty, w, w_newton, start.loss_value, start.gradient)
    return *(found or (w, start)), length


def search_by_margins(
    point_loss: MarginLoss,
    penalty: Penalty,
    w: Floats,
    gradient: Floats,
    w_newton: Floats,
    products: Callable[[Floats], Floats],
) -> tuple[Floats, MarginLoss, float]:
    """The same where a trial costs O(n) and not a pass. `products` maps weights to their margins."""
    rows, whole = point_loss.rows, products(w_newton)
    moves = whole - point_loss.products

    def trial(length: float) -> tuple[float, float, MarginLoss | None]:
        there = rows.given(whole if length == 1 else point_loss.products + length * moves)
        slope = there.slope_along(moves)
        return there.loss_value, slope, there if length == 1 else None

    length, there = _search(trial, penalty, w, w_newton, point_loss.loss_value, gradient)
    if not length:
        return w, point_loss, 0.0
    w = _point(penalty, w, w_newton, length)
    # Margins that are summed afresh do not drift from the weights.
    return w, there or rows.given(products(w)), length
