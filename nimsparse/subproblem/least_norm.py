"""Among the weights that fit unpenalised least squares equally well, find the shortest."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.problem import Problem
from nimsparse.subproblem.operator import conjugate_gradients
from nimsparse.subproblem.whitening import Whitening

# Each round of iterative refinement gains this many digits, in at most this many passes.
ROUND_ACCURACY, MAX_PRODUCTS, MAX_ROUNDS = 1e-10, 1000, 3


def without_null_part(problem: Problem, w: Floats, whitening: Whitening) -> Floats:
    """The intercept takes no part in the norm."""
    directions, n_columns = whitening.null_directions(problem.size).T, problem.rows.n_columns
    if not directions.size:
        return w
    directions /= np.linalg.norm(directions[:n_columns], axis=0)
    orthonormal, triangle = np.linalg.qr(directions[:n_columns])
    return w - directions @ np.linalg.solve(triangle, w[:n_columns] @ orthonormal)


def row_space_solutions(problem: Problem) -> Iterator[Floats]:
    """Ever better solutions by conjugate gradients from zero, which never leave the span of the centred rows."""
    n_columns, w = problem.rows.n_columns, problem.cold_start()
    means = problem.hessian_product(w, problem.intercept_vector(1.0))[:n_columns]

    def centred(step: Floats) -> Floats:
        return np.append(step, -(means @ step))[: problem.size]

    def product(step: Floats) -> Floats:
        return problem.hessian_product(w, centred(step))[:n_columns]

    gradient = problem.measure(w).gradient
    floor = (EPSILON * np.linalg.norm(gradient)) ** 2
    for _ in range(MAX_ROUNDS):
        drift = gradient[n_columns:].sum()
        residual = drift * means - gradient[:n_columns]
        step, goal = np.zeros(n_columns), max(ROUND_ACCURACY**2 * float(residual @ residual), floor)
        iterations = islice(conjugate_gradients(product, np.copy, residual, step), MAX_PRODUCTS)
        finished = any(error <= goal for error, _ in iterations)
        w = w + centred(step) - problem.intercept_vector(drift)
        yield w
        if not finished:
            return
        gradient = problem.measure(w).gradient
