from collections.abc import Callable, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

def map_in_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], length: float
) -> list[_Result]: ...
