"""A whole least-squares path from moments, solved and proven at once.

On few columns, fitting one penalty after another spends nearly all its time in Python.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.convergence.quadratic_gaps import quadratic_gaps
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.model.linear import Model
from nimsparse.model.report import proven_report
from nimsparse.objective.losses.builtin import Squared
from nimsparse.solvers.nim.moments import TRUSTED, Moments
from nimsparse.solvers.nim.solver import NIM
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import MIN_DAMPING

# With more weights than this a solve outweighs Python, and one that is then not proven would be wasted.
AT_ONCE_SIZE = 1000


def suits_moment_path(fit_problem: FitProblem) -> bool:
    """Once a fit has summed the moments. Observers would miss the epochs."""
    options = fit_problem.options
    watched = options.callback is not None or options.progress is not None
    return (
        Moments in fit_problem.carried
        and isinstance(fit_problem.loss, Squared)
        and options.plain_penalty
        and not watched
    )


@dataclass(frozen=True)
class MomentPath:
    """Each array has a row or an entry for each penalty."""

    points: Floats
    objectives: Floats
    gaps: Floats
    proven: Mask

    @classmethod
    def of(cls, moments: Moments, held: Floats, l1: Floats, l2: Floats, tol: float) -> Self | None:
        """`held` is 0 for the intercept and 1 for the other weights. None if the moments are singular."""
        if not moments.definite or (points := _minimisers(moments, held, l1, l2)) is None:
            return None
        losses, gradients, rounding = moments.measure_each(points)
        objectives, gaps = quadratic_gaps(points, losses, gradients, rounding, held > 0, l1, l2)
        target = tol * objectives
        return cls(points, objectives, gaps, (gaps <= target) & (rounding <= TRUSTED * target))


def fits_at_once(
    fit_problem: FitProblem, first: Model, strengths: list[tuple[float, float]]
) -> Iterator[tuple[Model, Floats]]:
    """After `first`, the model and solver vectors at each (l1, l2), for as long as the moments alone prove them."""
    options, report, started = fit_problem.options, first.report, time.perf_counter()
    if not (strengths and report and report.solver == NIM.name):
        return
    if options.covariance or fit_problem.column_map.size > AT_ONCE_SIZE:
        return
    held, (l1, l2) = fit_problem.column_map.penalty(0.0, 1.0).l2, np.array(strengths).T
    with np.errstate(all="ignore"):
        path = MomentPath.of(fit_problem.carried[Moments], held, l1, l2, options.tol)
    if path is None:
        return
    seconds, route = (time.perf_counter() - started) / len(strengths), (report.solver, report.reason)
    for step, (objective, gap) in enumerate(zip(path.objectives.tolist(), path.gaps.tolist(), strict=True)):
        if not path.proven[step]:
            return
        vectors, counts = path.points[step : step + 1], {"solves": 1, "proof passes": 0, "passes": 0.0}
        proof = proven_report(*route, objective, gap, seconds, counts)
        yield fit_problem.model(vectors, *strengths[step], proof), vectors


def _minimisers(moments: Moments, held: Floats, l1: Floats, l2: Floats) -> Floats | None:
    size, hessian = len(held), moments.hessian
    method, w, points = _active_set.ActiveSet(size), np.zeros(size), np.empty((len(l1), size))
    box, diagonals = (np.full(size, -np.inf), np.full(size, np.inf)), np.outer(l2, held) + MIN_DAMPING
    for step, (thresholds, diagonal) in enumerate(zip(np.outer(l1, held), diagonals, strict=True)):
        gradient, same = moments.gradient + hessian @ w + diagonal * w, step > 0 and l2[step] == l2[step - 1]
        if not method.minimise(hessian, diagonal, gradient, w, thresholds, *box, 0.0, same):
            return None
        points[step] = w
    if not held[-1]:
        moments.balance_intercept(points)
    return points
