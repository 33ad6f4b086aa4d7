from nimsparse._utils.arrays import Floats
from nimsparse.objective.penalties._penalty import PenaltyKernel

class Iteration:
    iterations: int
    finished: bool
    indefinite: bool
    def __init__(
        self, hessian: Floats, diagonal: Floats, accuracy: float, tolerance: float, most: int
    ) -> None: ...

class ConjugateGradient(Iteration):
    def solve(self, right_side: Floats, factor: Floats | None = None) -> Floats: ...

class FastGradient(Iteration):
    lipschitz: float
    def minimise(
        self, penalty: PenaltyKernel, start: Floats, gradient: Floats, lipschitz: float
    ) -> Floats: ...
