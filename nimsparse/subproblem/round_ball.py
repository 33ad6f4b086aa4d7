"""The inner problem inside a 2-norm ball, exactly: one tridiagonalisation, then Newton's method on a scalar.

The minimiser is centre + s with (A + m I) s = -(g + m centre), for the least multiplier m >= 0 that puts it
in the ball. Solving for the step, and not for the point, keeps the error small beside the step.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.subproblem import _cholesky, _round_ball
from nimsparse.subproblem.base import NotDefinite

Solve = Callable[[Floats], Floats]

# Newton's method takes about five steps from a warm multiplier and fifteen from a cold one.
MAX_STEPS = 100
# A last step this short, beside the radius and the multiplier, leaves an error of its square.
LAST_STEP = 1e-9
# The residual that an answer may leave, beside the sizes of the terms that cancel in it.
BACKWARD_ERROR = 1e-9
LAPACK_BLOCK = 32
# Up to this size a few compiled Cholesky factors cost less than the calls that one tridiagonal form needs.
FEW_WEIGHTS = 100


class Tridiagonal:
    """A = Q T Q'. Any shift of T is then factorised in O(size)."""

    def __init__(self, matrix: Floats) -> None:
        # Largest first: in that order the reduction keeps most digits of a graded matrix.
        self.order = np.argsort(-matrix.diagonal())
        graded = matrix[np.ix_(self.order, self.order)].T
        packed, self.diagonal, self.off_diagonal, self.factors, _ = lapack.dsytrd(
            graded, lower=1, lwork=LAPACK_BLOCK * len(matrix), overwrite_a=1
        )
        self.reflectors = np.asfortranarray(packed[1:, :-1])
        # The reduction's own rounding, which must not make a singular matrix indefinite.
        self.diagonal += 4 * EPSILON * matrix.trace()

    def _reflect(self, vector: Floats, transpose: str) -> Floats:
        vector[1:] = lapack.dormqr("L", transpose, self.reflectors, self.factors, vector[1:, None], 1)[0][
            :, 0
        ]
        return vector

    def rotate(self, vector: Floats) -> Floats:
        return self._reflect(vector[self.order], "T")

    def rotate_back(self, vector: Floats) -> Floats:
        result = np.empty(len(vector))
        result[self.order] = self._reflect(vector, "N")
        return result

    def shifted(self, multiplier: float) -> Solve:
        diagonal, off_diagonal, failed = lapack.dpttrf(self.diagonal + multiplier, self.off_diagonal)
        if failed:
            raise NotDefinite
        return lambda vector: lapack.dpttrs(diagonal, off_diagonal, vector)[0]


def cholesky_solve(matrix: Floats, diagonal: Floats) -> Solve:
    """Multiplication by the inverse of matrix + diag(diagonal)."""
    factor = np.empty_like(matrix)
    if not _cholesky.factorise(matrix, diagonal, factor):
        raise NotDefinite

    def solve(vector: Floats) -> Floats:
        result = vector.copy()
        _cholesky.solve(factor, result)
        return result

    return solve


def _search(
    form: Tridiagonal, gradient: Floats, centre: Floats, radius: float, multiplier: float
) -> tuple[Floats, float]:
    """The step and its multiplier. 1 / |w| is concave in the multiplier, so Newton needs no bracket."""
    for _ in range(MAX_STEPS):
        solve = form.shifted(multiplier)
        step = -solve(gradient + multiplier * centre)
        w = (centre + step) / radius
        reach = float(np.linalg.norm(w))
        if multiplier == 0 and reach <= 1:
            break
        direction = solve(w)
        change = (
            max((reach - 1) * reach**2 / float(w @ direction or math.nan), -multiplier)
            if reach > 0
            else -multiplier
        )
        multiplier += change
        if not np.isfinite(multiplier):
            raise NotDefinite
        if abs(reach - 1) <= 4 * EPSILON or abs(change) <= LAST_STEP * multiplier:
            return step - change * radius * direction, multiplier
    return step, multiplier


def _balances(matrix: Floats, gradient: Floats, centre: Floats, step: Floats, multiplier: float) -> bool:
    roots = np.sqrt(np.abs(matrix.diagonal()))
    residual = gradient + matrix @ step + multiplier * (centre + step)
    sizes = np.abs(gradient) + roots * (roots @ np.abs(step)) + multiplier * (np.abs(centre) + np.abs(step))
    return bool((np.abs(residual) <= BACKWARD_ERROR * sizes).all())


def step_in_round_ball(
    matrix: Floats, gradient: Floats, centre: Floats, radius: float, multiplier: float
) -> tuple[Floats, float, int]:
    """Minimise gradient.s + s'(matrix)s / 2 over |centre + s| <= radius, from a guess at the multiplier.

    Returns the step, its multiplier and the number of factorisations. That is 1, unless the weights are few, or
    the columns differ so much in scale that rotations lose the small ones. Cholesky factors do not,
    but each multiplier needs its own.
    """
    factorisations = 0
    if len(centre) > FEW_WEIGHTS:
        factorisations += 1
        form = Tridiagonal(matrix)
        step, multiplier = _search(form, form.rotate(gradient), form.rotate(centre), radius, multiplier)
        step = form.rotate_back(step)
        if _balances(matrix, gradient, centre, step, multiplier):
            return step, multiplier, factorisations
    step, multiplier, count = _round_ball.search(
        np.ascontiguousarray(matrix), gradient, centre, radius, multiplier, MAX_STEPS, LAST_STEP
    )
    if math.isnan(multiplier):
        raise NotDefinite
    return step, multiplier, factorisations + count
