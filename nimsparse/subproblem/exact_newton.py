"""Newton's method with no damping, for the last digits and for nearly collinear columns."""

import math
from collections.abc import Iterator
from dataclasses import replace

from nimsparse._utils.arrays import Floats
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.line_search import search_by_passes
from nimsparse.subproblem.whitening import Whitening, whiten

# Below this relative decrement the whole step is safe, and a line search would mostly see rounding.
FULL_STEP_BELOW = 1e-10
# A step of this relative decrement moves the weights by about 1e-14 of their standard errors.
NEGLIGIBLE = 1e-28
# Below this relative decrement the last digits keep their Hessian, while each step leaves less than that fraction.
KEPT_HESSIAN_BELOW, KEPT_HESSIAN_GAIN = 1e-8, 1e-4


def exact_newton_steps(
    problem: Problem, w: Floats, whitening: Whitening | None = None, measurement: Measurement | None = None
) -> Iterator[tuple[Floats, Measurement]]:
    """Each new point with its loss, under a smooth penalty, until only rounding is left.

    `whitening` is the Hessian at `w`, if that is a converged point and the caller has it; `measurement` likewise.
    """
    penalty, last_decrement = problem.penalty, math.inf
    polishing = whitening is not None
    while True:
        try:
            whitening = whitening or whiten(replace(problem, extended=False), w)
        except NotDefinite:
            return
        if measurement is None or whitening.ill_conditioned > problem.extended:
            problem = replace(problem, extended=whitening.ill_conditioned)
            measurement = problem.measure(w)
        objective = measurement.loss_value + penalty.value(w)
        step, decrement = whitening.newton_step(measurement.gradient + penalty.gradient(w))
        whole = problem.loss.quadratic or decrement <= FULL_STEP_BELOW * objective
        if not decrement > NEGLIGIBLE * objective or (whole and not decrement < last_decrement / 4):
            return
        still_serves = (
            polishing and not whitening.ill_conditioned and decrement < KEPT_HESSIAN_GAIN * last_decrement
        )
        if whole:
            w, last_decrement = w + step, decrement
            measurement = problem.measure(w)
        else:
            w, measurement, _ = search_by_passes(problem, w, measurement, w + step)
            if not measurement.loss_value + penalty.value(w) < objective:
                return
        yield w, measurement
        settled = whole and decrement <= math.sqrt(NEGLIGIBLE) * objective
        if not (
            problem.loss.quadratic
            or settled
            or (still_serves and decrement <= KEPT_HESSIAN_BELOW * objective)
        ):
            whitening = None
