from nimsparse._utils.arrays import Floats

class ActiveSet:
    iterations: int
    operations: float
    def __init__(self, capacity: int, allowance: float = ...) -> None: ...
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
