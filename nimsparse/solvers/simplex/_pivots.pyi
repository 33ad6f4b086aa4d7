from typing import Any

from nimsparse.data._rows import RowView

class Pivots:
    def __init__(self, view: RowView, vertex: Any) -> None: ...
    def pivot(self) -> bool: ...
