from typing import Any

from nimsparse._utils.arrays import AnyArray, Integers

def narrowed(X: Any, columns: Integers) -> tuple[AnyArray, AnyArray, AnyArray]: ...
