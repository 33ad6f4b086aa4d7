from typing import Any

from nimsparse.objective.losses._loss import LossKernel
from nimsparse.solvers.wide._ascent import Ascent

class DualAscent(Ascent):
    def __init__(self, loss: LossKernel, *state: Any, kinked: bool = False) -> None: ...
