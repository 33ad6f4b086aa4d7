"""The simplex method for a loss with one kink, on few columns: Barrodale and Roberts's long steps (1973).

A vertex puts as many rows on their kinks as there are weights. A pivot frees one of them, and follows that edge
across every kink that still lowers the objective. The l1 term is one more row for each weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import Shape

if TYPE_CHECKING:
    from nimsparse.solvers.simplex import _pivots
else:
    _pivots = load_kernel("nimsparse.solvers.simplex._pivots")

# The interior-point method is as fast at about 40 weights, on 300 to 50,000 generated rows.
MAX_WEIGHTS = 32
PIVOTS_PER_WEIGHT = 40
# Kinks move by up to this fraction of a typical error, so that ties cannot make the pivots cycle.
JITTER = 1e-9
# A mean error above this multiple of the median comes from wild targets, and is not typical.
WILD = 10.0
# The rounding that the gradient gathers over the pivots, beside the sizes of its terms.
NOISE = 1e-13
# A start need only be rough. It must not run far along nearly equal columns, or after the wildest targets.
START_RCOND, TRIMMED, SAMPLED_ROWS = 1e-8, 0.02, 1024


def _least_squares_start(loss: LossByMargins, gram: Floats) -> Floats:
    """With the intercept at the residuals' quantile. It spares the longest pivots, and a third of the time.

    Offsets are already in the targets, where `remove_level` has moved them.
    """
    block, ramp = loss.block, loss.problem.loss.ramp
    assert ramp is not None
    sampled = np.flatnonzero(loss.row_weights)[:: 1 + np.count_nonzero(loss.row_weights) // SAMPLED_ROWS]
    targets = np.clip(block.y, *np.quantile(block.y[sampled], [TRIMMED, 1 - TRIMMED], method="nearest"))
    scales = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
    pulls = scales * block.transposed(loss.row_weights * targets, len(gram))
    w = scales * np.linalg.lstsq(gram * scales * scales[:, None], pulls, rcond=START_RCOND)[0]
    if loss.problem.fit_intercept:
        residuals = np.sort((block.y - block.product(w))[sampled])
        w[-1] += residuals[int((len(residuals) - 1) * ramp.lower / (ramp.lower - ramp.upper))]
    return w if np.isfinite(w.sum()) else np.zeros(len(w))


class _Vertex:
    """Row i costs `lower[i]` times its error below 0, and `lower[i] + spans[i]` times it above.

    The rows of the data come first, then one for each weight.
    """

    def __init__(self, loss: LossByMargins, w: Floats, gram: Floats, rng: np.random.Generator) -> None:
        problem, block, ramp = loss.problem, loss.block, loss.problem.loss.ramp
        assert ramp is not None
        self.block, self.size, l1 = block, problem.size, problem.penalty.l1
        lower = np.where(block.y > 0, ramp.lower, -ramp.upper) if ramp.signed else ramp.lower
        self.lower = np.append(loss.row_weights * lower, -l1)
        self.spans = np.append(loss.row_weights * (ramp.upper - ramp.lower), 2 * l1)
        self.kinks = np.append(block.y if block.offset is None else block.y - block.offset, np.zeros(len(w)))
        self.gram = gram
        # The first vertex holds each weight where it is, by a row that costs nothing to leave.
        self.basis, self.edges = np.arange(block.n_rows, len(self.kinks)), np.eye(self.size)
        """Edge k raises the margin of the row `basis[k]` by 1, and leaves the others' alone."""
        self.kinks[self.basis] = w

        self.errors = self._margins(w) - self.kinks
        sizes = np.abs(self.errors[: block.n_rows])
        mean, median = (
            float(loss.row_weights @ sizes),
            float(np.median(sizes[:: 1 + len(sizes) // SAMPLED_ROWS])),
        )
        # One wild target inflates the mean, and the median of an almost exact fit is rounding.
        jitter = JITTER * (min(mean, max(median, JITTER * mean) * WILD) or 1.0)
        self.errors += rng.uniform(-jitter, jitter, len(self.errors))
        self.slopes = self.lower + self.spans * (self.errors > 0)
        # No edge reaches a row of the basis, or one of weight 0.
        self.slopes[self.basis], self.errors[self.basis], self.errors[self.spans == 0] = 0.0, np.inf, np.inf
        self.gradient = self._gradient(self.slopes)
        self.noise = NOISE * problem.loss.max_slope * np.sqrt(self.gram.diagonal())

    def solution(self) -> tuple[Floats, Floats]:
        """The weights without the jitter, and the rows' slopes. Both are refined against the rows themselves."""
        block, kinks, slopes = self.block, self.kinks[self.basis], self.slopes.copy()
        w = kinks @ self.edges
        w += (kinks - self._margins(w)[self.basis]) @ self.edges
        held = self.basis >= block.n_rows
        w[self.basis[held] - block.n_rows] = kinks[held]
        for _ in range(2):
            slopes[self.basis] -= self.edges @ self._gradient(slopes)
        return w, slopes[: block.n_rows]

    def _margins(self, w: Floats) -> Floats:
        return np.concatenate([self.block.product(w), w])

    def _gradient(self, slopes: Floats) -> Floats:
        return self.block.transposed(slopes[: -self.size], self.size) + slopes[-self.size :]


@dataclass(frozen=True, kw_only=True)
class Simplex(Solver):
    name = "simplex"
    default_epochs = 2
    needs_curvature = False

    def refusal(self, shape: Shape) -> str | None:
        ramp, penalty = shape.loss.ramp, shape.penalty
        if ramp is None or ramp.width or ramp.softness or penalty.has_l2 or penalty.has_bounds:
            return "it takes only the hinge and quantile losses, with l1 or no penalty"
        suits = shape.in_memory and penalty.separable and shape.size <= MAX_WEIGHTS
        return None if suits else f"it takes only rows in memory, no ball, and up to {MAX_WEIGHTS} weights"

    def memory(self, shape: Shape) -> int:
        return 8 * (16 * shape.n_rows + 6 * shape.size**2)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        loss = LossByMargins(problem)
        gram, start = loss.block.gram(loss.row_weights, problem.size), context.start
        if not (context.warm or problem.penalty.has_l1 or problem.loss.classifies) and np.isfinite(
            gram.sum()
        ):
            start = _least_squares_start(loss, gram)
        vertex = _Vertex(loss, np.where(problem.penalty.l1 > 0, 0.0, start), gram, context.rng)
        pivots = _pivots.Pivots(loss.block.view, vertex)
        for _ in range(PIVOTS_PER_WEIGHT * problem.size):
            problem.count_passes()
            if not pivots.pivot():
                break
        w, slopes = vertex.solution()
        point, slopes = loss.at(w), np.divide(slopes, loss.row_weights, out=slopes, where=slopes != 0)
        dual = point.dual_at(w, slopes[None])
        check = context.stopping.assess(w, point.measurement(), [dual], thorough=False)
        # Where a path begins, a whole edge is optimal, and its sparser end is wanted.
        if context.warm and np.count_nonzero(context.start) < np.count_nonzero(w):
            given = context.stopping.check(context.start, thorough=False)
            check = given if given.converged else check
        yield Step(check.w, 1, check)
