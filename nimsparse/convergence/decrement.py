"""The Newton decrement g'H^-1 g from products with the Hessian, for problems too wide to form it."""

from collections.abc import Callable

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.subproblem.base import DAMPING

# Keeps the test from costing much more than the fit did.
MAX_PRODUCTS = 100


def scaled_square(gradient: Floats, diagonal: Floats) -> float:
    """The decrement if the Hessian were its diagonal."""
    moving = gradient != 0
    return float(np.sum(gradient[moving] ** 2 / diagonal[moving]))


def decrement_from_below(
    product: Callable[[Floats], Floats], diagonal: Floats, gradient: Floats, target: float
) -> tuple[float, Floats]:
    """A lower bound that conjugate gradients raise until it passes `target` or cannot, and their step.

    Weights whose `diagonal` is 0 are held still.
    """
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > np.finfo(float).tiny)
    step, residual = np.zeros(len(gradient)), -gradient
    direction = inverse * residual
    decrement, square = 0.0, float(residual @ direction)
    for _ in range(MAX_PRODUCTS):
        # No scaled eigenvalue is below the damping, so at most square / DAMPING is still to be found.
        if not decrement <= target or decrement + square / DAMPING <= (
            target if target < np.inf else 2 * decrement
        ):
            break
        curved = product(direction) + DAMPING * diagonal * direction
        curvature = float(direction @ curved)
        if not curvature > 0:
            break
        length = square / curvature
        decrement += length * square
        step += length * direction
        residual -= length * curved
        scaled = inverse * residual
        before, square = square, float(residual @ scaled)
        direction = scaled + square / before * direction
    return decrement, step
