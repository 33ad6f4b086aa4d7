"""Least-squares folds from moments alone: a whole path is solved, proven and scored without making a model.

On few columns the ordinary route spends nearly all its time in Python. It takes any fold that is declined here.
"""

from dataclasses import replace

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.quadratic_gaps import quadratic_gaps
from nimsparse.data.sources import MemoryRows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.objective.losses.builtin import Squared
from nimsparse.solvers.nim.moments import TRUSTED, Moments
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import MIN_DAMPING

# A score is taken from moments only if it has this relative accuracy.
SCORE_ROUNDING = 1e-8


def _path(moments: Moments, held: Floats, l1: Floats, l2: Floats) -> Floats | None:
    """A row of weights for each penalty. `held` is 0 for the intercept and 1 for the others."""
    size, hessian = len(held), moments.hessian
    method, w, path = _active_set.ActiveSet(size), np.zeros(size), np.empty((len(l1), size))
    box, diagonals = (np.full(size, -np.inf), np.full(size, np.inf)), np.outer(l2, held) + MIN_DAMPING
    for step, (thresholds, diagonal) in enumerate(zip(np.outer(l1, held), diagonals, strict=True)):
        gradient, same = moments.gradient + hessian @ w + diagonal * w, step > 0 and l2[step] == l2[step - 1]
        if not method.minimise(hessian, diagonal, gradient, w, thresholds, *box, 0.0, same):
            return None
        path[step] = w
    if not held[-1]:
        moments.balance_intercept(path)
    return path


class MomentFolds:
    def __init__(self, whole: FitProblem, l1: Floats, l2: Floats) -> None:
        self.problem, self.moments = next(whole.problems(0.0, 1.0)), whole.carried[Moments]
        self.l1, self.l2, self.tol = l1, l2, whole.options.tol
        self.weights = self.problem.rows.sample().row_weights(1.0)

    @staticmethod
    def suit(whole: FitProblem) -> bool:
        """After its path has been fitted. Observers would miss the folds' epochs."""
        options = whole.options
        watched = options.callback is not None or options.progress is not None
        return (
            Moments in whole.carried
            and isinstance(whole.loss, Squared)
            and options.plain_penalty
            and not watched
        )

    def squared_errors(self, train: Integers, test: Integers) -> Floats | None:
        """At each penalty; None unless the fold holds out just the rows that it does not train on, and is proven."""
        problem, weight = self.problem, float(self.weights[test].sum())
        uses = np.bincount(np.concatenate([train, test]), minlength=len(self.weights))
        if not ((uses == (self.weights > 0)).all() and weight <= problem.total_weight / 2):
            return None
        rows, targets = (
            MemoryRows(problem.rows.sample().take(test)),
            replace(problem.targets, total_weight=weight),
        )
        held_out = Moments.of(replace(problem, rows=rows, targets=targets))
        moments, held = self.moments.without(held_out, weight / problem.total_weight), problem.penalty.l2
        if not moments.definite or (path := _path(moments, held, self.l1, self.l2)) is None:
            return None
        losses, gradients, rounding = moments.measure_each(path)
        objectives, gaps = quadratic_gaps(path, losses, gradients, rounding, held > 0, self.l1, self.l2)
        scores, _, score_rounding = held_out.measure_each(path)
        proven = (gaps <= self.tol * objectives) & (rounding <= TRUSTED * self.tol * objectives)
        return 2 * scores if (proven & (score_rounding <= SCORE_ROUNDING * scores)).all() else None
