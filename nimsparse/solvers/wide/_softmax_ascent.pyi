from typing import Any

from nimsparse.solvers.wide._ascent import Ascent

class SoftmaxAscent(Ascent):
    def __init__(self, n_classes: int, *state: Any) -> None: ...
