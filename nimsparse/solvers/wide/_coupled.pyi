from typing import Any

from nimsparse._utils.arrays import Floats

class CoupledProduct:
    def __init__(self, X: Any, row_weights: Floats, size: int, n_outputs: int) -> None: ...
    def product(self, coupling: Floats, vector: Floats) -> Floats: ...
