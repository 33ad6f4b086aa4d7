from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.objective.losses._loss import LossKernel

def add_batch(
    block: Block,
    loss: LossKernel,
    rows: Integers,
    w: Floats,
    total_weight: float,
    anchor: Floats | None = None,
    gram: Gram | None = None,
) -> Floats: ...
