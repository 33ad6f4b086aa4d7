from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block

class SoftmaxAscent:
    def __init__(
        self,
        block: Block,
        n_classes: int,
        row_weights: Floats,
        rows: Floats,
        copies: Floats,
        inv_l2: float,
        intercept_inv_l2: float,
        step_scale: float,
    ) -> None: ...
    def sweep(self, starts: Integers, chunk: int) -> float: ...
