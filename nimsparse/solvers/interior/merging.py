"""Merge the rows that lie far to one side of their kinks (Portnoy and Koenker, 1997).

The loss is linear there, so their mean stands for them all. If none of them crosses over, the small problem has the
optimum of the whole. Either way its dual point, shared out among them, is one of the whole.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import Block
from nimsparse.data.sources import MemoryRows
from nimsparse.objective.margins import LossByMargins
from nimsparse.solvers.costs import Shape

# At first this fraction of the rows stays apart, and at least this many for each weight.
NEAR_FRACTION, NEAR_PER_WEIGHT = 0.06, 8
# With more rows apart than this fraction, merging saves too little.
MOST_APART = 0.5


def rows_apart(shape: Shape) -> int:
    """How many rows to keep apart at first; 0 if merging does not suit the problem."""
    ramp, count = shape.loss.ramp, max(int(NEAR_FRACTION * shape.n_rows), NEAR_PER_WEIGHT * shape.size)
    one_kink = ramp is not None and not (ramp.softness or ramp.width)
    return count if one_kink and shape.penalty.has_gap and 2 * count <= MOST_APART * shape.n_rows else 0


class Merging:
    def __init__(self, whole: LossByMargins, w: Floats, count: int) -> None:
        errors = whole.block.margins(w) - whole.block.y
        self.whole, self.count, self.apart = whole, count, np.zeros(len(errors), bool)
        self.above, self.distances = errors > 0, np.abs(errors)
        self.apart[np.argpartition(self.distances, count)[:count]] = True

    def regroup(self, w: Floats) -> bool:
        """Set apart the rows that crossed at `w`, or if many did, twice as many near ones. False if no use is left."""
        crossed = ~self.apart & (self.above != (self.whole.block.margins(w) > self.whole.block.y))
        if crossed.sum() <= self.count:
            self.apart |= crossed
        else:
            self.count *= 2
            self.apart[np.argpartition(self.distances, self.count)[: self.count]] = True
        return bool(crossed.any() and max(self.apart.mean(), self.count / len(crossed)) < MOST_APART)

    def merged(self) -> LossByMargins:
        problem, block, weights = self.whole.problem, self.whole.block, self.whole.row_weights
        assert problem.loss.ramp is not None
        kinds = 2 * (problem.loss.ramp.signed & (block.y > 0)) + self.above
        kept, self.places = np.flatnonzero(self.apart), np.cumsum(self.apart) - 1
        groups = [group for kind in range(4) if (group := ~self.apart & (kinds == kind)).any()]
        for place, group in enumerate(groups, len(kept)):
            self.places[group] = place
        totals = np.bincount(self.places, weights)
        means = [
            block.transposed(weights * group / weights[group].sum(), block.n_columns) for group in groups
        ]
        X = (
            np.vstack([block.X[kept], *means])
            if block.is_dense
            else sparse.vstack([block.X[kept], sparse.csr_array(np.array(means))], "csr")
        )
        y, offset = (
            None if values is None else np.bincount(self.places, weights * values) / totals
            for values in (block.y, block.offset)
        )
        assert y is not None
        rows = MemoryRows(Block(X, y, totals * problem.total_weight, offset), problem.rows.features)
        return LossByMargins(replace(problem, rows=rows))

    def shared_out(self, merged: LossByMargins, duals: Floats) -> Floats:
        return (duals / merged.row_weights)[:, self.places] * self.whole.row_weights
