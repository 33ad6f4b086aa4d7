from typing import Any

from nimsparse._utils.arrays import AnyArray, Floats

def subtract(X: Any, levels: Floats, indptr: AnyArray, indices: AnyArray, values: Floats) -> int: ...
