"""The accuracy certificate (13) of Doikov and Nesterov (2020)."""

import math

import numpy as np

from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.contracting.oracle import Point


class Certificate:
    """A weighted mean of tangent planes. It lies below a convex sum, whatever the points and the weights.

    So its minimum with the penalty, the paper's phi*_k / A_k, is a lower bound on the optimum.
    """

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self.at = self.slope = np.zeros(len(penalty.l1))
        self.height = self.rounding = 0.0
        # The weight that the planes so far keep when the next one joins.
        self.kept = 0.0
        self.empty = True

    def contract(self, gamma: float) -> None:
        self.kept *= 1 - gamma

    def add(self, point: Point) -> None:
        if point.rounding == math.inf:
            return
        kept, move = self.kept, point.w - self.at
        slope = np.where(self.penalty.is_intercept, 0.0, point.measurement.gradient)
        carried = self.rounding + OBJECTIVE_ROUNDING * float(np.abs(self.slope) @ np.abs(move))
        self.height = (
            kept * (self.height + float(self.slope @ move)) + (1 - kept) * point.measurement.loss_value
        )
        self.rounding = kept * carried + (1 - kept) * point.rounding
        self.slope = kept * self.slope + (1 - kept) * slope
        self.at, self.kept, self.empty = point.w, 1.0, False

    def lower_bound(self) -> float:
        if self.empty:
            return -math.inf
        value, gap = self.penalty.value(self.at), self.penalty.linear_gap(self.at, self.slope)
        return self.height + value - gap - self.rounding - OBJECTIVE_ROUNDING * (abs(value) + gap)
