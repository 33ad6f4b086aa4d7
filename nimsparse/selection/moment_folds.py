"""Least-squares folds from moments alone: a whole path is solved, proven and scored without making a model.

The ordinary route takes any fold that is declined here.
"""

from dataclasses import replace

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.sources import MemoryRows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.selection.moment_path import MomentPath
from nimsparse.solvers.nim.moments import Moments

# A score is taken from moments only if it has this relative accuracy.
SCORE_ROUNDING = 1e-8


class MomentFolds:
    def __init__(self, whole: FitProblem, l1: Floats, l2: Floats) -> None:
        self.problem, self.moments = next(whole.problems(0.0, 1.0)), whole.carried[Moments]
        self.l1, self.l2, self.tol = l1, l2, whole.options.tol
        self.weights = self.problem.rows.sample().row_weights(1.0)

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
        path = MomentPath.of(moments, held, self.l1, self.l2, self.tol)
        if path is None or not path.proven.all():
            return None
        scores, _, rounding = held_out.measure_each(path.points)
        return 2 * scores if (rounding <= SCORE_ROUNDING * scores).all() else None
