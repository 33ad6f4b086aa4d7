from collections.abc import Sequence

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block

class Ascent:
    def __init__(
        self,
        block: Block,
        row_weights: Floats,
        rows: Floats,
        copies: Floats | Sequence[Floats],
        inv_l2: float,
        intercept_inv_l2: float,
        seed: int,
    ) -> None: ...
    def shuffle(self, chunk: int) -> None: ...
    def shuffle_moving(self) -> float: ...
    def select(self, rows: Integers) -> None: ...
    def sweep(self, step_scale: float, n_threads: int, n_rounds: int = 1) -> float: ...
    def revisit(self, step_scale: float, standing_out: float, worthwhile: float, most: float) -> float: ...
