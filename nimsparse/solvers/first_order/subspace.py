"""A remedy for epochs that crawl, or that overshoot as they do on a sorted file that cannot be reordered.

Such an epoch still points a good way, but some parts of its move are far too short or too long. No one step
suits them all. So the objective is minimised over the span of the
last few moves, as in conjugate gradients; the gradients at their ends give the curvature there.
"""

from collections import deque

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.objective.penalties.elastic_net import Penalty

MOVES_KEPT = 5
# Combinations of moves with less curvature than this, beside the largest, are too poorly known to use.
MIN_CURVATURE = 1e-4


def _secant(start: Check, end: Check) -> tuple[Floats, Floats]:
    return end.w - start.w, end.measurement.gradient - start.measurement.gradient


class Subspace:
    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self.secants: deque[tuple[Floats, Floats]] = deque(maxlen=MOVES_KEPT)

    def remember(self, start: Check, end: Check) -> None:
        self.secants.append(_secant(start, end))

    def forget(self) -> None:
        self.secants.clear()

    def minimiser(self, start: Check, trial: Check) -> Floats | None:
        """Of a quadratic model around `start`, over the move to `trial` and the moves remembered."""
        penalty = self.penalty
        secants = [_secant(start, trial), *self.secants]
        signs = np.sign(np.where(start.w != 0, start.w, trial.w))
        gradient = start.measurement.gradient + penalty.gradient(start.w, signs)
        slopes = np.array([move @ gradient for move, _ in secants])
        images = (change + penalty.l2 * move for move, change in secants)
        curvature = np.array([[move @ image for move, _ in secants] for image in images])
        sizes = np.sqrt(curvature.diagonal())
        curvature = (curvature + curvature.T) / 2 / sizes / sizes[:, None]
        if not np.isfinite(curvature).all():
            return None
        values, vectors = np.linalg.eigh(curvature)
        known = values > MIN_CURVATURE * values[-1]
        lengths = -vectors[:, known] @ (slopes / sizes @ vectors[:, known] / values[known]) / sizes
        w = start.w + sum(length * move for length, (move, _) in zip(lengths, secants, strict=True))
        # The model holds only on the l1 penalty's present face.
        w[(penalty.l1 > 0) & ((w * signs <= 0) | (trial.w == 0))] = 0
        return penalty.project(w)
