"""A softmax ignores what a column adds to all its classes alike, so along such a shift the diagonal is far too stiff.

Only l2 and the classes that rest off the face hold a shift. A soft shift therefore gets a term of its own in the
preconditioner, as the coarse level of a two-level method does. On word counts under bounds or the elastic net, CG then
takes 5 to 20 times fewer steps to a tight tolerance.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask

# A shift is soft if it has this many times less curvature than the diagonal says. From word counts and tables.
SOFTER = 3.0
# It counts as having at least this fraction, which keeps the rounding of its residual harmless.
LEAST_CURVATURE = 1e-8


@dataclass(frozen=True)
class SoftShifts:
    """For each weight that takes part: its place, its column, and the inverse curvature that the diagonal misses."""

    places: Integers
    columns: Integers
    gains: Floats

    def moves(self, residual: Floats) -> Floats:
        """Of the weights at `places`."""
        return self.gains * np.bincount(self.columns, residual[self.places])[self.columns]

    def blocked(
        self, residual: Floats, w: Floats, lower: Floats, upper: Floats
    ) -> tuple[Self, Floats | None]:
        """The shifts whose moves stay in the box; and if others would not, `w` with those taken to its edge."""
        moves, start = self.moves(residual), w[self.places]
        edges = np.where(moves < 0, lower[self.places], upper[self.places])
        rooms = np.divide(edges - start, moves, out=np.full(len(moves), np.inf), where=moves != 0)
        lengths = np.ones(self.columns.max(initial=-1) + 1)
        np.minimum.at(lengths, self.columns, rooms)
        lengths = lengths[self.columns]
        if (free := lengths >= 1).all():
            return self, None
        w = w.copy()
        w[self.places] = np.where(free, start, np.where(rooms == lengths, edges, start + lengths * moves))
        return type(self)(self.places[free], self.columns[free], self.gains[free]), np.clip(w, lower, upper)


@dataclass(frozen=True)
class Shifts:
    columns: Integers
    """For each weight."""
    diagonal: Floats
    """The loss's curvature in each weight."""
    totals: Floats
    """For each column, its sum over all the classes, among the weights or not."""

    @classmethod
    def of_all(cls, diagonal: Floats, n_classes: int) -> Self:
        totals = diagonal.reshape(n_classes, -1).sum(axis=0)
        return cls(np.tile(np.arange(len(totals)), n_classes), diagonal, totals)

    def soft(self, face: Mask, added: Floats, share: float) -> SoftShifts:
        """For the Hessian plus diag(`added`) on the face, in a preconditioner that counts the loss by `share`."""
        places = face.nonzero()[0]
        columns, count = self.columns[places], len(self.totals)
        moving, held = (np.bincount(columns, part[places], count) for part in (self.diagonal, added))
        diagonal = share * moving + held
        # The resting classes' curvature bounds what ties the moving ones to them.
        curvature = np.maximum(share * np.maximum(self.totals - moving, 0) + held, LEAST_CURVATURE * diagonal)
        kept = (SOFTER * curvature < diagonal)[columns]
        columns = columns[kept]
        return SoftShifts(places[kept], columns, 1 / curvature[columns] - SOFTER / diagonal[columns])
