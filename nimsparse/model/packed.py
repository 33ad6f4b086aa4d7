"""A model's weights, kept as their non-zeros until someone asks for the array."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers


@dataclass(frozen=True)
class PackedWeights:
    """Under l1 on wide data, the models of a path would otherwise outweigh the data."""

    outputs: Integers
    places: Integers
    values: Floats
    shape: tuple[int, ...]
    columns: Integers | None
    """The model's, which those of a path share."""

    @classmethod
    def of(cls, weights: Floats, columns: Integers | None) -> Self:
        outputs, places = np.divmod(np.flatnonzero(weights != 0), max(weights.shape[-1], 1))
        return cls(outputs, places, np.atleast_2d(weights)[outputs, places], weights.shape, columns)

    @property
    def features(self) -> Integers:
        """The column of each value."""
        return self.places if self.columns is None else self.columns[self.places]

    def unpacked(self) -> Floats:
        weights = np.zeros(self.shape)
        np.atleast_2d(weights)[self.outputs, self.places] = self.values
        return weights

    def spread(self, zeros: Floats) -> Floats:
        """Write the values into an array over all the columns."""
        np.atleast_2d(zeros)[self.outputs, self.features] = self.values
        return zeros
