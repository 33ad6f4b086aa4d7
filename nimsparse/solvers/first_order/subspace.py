"""Subspace extrapolation, for epochs that progress slowly or that overshoot, as on a sorted stream.

No single step size suits every direction of such a move. So a quadratic model is minimised over the span of the
last few moves, with its curvature from secant pairs. Without this SIG takes 24% more passes.
"""

from collections import deque

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.objective.penalties.elastic_net import Penalty

MOVES_KEPT = 5
# Eigenvalues below this fraction of the largest are dropped: secant pairs do not resolve them.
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
        """Minimise a quadratic model around `start` over the move to `trial` and the moves remembered."""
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
