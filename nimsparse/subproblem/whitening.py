"""The inverse Hessian to the accuracy of a QR factorisation of the rows, with no damping.

Summing X'DX squares the condition number, so a direction with a small singular value drowns in its rounding.
A pivoted Cholesky factor resolves the well-determined directions. The rest are measured again from their own
margins, which rounding has not yet touched, and factored in turn: a rank-revealing CholeskyQR.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.problem import Problem
from nimsparse.subproblem.base import DAMPING, NotDefinite

# On a unit diagonal, pivots above this leave the inverse eleven digits.
MIN_PIVOT = 1e-5
# A direction is null if its margins are no larger than this beside their terms: the rounding of the values.
RANK_TOLERANCE = 16 * float(np.finfo(np.float64).eps)
RANK_GAP = 1e-3
MAX_ROUNDS = 12


@dataclass(frozen=True)
class Whitening:
    """Of the Hessian H, l2 included, on the weights `subset`. The matrices have a row for each of those."""

    subset: Integers
    basis: Floats
    """basis' H basis = I"""
    null: Floats
    """The directions that H does not determine, of unit length beside the columns' own lengths."""
    scales: Floats
    """The roots of H's diagonal; 1 where that is 0."""
    ill_conditioned: bool
    """Whether some direction was resolved only by a further pass."""

    @property
    def rank_is_clear(self) -> bool:
        """False if the singular values run down into rounding with no gap, so that more may lie below."""
        if not (self.ill_conditioned and self.null.size):
            return True
        return bool(
            np.linalg.norm(self.basis * self.scales[:, None], axis=0).max() * RANK_TOLERANCE < RANK_GAP
        )

    def newton_step(self, gradient: Floats) -> tuple[Floats, float]:
        """-H^-1 g over all the weights, and the decrement g'H^-1 g.

        The step keeps out of null directions. The decrement counts them, damped, since a saturated row has a
        slope but no curvature.
        """
        step = np.zeros(len(gradient))
        resolved, unresolved = gradient[self.subset] @ self.basis, gradient[self.subset] @ self.null
        step[self.subset] = -self.basis @ resolved
        return step, float(resolved @ resolved + unresolved @ unresolved / DAMPING)

    def decrement(self, gradient: Floats) -> float:
        """For a proof: infinite unless the rank is clear."""
        return self.newton_step(gradient)[1] if self.rank_is_clear else math.inf

    def null_directions(self, size: int) -> Floats:
        """One a row, over all `size` weights, with exact zeros for the weights that take no part."""
        # Rounding of relative size e in the margins moves weight j by at most e sqrt(H^-1_jj).
        noise = 4 * RANK_TOLERANCE * np.linalg.norm(self.basis, axis=1)
        directions = np.zeros((self.null.shape[1], size))
        directions[:, self.subset] = self.null.T * (np.abs(self.null.T) > noise)
        return directions


def _split(gram: Floats, least_pivot: float) -> tuple[Integers, Floats, Floats]:
    """A pivot order, the inverse Cholesky factor of the leading pivots, and the others' regression on those."""
    factor, order, rank, _ = lapack.dpstrf(gram, tol=least_pivot)
    # LAPACK takes the first pivot whatever its size.
    rank *= bool(gram.diagonal().max() > least_pivot)
    inverse = np.triu(lapack.dtrtri(factor[:rank, :rank])[0]) if rank else np.zeros((0, 0))
    return order - 1, inverse, inverse @ factor[:rank, rank:]


def _levels(problem: Problem, w: Floats, subset: Integers) -> Floats | float:
    """What centring took from the roots of the Hessian's diagonal."""
    if problem.column_levels is None:
        return 0.0
    intercepts = problem.hessian_diagonal(w)[problem.penalty.intercepts]
    return np.outer(np.sqrt(intercepts), np.append(problem.column_levels, 0.0)).ravel()[subset]


def whiten(
    problem: Problem, w: Floats, subset: Integers | None = None, hessian: Floats | None = None
) -> Whitening:
    """At `w`, on all weights or a sorted few. `hessian`, the loss's on those weights, spares a pass."""
    given = np.arange(problem.size) if subset is None else subset
    hessian = problem.hessian(w, subset) if hessian is None else hessian
    subset = problem.identified(given)
    if len(subset) < len(given):
        places = np.searchsorted(given, subset)
        hessian = hessian[np.ix_(places, places)]
    l2 = problem.penalty.l2[subset]
    scales = np.sqrt(hessian.diagonal() + l2)
    if not np.isfinite(scales).all():
        raise NotDefinite
    scales[scales == 0] = 1
    gram = hessian / scales / scales[:, None]
    np.fill_diagonal(gram, gram.diagonal() + l2 / scales / scales)

    order, inverse, regression = _split(gram, MIN_PIVOT)
    rank = len(inverse)
    columns = np.zeros_like(gram)
    columns[order[:rank], :rank], columns[order[:rank], rank:] = inverse, -regression
    columns[order[rank:], np.arange(rank, len(order))] = 1
    columns /= scales[:, None]
    # A column's values were rounded at their own level, whether or not it has been centred since.
    magnitudes = np.hypot(scales, _levels(problem, w, subset)) if rank < len(subset) else scales
    basis, flat, null = columns[:, :rank], columns[:, rank:], []
    for _ in range(MAX_ROUNDS):
        if not flat.shape[1]:
            break
        image, gram = problem.sum_at(w, "hessian_along", subset, flat)
        image, gram = image + l2[:, None] * flat, gram + flat.T @ (l2[:, None] * flat)
        sizes, overlap = np.abs(gram.diagonal()), basis.T @ image
        flat, gram = flat - basis @ overlap, gram - overlap.T @ overlap
        lengths = np.linalg.norm(flat * magnitudes[:, None], axis=0)
        flat, gram, sizes = flat / lengths, gram / lengths / lengths[:, None], sizes / lengths / lengths
        # What subtraction has left may be its own rounding, so a direction is judged by its size before.
        kept = sizes > RANK_TOLERANCE**2
        null.append(flat[:, ~kept])
        flat, gram = flat[:, kept], gram[np.ix_(kept, kept)]
        if kept.any():
            order, inverse, regression = _split(gram, max(MIN_PIVOT * sizes.max(), RANK_TOLERANCE**2))
            leading, trailing = flat[:, order[: len(inverse)]], flat[:, order[len(inverse) :]]
            basis, flat = np.hstack([basis, leading @ inverse]), trailing - leading @ regression
    if flat.shape[1] or not np.isfinite(basis.sum()):
        raise NotDefinite
    return Whitening(subset, basis, np.hstack([flat, *null]), scales, basis.shape[1] > rank)
