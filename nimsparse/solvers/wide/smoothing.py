"""A way past kinks that keep cutting Newton steps short: round them off, and sharpen them again by stages."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from nimsparse.objective.problem import Problem

# Ordinary fits cut a few steps short too.
SMOOTH_AFTER = 6
FIRST_WIDTH, WIDTH_CUT, MIN_WIDTH = 0.1, 3.0, 1e-12
# A stage ends once a step gains less than this share of the objective.
SETTLED_GAIN, MAX_STEPS_A_STAGE = 1e-3, 30
# The stages end when the width is this small beside the rows' typical shortfall.
LAST_WIDTH = 1e-2


def needs_smoothing(problem: Problem, short_steps: int) -> bool:
    return short_steps >= SMOOTH_AFTER and problem.loss.smoothed(FIRST_WIDTH) is not None


def stages(problem: Problem, loss_value: Callable[[], float]) -> Iterator[Problem]:
    """The problem with ever less rounded losses. `loss_value` gives the mean loss that the last stage reached."""
    width = FIRST_WIDTH
    while width > MIN_WIDTH:
        yield replace(problem, loss=problem.loss.smoothed(width) or problem.loss)
        if width < LAST_WIDTH * math.sqrt(loss_value()):
            return
        width /= WIDTH_CUT
