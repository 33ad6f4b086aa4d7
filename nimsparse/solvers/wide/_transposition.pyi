from typing import Any

from nimsparse._utils.arrays import AnyArray, Floats, Integers

class Transposition:
    thread_counts: AnyArray
    def __init__(self, X: Any) -> None: ...
    def copy(
        self, columns: Integers, starts: Integers, rows: AnyArray | None, values: Floats | None
    ) -> None: ...
