"""The models of an l1 path from `Homotopy`, which spares each penalty the set-up of a whole fit."""

import time
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.model.linear import Model
from nimsparse.model.report import proven_report
from nimsparse.objective.problem import Problem
from nimsparse.solvers.auto import homotopy_beats_nim
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.wide.homotopy import LONGEST_STRIDE, Homotopy
from nimsparse.solvers.wide.working_set import WorkingSet

REASON = "along an l1 path few weights change from one penalty to the next"
# With fewer penalties the set-up is not repaid.
MIN_PENALTIES = 5


def _may_follow(fit_problem: FitProblem, strengths: list[tuple[float, float]]) -> bool:
    """A callback, a limit on epochs and standard errors need the epoch loop."""
    options, rows, l1 = fit_problem.options, fit_problem.rows, [l1 for l1, _ in strengths]
    return (
        len(l1) >= MIN_PENALTIES
        and all(0 < stronger <= LONGEST_STRIDE * weaker for stronger, weaker in pairwise(l1))
        and fit_problem.multi_class is None
        and fit_problem.loss.ramp is None
        and rows.in_memory
        and rows.memory_budget is options.callback is options.max_epochs is None
        and not options.covariance
    )


def _is_quickest(fit_problem: FitProblem, problem: Problem, l1: float, l2: float) -> bool:
    if not (problem.penalty.separable and problem.penalty.holds_every_column and problem.rows.n_entries):
        return False
    if fit_problem.choice_for(problem, l1, l2).solver.name == WorkingSet.name:
        return True
    return fit_problem.options.solver == "auto" and homotopy_beats_nim(Shape.of(problem))


def fits_by_homotopy(
    fit_problem: FitProblem, start: Model | None, strengths: list[tuple[float, float]]
) -> Iterator[tuple[Model, Floats]]:
    """The model and solver vectors at each (l1, l2), for as long as the method proves them."""
    if not _may_follow(fit_problem, strengths):
        return
    started, options, problem = (
        time.perf_counter(),
        fit_problem.options,
        next(fit_problem.problems(*strengths[0])),
    )
    if not _is_quickest(fit_problem, problem, *strengths[0]):
        return
    vectors, reason = fit_problem.vectors_of(start), REASON if options.solver == "auto" else "asked for"
    w, passes = problem.cold_start() if vectors is None else problem.penalty.project(vectors[0]), 0.0
    with np.errstate(all="ignore"):
        homotopy = Homotopy(problem, w, options.tol)
    for l1, l2 in strengths:
        problem.penalty = fit_problem.column_map.penalty(l1, l2)
        with np.errstate(all="ignore"):
            gap = homotopy.solve(l1)
        if gap is None:
            return
        if options.progress:
            options.progress(1, gap)
        tally, objective = homotopy.tally, homotopy.steps.objective + problem.targets.min_loss
        counts = {
            "newton steps": 1 + tally.corrections,
            "gram matrices": tally.matrices,
            "proof passes": 0,
            "passes": problem.passes - passes,
        }
        report = proven_report(WorkingSet.name, reason, objective, gap, time.perf_counter() - started, counts)
        vectors = w[None].copy()
        yield fit_problem.model(vectors, l1, l2, report), vectors
        started, passes = time.perf_counter(), problem.passes
