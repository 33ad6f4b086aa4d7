from nimsparse._utils.arrays import Floats

class ActiveSet:
    iterations: int
    def __init__(
        self,
        hessian: Floats,
        diagonal: Floats,
        gradient: Floats,
        w: Floats,
        l1: Floats,
        lower: Floats,
        upper: Floats,
        factor: Floats,
    ) -> None: ...
    def descend(self, accuracy: float) -> None: ...
    def finish(self) -> bool: ...
