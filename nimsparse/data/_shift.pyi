from typing import Any

from nimsparse._utils.arrays import AnyArray, Floats, Integers

def subtract(X: Any, columns: Integers, levels: Floats, indptr: AnyArray, indices: AnyArray, values: Floats) -> int: ...
