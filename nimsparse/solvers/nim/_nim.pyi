from enum import IntEnum

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.objective.losses._loss import LossKernel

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
