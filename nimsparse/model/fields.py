"""What a model holds. The file formats read and write this, and `Model` adds what can be done with it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimsparse._utils.arrays import Floats
from nimsparse.data.encoding import Encoding
from nimsparse.model.covariance import Covariance
from nimsparse.model.report import Report
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.losses.registry import loss_named

# Losses that only LIBLINEAR fits, each with one of ours that predicts in the same way.
PREDICTS_LIKE = {"crammer_singer": "squared_hinge", "absolute": "squared"}
NOT_GIVEN = -1


@dataclass(eq=False, repr=False)
class ModelFields:
    """`Model` documents each field."""

    loss: str
    n_features: int
    columns: NDArray[np.int64] | None
    weights: Floats
    intercept: Any
    classes: NDArray[Any] | None = None
    multi_class: str | None = None
    index_base: int = NOT_GIVEN
    settings: dict[str, Any] = field(default_factory=dict)
    report: Report | None = None
    covariance: Covariance | None = None
    tie_order: list[int] | None = None
    index_base_assumed: bool = False
    encoding: Encoding | None = None

    def __post_init__(self) -> None:
        if self.index_base == NOT_GIVEN:
            self.index_base, self.index_base_assumed = 0, True

    @property
    def used_columns(self) -> NDArray[np.int64]:
        """The column of each entry of `weights`: `columns`, with None spelled out."""
        return np.arange(self.n_features, dtype=np.int64) if self.columns is None else self.columns


def loss_of(spec: str) -> Loss:
    """The loss by which a model predicts."""
    return loss_named(PREDICTS_LIKE.get(spec, spec))
