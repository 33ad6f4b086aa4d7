"""Find unpenalised weights that have no finite optimum, because they separate some rows from the rest.

If a Newton step leaves every row's slope on its side of zero, those slopes are a strictly feasible dual point,
and a finite optimum exists (Stiemke's lemma). The rows for which that fails are set aside until it holds. The
weights that the remaining rows do not determine, though all the rows do, are those that run off.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.convergence.decrement import decrement_from_below
from nimsparse.convergence.lower_bound import has_room_for_hessian
from nimsparse.data.blocks import Block
from nimsparse.objective.gap import ROUNDING
from nimsparse.objective.problem import Problem
from nimsparse.subproblem.base import NotDefinite
from nimsparse.subproblem.line_search import search_by_passes
from nimsparse.subproblem.whitening import Whitening, whiten

# Rows count as separated if they still move when a Newton step gains less than this share of the null loss.
SETTLED = 1e-12
MAX_STEPS = 60
# Without a Hessian, a weight runs off if the last of this many steps still moves its rows' margins by this much.
WIDE_STEPS, WIDE_MOVE = 15, 0.2
# The share of a direction that must lie outside the exactly collinear ones, and of its largest entry.
INVOLVED = 1e-6


@dataclass(frozen=True)
class Separation:
    directions: Floats
    """One a row, over all the weights; the objective only falls along some combination of them."""
    culprits: Mask
    """The weights to name."""


def separates_all(problem: Problem, w: Floats, objective: float) -> bool:
    """Without a penalty, weights that classify every row right can always be scaled up for a smaller loss."""
    penalty, threshold = problem.penalty, problem.loss.separated_below
    if penalty.has_gap or objective >= threshold or objective >= threshold * problem.min_row_weight:
        return False
    return not penalty.has_bounds or bool(
        np.isinf(np.where(w > 0, penalty.upper, penalty.lower))[w != 0].all()
    )


def can_separate(problem: Problem) -> bool:
    if problem.loss.attains_minimum:
        return False
    only_zeros = not problem.loss.classifies and problem.loss.is_monotone(np.array([problem.targets.mean]))[0]
    return len(problem.penalty.free) > (0 if only_zeros else len(problem.penalty.intercepts))


def _one_signed(problem: Problem) -> Mask:
    """The weights that separate on their own: every row with a value in the column pulls the same way."""
    penalty = problem.penalty
    pulls, sizes = problem.sum_at(np.zeros(problem.size), "sign_sums")
    unheld = (penalty.l1 + penalty.l2 == 0) & np.isinf(np.where(pulls < 0, penalty.upper, penalty.lower))
    return unheld & (sizes > 0) & (np.abs(pulls) >= (1 - ROUNDING) * sizes)


def _overlapping_rows(problem: Problem, w: Floats, subset: Integers) -> Whitening:
    """The Hessian of the rows that a finite optimum fits."""
    measurement, settled = problem.measure(w), SETTLED * (problem.targets.null_loss or 1.0)
    for _ in range(MAX_STEPS):
        whitening = whiten(problem, w, subset)
        precise = replace(problem, extended=True).measure(w) if whitening.ill_conditioned else measurement
        step, decrement = whitening.newton_step(precise.gradient)
        rest = problem.without_escaping_rows(w, step)
        if rest is None:
            return whitening
        before = measurement.loss_value
        if decrement > settled and not problem.dropped_by:
            w, measurement, _ = search_by_passes(problem, w, measurement, w + step)
        if not before - measurement.loss_value > settled / 10:
            problem, measurement = rest, rest.measure(w)
    raise NotDefinite


def _without_offset(block: Block) -> Block:
    return block.with_offset(None)


def _undetermined(problem: Problem, w: Floats, subset: Integers) -> tuple[Floats, Floats]:
    """The directions that only separated rows feel, and those that no row feels."""
    directions = _overlapping_rows(problem, w, subset).null_directions(problem.size)
    if not len(directions):
        return directions, directions
    plain = whiten(replace(problem, rows=problem.rows.map(_without_offset)), np.zeros(problem.size), subset)
    collinear, scales = plain.null_directions(problem.size), np.ones(problem.size)
    scales[plain.subset] = plain.scales
    directions, collinear = directions * scales, np.linalg.qr((collinear * scales).T)[0].T
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    directions -= directions @ collinear.T @ collinear
    directions[np.abs(directions) < INVOLVED] = 0
    directions = directions[directions.any(axis=1)]
    return directions / scales, collinear / scales


def complete_separation(problem: Problem) -> Separation:
    """Every weight runs off; columns that separate on their own are the ones to name."""
    alone = _one_signed(problem)
    return Separation(np.zeros((0, problem.size)), alone if alone.any() else ~alone)


def _still_moving(problem: Problem, w: Floats, subset: Integers) -> Mask:
    """With no room for a Hessian: the weights that Newton-CG steps keep moving, if rows escape all the while."""
    free = np.isin(np.arange(problem.size), subset)
    for count in range(WIDE_STEPS):
        diagonal, measurement = problem.hessian_diagonal(w) * free, problem.measure(w)
        product = partial(problem.hessian_product, w)
        decrement, step = decrement_from_below(product, diagonal, measurement.gradient, math.inf)
        if problem.without_escaping_rows(w, step) is None:
            return np.zeros(problem.size, bool)
        if count and decrement <= math.sqrt(SETTLED) * measurement.loss_value:
            break
        w = w + step * min(search_by_passes(problem, w, measurement, w + step)[2], 1.0)
    sizes, squares = problem.sum_at(w, "column_moments")
    by_output = step.reshape(problem.n_outputs, -1)
    step = (by_output - by_output.mean(axis=0) * (problem.n_outputs > 1)).ravel()
    return np.abs(step) * squares > WIDE_MOVE * sizes


def find_separation(problem: Problem, w: Floats, dense: bool) -> Separation | None:
    """From a point near the infimum."""
    penalty = problem.penalty
    alone = _one_signed(problem)
    subset = penalty.free[penalty.on_face(w)[penalty.free]]
    directions = np.zeros((0, problem.size))
    if len(subset) and (dense or has_room_for_hessian(problem, len(subset))):
        try:
            directions, collinear = _undetermined(problem, w, subset)
        except NotDefinite:
            return Separation(directions, alone) if alone.any() else None
        by_output = directions.reshape(len(directions), problem.n_outputs, problem.size // problem.n_outputs)
        # Where columns repeat each other, one that separates on its own is a better name than all its kin.
        explained = len(collinear) and alone.any() and _rank(directions) <= np.count_nonzero(alone)
        if not explained:
            alone |= np.tile(by_output.any(axis=(0, 1)), problem.n_outputs)
    elif len(subset) and not alone.any():
        alone = _still_moving(problem, w, subset)
    return Separation(directions, alone) if alone.any() else None


def _rank(directions: Floats) -> int:
    scales = np.abs(directions).max(axis=0, initial=0.0)
    return (
        int(np.linalg.matrix_rank(directions[:, scales > 0] / scales[scales > 0], INVOLVED))
        if scales.any()
        else 0
    )
