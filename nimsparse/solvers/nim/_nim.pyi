from enum import IntEnum

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.objective.losses._loss import LossKernel
from nimsparse.subproblem._active_set import ActiveSet

class Sum(IntEnum):
    LOSS_VALUE = 0
    ABS_SLOPES = 1
    CURVATURE = 2
    DUAL_GAP = 3
    ABS_DUALS = 4
    VECTORS = 5

def visit(
    block: Block,
    ranges: Integers | None,
    loss: LossKernel,
    w: Floats,
    total_weight: float,
    state: Floats,
    gram: Gram,
    floor: float,
    rtol: float,
    negligible: float,
    whole: bool,
    with_dual: bool,
) -> Floats: ...

class NewtonSteps:
    point: Floats
    gain: float
    objective: float
    failed: bool
    def __init__(
        self,
        block: Block,
        loss: LossKernel,
        w: Floats,
        total_weight: float,
        gram: Gram,
        inner: ActiveSet,
        floor: float,
        fade_from: float,
        rtol: float,
        damping: float,
        min_damping: float,
    ) -> None: ...
    def penalise(self, l1: Floats, l2: Floats, lower: Floats, upper: Floats) -> None: ...
    def measure(self, with_dual: bool) -> Floats: ...
    def solve(self) -> None: ...
