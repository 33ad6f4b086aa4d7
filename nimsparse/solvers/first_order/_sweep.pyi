from collections.abc import Iterable

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.objective.losses._loss import LossKernel
from nimsparse.solvers.first_order._weights import LaggedWeights

class RowReader:
    def __init__(self, block: Block, centred: Integers, levels: Floats, ones: bool = False) -> None: ...

class ColumnSums(RowReader):
    def compute(self) -> Floats: ...

class RowNorms(RowReader):
    def compute(self, metric: Floats) -> Floats: ...

class Sweep(RowReader):
    def visit(
        self,
        weights: LaggedWeights,
        loss: LossKernel,
        orders: Iterable[Integers],
        *,
        total_weight: float,
        visits: float,
        repeats: Floats | None = None,
        slopes: Floats | None = None,
        snapshot: Floats | None = None,
        batch_size: int = 1,
    ) -> None: ...
