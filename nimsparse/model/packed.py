"""A model's weights, kept as their non-zeros until someone asks for the array."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, untouched_zeros
from nimsparse.model.fields import ModelFields


@dataclass(frozen=True)
class PackedWeights:
    """Under l1 on wide data, the models of a path or of many classes would otherwise outweigh the data."""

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
        weights = untouched_zeros(self.shape)
        np.atleast_2d(weights)[self.outputs, self.places] = self.values
        return weights

    def spread(self, zeros: Floats) -> None:
        """Write the values into an array over all the columns."""
        np.atleast_2d(zeros)[self.outputs, self.features] = self.values


class PackedFields(ModelFields):
    """It may be given `PackedWeights`. Any look at `weights`, `columns` or `vars` turns those into the arrays."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.weights, PackedWeights):
            fields = super().__dict__
            fields["_packed"] = fields.pop("weights")
            del fields["columns"]

    def _still_packed(self) -> PackedWeights | None:
        """None also if either array has been assigned."""
        fields = super().__dict__
        return None if "weights" in fields or "columns" in fields else fields.get("_packed")

    def _count_nonzero(self) -> int:
        packed = self._still_packed()
        return len(packed.values) if packed else int(np.count_nonzero(self.weights))

    def _count_used(self) -> int:
        """The features that have a weight in any output."""
        packed = self._still_packed()
        return len(np.unique(packed.places)) if packed else int(np.atleast_2d(self.weights).any(axis=0).sum())

    if not TYPE_CHECKING:  # which would take `__getattr__` to allow any name

        @property
        def __dict__(self) -> dict[str, Any]:
            fields = super().__dict__
            if packed := fields.get("_packed"):
                fields.setdefault("weights", packed.unpacked())
                fields.setdefault("columns", None if packed.columns is None else packed.columns.copy())
                fields.pop("_packed", None)
            return fields

        @__dict__.setter
        def __dict__(self, fields: dict[str, Any]) -> None:
            vars(ModelFields)["__dict__"].__set__(self, fields)

        def __getattr__(self, name: str) -> Any:
            if name in ("weights", "columns") and name in vars(self):
                return vars(self)[name]
            return super().__getattribute__(name)
