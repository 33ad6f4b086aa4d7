"""Curvature to add to a softmax's Newton model, whose confident mistakes have a slope but almost no curvature."""

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Problem

# A weight's own Newton step moves a typical margin of its column by at most this much. From 20news with C of 5 to 30.
MARGIN_STEP = 1.0
# On correlated columns some weights must go far together, so whole steps earn a longer reach. At 1.25, raw pendigits
# takes a quarter more passes; at 2, the 20 newsgroups overshoot again.
GROWTH = 1.5


def restraint(penalty: Penalty, w: Floats, gradient: Floats, diagonal: Floats, entries: Floats) -> Floats:
    """`entries` has the size of a typical entry in each weight's column. The result vanishes at the optimum."""
    pulls = np.abs(gradient - penalty.balanced(w, gradient, np.arange(len(w))))
    return np.maximum(pulls * entries / MARGIN_STEP - diagonal, 0) * ~penalty.is_intercept


class Reach:
    """A restraint that eases like a trust region, for models that are solved exactly. Making it takes a pass."""

    def __init__(self, problem: Problem, w: Floats) -> None:
        width = problem.size // problem.n_outputs
        sizes, squares = (moments[:width] for moments in problem.sum_at(w, "column_moments"))
        self._entries, self._reach = np.divide(squares, sizes, out=np.zeros(width), where=sizes > 0), 1.0

    def curvature(
        self, subset: Integers, penalty: Penalty, w: Floats, gradient: Floats, diagonal: Floats
    ) -> Floats:
        entries = self._entries[subset % len(self._entries)]
        return restraint(penalty, w, gradient, diagonal, entries / self._reach)

    def record(self, length: float) -> None:
        """After a step, of which the line search kept the share `length`."""
        self._reach = max(self._reach * (GROWTH if length >= 1 else length), 1.0)
