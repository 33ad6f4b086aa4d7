"""The Newton decrement g'H^-1 g from products with the Hessian, for problems too wide to form it."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.subproblem.base import DAMPING
from nimsparse.subproblem.operator import conjugate_gradients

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
    step, decrement = np.zeros(len(gradient)), 0.0
    iterations = conjugate_gradients(
        lambda vector: product(vector) + DAMPING * diagonal * vector, inverse.__mul__, -gradient, step
    )
    for square, gain in islice(iterations, MAX_PRODUCTS + 1):
        decrement += gain
        # No scaled eigenvalue is below the damping, so at most square / DAMPING is still to be found.
        if not decrement <= target or decrement + square / DAMPING <= (
            target if target < np.inf else 2 * decrement
        ):
            break
    return decrement, step
