"""Which rows an epoch visits, how often and in what order.

The step size is limited by the largest Lipschitz constant of a row's gradient. So a row whose constant is far
above the mean is cut into equal parts that are visited separately, which is a form of importance sampling.
"""

import math
from collections.abc import Iterator

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import PIECE_ROWS, Block
from nimsparse.data.sources import spread_order
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.problem import Problem
from nimsparse.solvers.first_order.metric import Metric

CYCLIC_ORDERS = ("cyclic", "shuffled")
RANDOM_ORDERS = ("random", "reshuffle")
# How far a margin is expected to move before the constants are estimated again.
# Ignoring the curvature that far away costs 11% more passes, and ignoring the slope 6%.
MARGIN_REACH = 0.5
# A part's constant is at most this many times the mean row's. Without cutting, 45% more passes.
CUT = 1.5
# A cyclic order cuts rows only if one is this many times over that limit.
# Cutting sooner makes SIG's fit of Gaussian rows in test_work.py exceed its bound on passes.
CYCLIC_TOLERANCE = 3.0
# Chunks of the shuffled order are short enough to mix a sorted file, and if possible long enough to prefetch.
CHUNKS_WANTED, LONGEST_CHUNK = 4096, 16


def nearby_curvatures(loss: Loss, block: Block, w: Floats) -> Floats:
    """Each row's largest curvature near its margin. A steep slope counts too: it will carry the margin far."""
    margins = block.margins(w)
    _, slopes, largest = loss.kernel.evaluate(block.y, margins)
    np.maximum(largest, MARGIN_REACH * np.abs(slopes), out=largest)
    for shift in (-MARGIN_REACH, MARGIN_REACH):
        np.maximum(largest, loss.kernel.evaluate(block.y, margins + shift)[2], out=largest)
    return np.minimum(largest, loss.max_curvature)


class Visits:
    """The plan of an epoch, from the rows' Lipschitz constants near `w`."""

    def __init__(self, problem: Problem, metric: Metric, w: Floats, order: str, *, cut: bool) -> None:
        self.problem, self.metric, self.w, self.order = problem, metric, w, order
        rows = problem.rows
        self._kept: dict[str, np.ndarray] = {}
        total, self.max_lipschitz = rows.reduce(
            self._sum_and_max, lambda a, b: (a[0] + b[0], max(a[1], b[1]))
        )
        # The number of visits in an epoch.
        self.count = rows.n_rows
        limit = CUT * total / rows.n_rows
        threshold = limit * (1 if order in RANDOM_ORDERS else CYCLIC_TOLERANCE)
        self.limit = limit if cut and 0 < threshold < self.max_lipschitz < math.inf else None
        if self.limit is not None:
            self.count = rows.reduce(self._count_parts)
            self.max_lipschitz = self.limit * self.count / rows.n_rows

    def _lipschitz(self, piece: Block) -> Floats:
        problem = self.problem
        lipschitz = nearby_curvatures(problem.loss, piece, self.w) * self.metric.row_norms(piece)
        row_weights = piece.row_weights(problem.total_weight)
        return np.where(row_weights > 0, lipschitz * row_weights * problem.rows.n_rows, 0.0)

    def _by_pieces(self, block: Block) -> Iterator[Floats]:
        if self.order in RANDOM_ORDERS and self.problem.rows.in_memory:
            if "lipschitz" not in self._kept:
                self._kept["lipschitz"] = self._lipschitz(block)
            return iter([self._kept["lipschitz"]])
        return map(self._lipschitz, block.pieces())

    def _sum_and_max(self, block: Block) -> tuple[float, float]:
        parts = np.array([(part.sum(), part.max()) for part in self._by_pieces(block)])
        return float(parts[:, 0].sum()), float(parts[:, 1].max())

    def repeats(self, block: Block) -> Floats | None:
        """The parts that each row is cut into; None if no row is cut."""
        if self.limit is None:
            return None
        repeats = self._kept.get("repeats")
        if repeats is None:
            repeats = np.maximum(np.ceil(np.concatenate(list(self._by_pieces(block))) / self.limit), 1)
            if self.problem.rows.in_memory:
                self._kept["repeats"] = repeats
        return repeats

    def _count_parts(self, block: Block) -> int:
        repeats = self.repeats(block)
        return block.n_rows if repeats is None else int(repeats.sum())

    def orders(self, block: Block, repeats: Floats | None, rng: np.random.Generator) -> Iterator[Integers]:
        """The block's row numbers for one epoch, in consecutive arrays."""
        n_rows = block.n_rows
        if repeats is None:
            if self.order == "random":
                yield from (rng.integers(n_rows, size=len(part)) for part in _fixed_order(n_rows, False))
            elif self.order == "reshuffle":
                yield rng.permutation(n_rows)
            else:
                yield from _fixed_order(n_rows, self.order == "shuffled")
            return
        parts = self._kept.get("parts")
        if parts is None:
            parts = self._parts(repeats.astype(np.int64))
            if self.problem.rows.in_memory:
                self._kept["parts"] = parts
        if self.order == "random":
            yield parts[rng.integers(len(parts), size=len(parts))]
        else:
            yield rng.permutation(parts) if self.order == "reshuffle" else parts

    def _parts(self, repeats: Integers) -> Integers:
        """Each row as often as it has parts; in a cyclic order those are evenly spaced."""
        n_rows = len(repeats)
        if self.order in RANDOM_ORDERS:
            return np.repeat(np.arange(n_rows), repeats)
        rows = np.concatenate(list(_fixed_order(n_rows, self.order == "shuffled")))
        repeats = repeats[rows]
        places = np.repeat(np.arange(n_rows), repeats)
        turns = np.arange(len(places)) - (np.cumsum(repeats) - repeats)[places]
        return rows[places[np.argsort((turns + (places + 0.5) / n_rows) / repeats[places], kind="stable")]]


def _fixed_order(n_rows: int, shuffled: bool) -> Iterator[Integers]:
    if not shuffled:
        yield from (np.arange(row, min(row + PIECE_ROWS, n_rows)) for row in range(0, n_rows, PIECE_ROWS))
        return
    length = min(max(n_rows // CHUNKS_WANTED, 1), LONGEST_CHUNK)
    starts = spread_order(-(-n_rows // length)) * length
    for first in range(0, len(starts), PIECE_ROWS // length):
        rows = (starts[first : first + PIECE_ROWS // length, None] + np.arange(length)).ravel()
        yield rows[rows < n_rows]
