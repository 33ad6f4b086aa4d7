"""Choose a working set from the gradient of every weight. It is only a guess: the gap is taken over them all."""

from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.problem import Problem
from nimsparse.solvers.wide.column_store import _columns

# A start that is far from optimal is reached along a path of its own, whose penalties fall by this factor.
STAGE = 0.35
# A zero weight is a candidate once its gradient reaches this fraction of its l1. On the usual grids that is a little
# more than the sequential strong rule keeps (Tibshirani et al., 2012).
NEAR = 0.8
# A pass that copies sparse columns also takes those that are this near, which spares the next few passes.
LIKELY = 0.55
# The set takes in as many zero weights as it has non-zero ones; and at least this many, or one for each row.
MIN_INTAKE = 1000


@dataclass(frozen=True)
class Screen:
    stage: float
    """The factor on the penalty."""
    chosen: Integers
    likely: Integers
    """`chosen`, and the weights that may follow."""
    wanted: Integers
    """The weights that are not zero, or would leave it."""
    excess: float
    """The largest gradient of a zero weight, over its l1 before the factor."""

    @property
    def complete(self) -> bool:
        return len(self.wanted) <= len(self.chosen)

    def within(self, subset: Integers) -> bool:
        """Whether these sorted weights include the wanted ones."""
        if len(self.wanted) > len(subset) or not len(self.wanted):
            return not len(self.wanted)
        return bool((subset.take(subset.searchsorted(self.wanted), mode="clip") == self.wanted).all())


def _strongest(weights: Integers, pulls: Floats, least: float, count: int) -> Integers:
    """Those whose pull is at least `least`, but no more than `count`."""
    near = pulls >= least
    if np.count_nonzero(near) <= count:
        return weights[near]
    return np.sort(weights[np.argpartition(-pulls, count)[:count]])


def screen(problem: Problem, w: Floats, gradient: Floats, last_stage: float) -> Screen:
    """For the stage after `last_stage`, which is infinite at first."""
    penalty, rows = problem.penalty, problem.rows
    stage = max(1.0, STAGE * last_stage) if last_stage < np.inf else 1.0
    reach = NEAR if rows.n_entries == rows.n_rows * rows.n_columns else LIKELY
    thresholds = np.atleast_1d(penalty.thresholds)
    weights = _columns.candidates(gradient, w, thresholds, reach * stage, penalty.free)
    slopes, resting = gradient[weights], w[weights] == 0
    if len(thresholds) == 1:
        pulls = np.abs(slopes) / thresholds
        resting[weights.searchsorted(penalty.free)] = False
    else:
        resting &= thresholds[weights] > 0
        pulls = np.abs(slopes) / np.where(resting, thresholds[weights], 1.0)
    if penalty.has_bounds:
        pulls *= np.where(slopes < 0, penalty.upper[weights] > 0, penalty.lower[weights] < 0)
    excess, n_held = float(pulls.max(initial=0.0, where=resting)), len(weights) - int(np.count_nonzero(resting))
    pulls[~resting] = np.inf
    # With about as many violators as margins, a Newton model on them is singular and its minimiser far off.
    if last_stage == np.inf and 2 * np.count_nonzero(pulls > 1) - 2 * n_held > rows.n_rows * problem.n_outputs:
        stage = max(1.0, STAGE * excess)
    count = n_held + max(n_held, min(MIN_INTAKE, rows.n_rows * problem.n_outputs))
    chosen = _strongest(weights, pulls, NEAR * stage, count)
    likely = chosen if reach == NEAR else _strongest(weights, pulls, 0.0, count)
    return Screen(stage, chosen, likely, weights[pulls > stage], excess)
