"""Least squares from X'X, X'y and y'y. One pass builds them, and they give every objective and gap on a path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.data.blocks import Block
from nimsparse.data.grid import GRID_ERROR, grid_of
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.nim.distributed_model import PartitionVisit, from_triangle, to_triangle
from nimsparse.solvers.nim.models import measured
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.active_set import _active_set
from nimsparse.subproblem.base import DAMPING, MIN_DAMPING

# The moments stand in for the rows only while their rounding is below this fraction of the gap asked for.
TRUSTED = 0.25
# Later solves only refine the first, with the same factor.
MAX_SOLVES = 4
# Below this fraction of non-zero weights, copying their rows of the Hessian is quicker than reading all of it.
SPARSE_POINT = 0.25
# Sparse rows are summed one by one, so they go in pieces. Dense ones are summed by tiles of at most this many.
SPARSE_PIECE_ROWS, TILE_TERMS = 8192, 256
# The additions that would round as much as a grid does.
GRID_TERMS = round(2 * GRID_ERROR / EPSILON)

Sums = tuple[Floats, Floats, int]
"""What a `PartitionVisit` sums, and the most additions that any term has gone through."""


def _merge(first: Sums, second: Sums) -> Sums:
    return first[0] + second[0], first[1] + second[1], max(first[2], second[2]) + 1


def _sums(visit: PartitionVisit, block: Block) -> Sums:
    """Equal terms, as of an indicator column, round the same way each time, so errors grow with a sum's length."""
    grid = grid_of(block)

    def of(piece: Block, n_terms: int) -> Sums:
        sums, gram = visit.sum_over(piece, grid)
        return sums, gram.total(), n_terms if grid is None else n_terms + GRID_TERMS

    if block.is_dense:
        return of(block, TILE_TERMS + block.n_rows // min(block.view.tile_rows, 64))
    return reduce(_merge, (of(piece, piece.n_rows) for piece in block.pieces(SPARSE_PIECE_ROWS)))


def _packed_sums(visit: PartitionVisit, block: Block) -> Sums:
    sums, hessian, n_terms = _sums(visit, block)
    return sums, to_triangle(hessian), n_terms


@dataclass(frozen=True)
class Moments:
    """The mean squared loss as a quadratic, expanded at w = 0."""

    loss_value: float
    gradient: Floats
    hessian: Floats
    roots: Floats
    """The root mean square of each column, and then of the targets."""
    error: float
    """A bound on the rounding of each moment, over the product of its two roots."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        zero, local = np.zeros(problem.size), problem.rows.local
        visit = PartitionVisit(problem.loss, zero, problem.total_weight, False, 0.0, 1, {0: None})
        sums, hessian, n_terms = problem.rows.reduce(partial(_sums if local else _packed_sums, visit), _merge)
        problem.count_passes()
        at_zero = measured(problem, sums, False)[0]
        hessian = hessian if local else from_triangle(hessian, problem.size)
        roots = np.sqrt(np.append(hessian.diagonal(), 2 * at_zero.loss_value))
        # Measuring a point adds a sum over the weights.
        return cls(
            at_zero.loss_value, at_zero.gradient, hessian, roots, (n_terms + problem.size + 8) * EPSILON / 2
        )

    def without(self, part: Self, fraction: float) -> Self:
        """The other rows' moments, given those of a part that holds this fraction of the weight."""
        whole, removed = 1 / (1 - fraction), fraction / (1 - fraction)
        return type(self)(
            whole * self.loss_value - removed * part.loss_value,
            whole * self.gradient - removed * part.gradient,
            whole * self.hessian - removed * part.hessian,
            math.sqrt(whole) * self.roots,
            self.error + part.error,
        )

    @cached_property
    def definite(self) -> bool:
        """Whether no direction is so flat that rounding could hide more along it than it does in the loss."""
        shift = MIN_DAMPING - 2 * self.error * len(self.gradient) * self.roots[:-1] ** 2
        return bool(_cholesky.factorise(self.hessian, shift, np.empty(self.hessian.shape)))

    def _hidden_gain(self, penalty: Penalty, objective: float, reach: float) -> float:
        """What the gradient's rounding could hide along a flat direction, which only the penalty then limits."""
        held = ~penalty.is_intercept
        errors = self.error * reach * self.roots[:-1][held]
        by_l1 = objective * np.fmax.reduce(errors / penalty.l1[held], initial=0)
        by_l2 = np.nansum(errors**2 / penalty.l2[held])
        # Under l2 the gap is a square, so this adds to its root.
        return float(min(by_l1, 100 * by_l2))

    def _reaches(self, points: Floats) -> Floats:
        """The root mean square of the residuals, if none of their terms cancelled."""
        return np.abs(points) @ self.roots[:-1] + self.roots[-1]

    def measure_each(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """At one point, or each row of `points`: the loss, its gradient, and a bound on the loss's rounding."""
        used = points.nonzero()[0] if points.ndim == 1 else None
        sparse = used is not None and len(used) < SPARSE_POINT * len(points)
        gradients = self.gradient + (points[used] @ self.hessian[used] if sparse else points @ self.hessian)
        losses = self.loss_value + (points * (self.gradient + gradients)).sum(axis=-1) / 2
        return np.maximum(losses, 0), gradients, self.error / 2 * self._reaches(points) ** 2

    def balance_intercept(self, points: Floats) -> None:
        """Undo the damping's pull on the intercept, which a dual point must balance exactly."""
        points[..., -1] -= (self.gradient[-1] + points @ self.hessian[-1]) / self.hessian[-1, -1]

    def measure(self, w: Floats, penalty: Penalty) -> Measurement:
        """Unlike those of a sum of squared residuals, the terms of this loss cancel."""
        loss, gradient, bound = self.measure_each(w)
        loss_value, rounding = float(loss), float(bound)
        if not self.definite:
            rounding += self._hidden_gain(penalty, loss_value + penalty.value(w), float(self._reaches(w)))
        sizes = np.array([math.sqrt(2 * loss_value)])
        return Measurement(loss_value, gradient, sizes, self.hessian[-1:, -1:], rounding)


class _Solver:
    """An active set whose factor serves the whole path, as long as l2 stays the same."""

    def __init__(self, moments: Moments) -> None:
        self.moments, self.method = moments, _active_set.ActiveSet(len(moments.gradient))
        self.damping, self.diagonal = DAMPING * moments.roots[:-1] ** 2 + MIN_DAMPING, np.zeros(0)
        self.last = np.zeros(0), np.zeros(0)
        """The last point that was measured, and its gradient."""

    def advance(self, penalty: Penalty, w: Floats, gradient: Floats) -> bool:
        diagonal, before = penalty.l2 + self.damping, self.diagonal
        self.diagonal, model = diagonal, (self.moments.hessian, diagonal, gradient + penalty.l2 * w, w)
        box = penalty.l1, penalty.lower, penalty.upper
        return self.method.minimise(*model, *box, 0.0, np.array_equal(diagonal, before))


def steps_from_moments(problem: Problem, context: Context) -> Iterator[Step]:
    """Where cancellation leaves the moments too few digits, each point is measured on the rows instead."""
    carried, stopping, w = context.carried, context.stopping, context.start.copy()
    if context.warm and not context.on_path:
        yield Step(w, 0, stopping.check(w, thorough=False))
    if Moments not in carried:
        carried[Moments] = Moments.of(problem)
    moments: Moments = carried[Moments]
    solver = carried[_Solver] = carried.get(_Solver) or _Solver(moments)
    known = np.array_equal(solver.last[0], w)
    gradient = solver.last[1] if known else moments.gradient + moments.hessian @ w
    for epoch in range(1, MAX_SOLVES + 1):
        context.counts["solves"] += 1
        if not (
            math.isfinite(gradient.sum() + moments.roots.sum())
            and solver.advance(problem.penalty, w, gradient)
        ):
            return
        if problem.fit_intercept:
            moments.balance_intercept(w)
        measurement = moments.measure(w, problem.penalty)
        target = stopping.target(measurement.loss_value + problem.penalty.value(w))
        if not measurement.rounding <= TRUSTED * target:
            measurement = problem.measure(w)
        solver.last = _, gradient = w.copy(), measurement.gradient
        yield Step(w, epoch, stopping.assess(w, measurement, thorough=epoch > 2))
