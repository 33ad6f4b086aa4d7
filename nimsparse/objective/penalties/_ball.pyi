from nimsparse._utils.arrays import Floats, Mask
from nimsparse.objective.penalties._penalty import PenaltyKernel

class BallKernel(PenaltyKernel):
    def __init__(
        self, l1: Floats, l2: Floats, lower: Floats, upper: Floats, held: Mask, radius: float, norm: int
    ) -> None: ...
    def relative_norm(self, w: Floats) -> float: ...
    def drawn_in(self, w: Floats) -> Floats: ...
    def multiplier(self, Xt_dual: Floats) -> float: ...

class OffCentreBallKernel(BallKernel):
    def __init__(
        self,
        l1: Floats,
        l2: Floats,
        lower: Floats,
        upper: Floats,
        held: Mask,
        radius: float,
        norm: int,
        kinks: Floats,
    ) -> None: ...
