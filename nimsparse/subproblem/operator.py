"""Conjugate gradients and FISTA for a Hessian known only by its products. Callers stop them by leaving the loop."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from nimsparse._utils.arrays import Floats

Product = Callable[[Floats], Floats]

# Backtracking cuts FISTA's step by at least the first factor, and each accepted step regains the second.
MIN_CUT, REGROWTH = 1.4, 1.05


def conjugate_gradients(
    product: Product, precondition: Product, residual: Floats, step: Floats
) -> Iterator[tuple[float, float]]:
    """Solve H step = residual from step = 0, updating both arrays in place.

    Yields the residual's preconditioned square, and the last iteration's addition to step' H step; first at the start.
    """
    direction, scratch, gain = precondition(residual), np.empty(len(residual)), 0.0
    error = float(residual @ direction)
    while True:
        yield error, gain
        image = product(direction)
        curvature = float(direction @ image)
        if not 0 < curvature < math.inf:
            return
        length = error / curvature
        step += np.multiply(length, direction, out=scratch)
        residual -= np.multiply(length, image, out=scratch)
        scaled = precondition(residual)
        gain, last_error, error = length * error, error, float(residual @ scaled)
        direction *= error / last_error
        direction += scaled


def fista(
    proximal_step: Callable[[Floats, Floats, float], tuple[Floats, Floats]],
    product: Product,
    w: Floats,
    gradient: Floats,
    length: float,
    longest: float,
) -> Iterator[tuple[Floats, Floats, float, Floats]]:
    """Accelerated proximal gradient with backtracking and the gradient restart of O'Donoghue and Candes (2015).

    `proximal_step(point, gradient, length)` gives the next point and the gradient mapping that led there.
    Yields each point with its gradient, the step length and that mapping.
    """
    ahead, ahead_gradient, streak = w, gradient, 0
    while length > 0:
        new, mapping = proximal_step(ahead, ahead_gradient, length)
        move = new - ahead
        image, allowed = product(move), float(move @ mapping)
        if not (curvature := float(move @ image)) <= allowed:
            if not (allowed > 0 and curvature < math.inf):
                return
            length /= max(curvature / allowed, MIN_CUT)
            continue
        streak = 0 if mapping @ (new - w) < 0 else streak + 1
        momentum, new_gradient = streak / (streak + 3), ahead_gradient + image
        ahead, ahead_gradient = (
            new + momentum * (new - w),
            new_gradient + momentum * (new_gradient - gradient),
        )
        w, gradient, length = new, new_gradient, min(length * REGROWTH, longest)
        yield w, gradient, length, mapping
