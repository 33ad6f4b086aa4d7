from typing import Any

from nimsparse._utils.arrays import Floats, Integers

def hessian_rows(
    by_columns: Any, columns: Integers, classes: Integers, first: int, own: Floats, coupling: Floats
) -> Floats: ...
