from nimsparse._utils.arrays import Floats

class ActiveSet:
    iterations: int
    def __init__(self, capacity: int) -> None: ...
    def minimise(
        self,
        hessian: Floats,
        diagonal: Floats,
        gradient: Floats,
        w: Floats,
        l1: Floats,
        lower: Floats,
        upper: Floats,
        accuracy: float,
        same_matrix: bool,
    ) -> bool: ...
