"""The settings and refusals that all first-order solvers have."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nimsparse._utils.checks import require_choice, require_number
from nimsparse.errors import OptionError, option
from nimsparse.solvers.base import Solver
from nimsparse.solvers.costs import Shape

# Bytes per weight: the kernel's struct, and the vectors for step sizes, checks and extrapolation.
WEIGHT_BYTES = 96 + 36 * 8
# Bytes per row for importance sampling: the Lipschitz constants, their temporaries, the repeats and the order.
PLAN_BYTES = 10 * 8


@dataclass(frozen=True, kw_only=True)
class FirstOrder(Solver):
    order: str = "random"
    step: float = 1.0
    adapt: bool = True

    orders: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        require_choice("order", self.order, self.orders)
        require_number("step", self.step, above=True)
        if not isinstance(self.adapt, bool):
            raise OptionError(f"adapt must be True or False; got {self.adapt!r}")

    @property
    def streams(self) -> bool:
        return self.order != "random"

    def refusal(self, shape: Shape) -> str | None:
        if shape.n_outputs > 1:
            return f"it fits one margin a row; for more than two classes set {option('multi_class', 'ovr')}"
        if not shape.penalty.separable:
            return "the penalty or the ball couples the weights, so that their updates cannot lag"
        if not shape.local:
            return "it takes the rows one at a time, and these are spread over a cluster"
        if not (shape.in_memory or self.streams):
            return "it needs the rows in memory, unlike 'sig' and 'sig-m'"
        if shape.n_columns > np.iinfo(np.int32).max:
            return "it takes at most 2^31 - 1 columns in use"
        return None

    def memory(self, shape: Shape) -> int:
        planned = shape.in_memory and (self.order == "reshuffle" or not self.streams)
        return WEIGHT_BYTES * shape.size + PLAN_BYTES * shape.n_rows * planned
