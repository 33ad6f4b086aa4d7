"""NIM's model when the rows are out of reach: each partition sends its share of H and of the linear term.

Partitions keep nothing between rounds. A group of rows is modelled at points that this side remembers, so
the rows' own models, which only the dual point needs, can be worked out again wherever the rows are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import PIECE_ROWS, Block
from nimsparse.native.simd import load_kernel
from nimsparse.objective.gap import Dual
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.nim.batches import Batch
from nimsparse.solvers.nim.models import CurvatureRule, SumModel, hessian_threads, measured

if TYPE_CHECKING:
    from nimsparse.solvers.nim import _nim
else:
    _nim = load_kernel("nimsparse.solvers.nim._nim")

# Groups save two or three passes, and each costs about five rounds: it must take this many rounds' time.
ROUNDS_A_GROUP = 3
# Fewer groups than the first save too little; more than the second save no further epoch.
FEWEST_GROUPS, MAX_GROUPS = 4, 8
# A smaller first group would mostly fit noise.
MIN_ROWS_PER_WEIGHT = 4
# What the groups' Hessians may take together.
GROUP_BYTES = 256 << 20
# A group takes this many stripes from each partition, so that it is mixed even if the rows are sorted.
STRIPES_PER_GROUP = 8


def max_groups(size: int) -> int:
    return max(1, min(MAX_GROUPS, GROUP_BYTES // (8 * size**2)))


def group_batch_size(shape: Shape) -> int:
    """Rows between two solves: all of them, unless a part of a pass still takes far longer than a round."""
    one_pass = (shape.gradient_cycles + shape.hessian_cycles()) / shape.concurrency
    affordable = int(one_pass / (ROUNDS_A_GROUP * shape.solve_cycles))
    groups = min(affordable, max_groups(shape.size), shape.n_rows // (MIN_ROWS_PER_WEIGHT * shape.size))
    return shape.n_rows if shape.loss.quadratic or groups < FEWEST_GROUPS else -(-shape.n_rows // groups)


@dataclass(frozen=True)
class Centre:
    """Where a group's rows were last seen, and where and how their curvature was taken."""

    w: Floats
    curved_at: Floats
    floor: float

    def row_models(self, loss: Loss, block: Block, out: Floats) -> None:
        """Each row's h and c, as `_nim` keeps them."""
        margins = block.margins(self.w)
        _, slopes, curvatures = loss.kernel.evaluate(block.y, margins)
        slopes_then = slopes
        if not np.array_equal(self.curved_at, self.w):
            _, slopes_then, curvatures = loss.kernel.evaluate(block.y, block.margins(self.curved_at))
        np.maximum(curvatures, self.floor * np.abs(slopes_then), out=out[0])
        out[1] = out[0] * margins - slopes


def stripes(block: Block, n_groups: int, group: int) -> Iterator[Block]:
    """The block's rows that belong to a group."""
    each = max(STRIPES_PER_GROUP if n_groups > 1 else 1, -(-block.n_rows // (n_groups * PIECE_ROWS)))
    count = each * n_groups
    for stripe in range(group, count, n_groups):
        start, stop = (block.n_rows * edge // count for edge in (stripe, stripe + 1))
        if start < stop:
            yield block if count == 1 else block.rows(start, stop)


@dataclass(frozen=True)
class PartitionVisit:
    """What one round asks of a partition."""

    loss: Loss
    w: Floats
    total_weight: float
    single: bool
    floor: float | None
    """None keeps the curvature, so that no Hessian is summed or sent."""
    n_groups: int
    groups: dict[int, Centre | None]
    """With centres, those old models' dual point is summed too, and the Hessian is a change from theirs."""

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        """As `sum_over`, with the Hessian packed."""
        sums, gram = self.sum_over(block)
        return sums, np.zeros(0) if self.floor is None else to_triangle(gram.total())

    def sum_over(self, block: Block, grid: Floats | None = None) -> tuple[Floats, Gram]:
        """The scalars of `_nim.Sum`, the gradient and any dual point's image; and the Hessian."""
        size, renews = len(self.w), self.floor is not None
        gram = Gram(block.n_columns, size, hessian_threads(size, block.n_entries), self.single, grid)
        sums = np.zeros(_nim.Sum.VECTORS + size * (1 + any(self.groups.values())))
        room = np.empty(2 * min(block.n_rows, PIECE_ROWS))
        for group, centre in self.groups.items():
            for stripe in stripes(block, self.n_groups, group):
                state = room[: 2 * stripe.n_rows].reshape(2, -1)
                if centre is None:
                    state.fill(0)
                else:
                    centre.row_models(self.loss, stripe, state)
                sums += _nim.visit(
                    stripe,
                    None,
                    self.loss.kernel,
                    self.w,
                    self.total_weight,
                    state,
                    gram,
                    self.floor or 0.0,
                    0.0 if renews else math.inf,
                    0.0,
                    True,
                    centre is not None,
                )[: len(sums)]
        return sums, gram


def to_triangle(matrix: Floats) -> Floats:
    """Half as much to send."""
    return matrix[np.tri(len(matrix), dtype=bool)]


def from_triangle(triangle: Floats, size: int) -> Floats:
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = triangle
    return matrix


@dataclass(frozen=True)
class GroupTerm:
    """A group's part of the model, over all partitions."""

    centre: Centre
    gradient: Floats
    hessian: Floats
    mean_curvature: float


class DistributedModel(SumModel):
    """Until the first check, groups of rows that cut across all partitions are renewed in turn, a round each.

    From then on every round visits all rows: near the optimum Newton's method needs the fewest rounds.
    """

    def __init__(self, problem: Problem, w: Floats, single: bool, batch_size: int) -> None:
        self.single = single
        self._first_groups = min(-(-problem.rows.n_rows // batch_size), max_groups(problem.size))
        super().__init__(problem, w)

    def restart(self, w: Floats) -> None:
        super().restart(w)
        self._n_groups = self._first_groups
        self._terms: dict[int, GroupTerm] = {}
        self._centres: dict[int, Centre] = {}
        self._hessian = np.zeros((len(w), len(w)))
        self._checked = False
        self._kept_last = False

    def hessian(self) -> Floats:
        return self._hessian

    def batches(self) -> Iterator[Batch]:
        """One for each group, whose number stands in `ranges`."""
        rows, count = self.problem.rows, 1 if self._checked else self._n_groups
        for group in range(count):
            yield Batch(
                rows.sample(), np.array([[group, group + 1]]), True, rows.n_rows * (group + 1) // count
            )

    def _round(
        self, floor: float | None, n_groups: int, groups: dict[int, Centre | None]
    ) -> tuple[Floats, Floats | None]:
        problem, size = self.problem, len(self.w)
        task = PartitionVisit(
            problem.loss, self.w, problem.total_weight, self.single, floor, n_groups, groups
        )
        sums, triangle = problem.rows.reduce(task)
        problem.count_passes(len(groups) / n_groups)
        self.empty = False
        return sums, None if floor is None else from_triangle(triangle, size)

    def _gradient_in(self, sums: Floats) -> Floats:
        return sums[_nim.Sum.VECTORS :][: len(self.w)]

    def _still_fits(self, term: GroupTerm, curvature: CurvatureRule) -> bool:
        """A group keeps its Hessian while its margins, and so its curvatures, move by less than the lag."""
        move = self.w - term.centre.curved_at
        return bool(move @ term.hessian @ move < curvature.rtol**2 * term.mean_curvature)

    def visit(self, batch: Batch, curvature: CurvatureRule) -> float:
        if self._checked:
            return self.synchronise(curvature, with_dual=False)[0].loss_value
        group = int(batch.ranges[0, 0])
        old = self._terms.get(group)
        kept = old is not None and self._still_fits(old, curvature)
        sums, hessian = self._round(None if kept else curvature.floor, self._n_groups, {group: None})
        gradient = self._gradient_in(sums)
        if hessian is None:
            assert old is not None
            self._terms[group] = replace(old, centre=replace(old.centre, w=self.w), gradient=gradient)
        else:
            centre = Centre(self.w, self.w, curvature.floor)
            self._terms[group] = GroupTerm(centre, gradient, hessian, float(sums[_nim.Sum.CURVATURE]))
            self._hessian = sum((term.hessian for term in self._terms.values()), np.zeros_like(hessian))
        self._centres[group] = self._terms[group].centre
        foreseen = 0.0 if old is None else old.gradient + old.hessian @ (self.w - old.centre.w)
        self.gradient = self.gradient + gradient - foreseen
        return float(sums[_nim.Sum.LOSS_VALUE])

    def synchronise(self, curvature: CurvatureRule, with_dual: bool) -> tuple[Measurement, Dual | None]:
        modelled = len(self._centres) == self._n_groups
        with_dual = with_dual and modelled
        # A check that asks for the dual point expects to be the last, and then a new Hessian would be wasted.
        hopeful = with_dual and curvature.rtol > 0 and not self._kept_last
        self._kept_last = modelled and (hopeful or self.problem.loss.quadratic)
        floor = None if self._kept_last else curvature.floor
        if with_dual:
            sums, hessian = self._round(floor, self._n_groups, dict(self._centres))
        else:
            sums, hessian = self._round(floor, 1, {0: None})
        if hessian is None:
            self._centres = {group: replace(centre, w=self.w) for group, centre in self._centres.items()}
        else:
            if with_dual:
                hessian += self._hessian
            else:
                # A fresh sum carries no rounding from earlier, larger ones.
                self._peak_diagonal.fill(0)
            self._hessian = hessian
            self._n_groups, self._centres = 1, {0: Centre(self.w, self.w, curvature.floor)}
        self.gradient, self._terms, self._checked = self._gradient_in(sums), {}, True
        return measured(self.problem, sums, with_dual)
