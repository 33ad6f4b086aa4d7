from nimsparse._utils.arrays import Floats

class RowView:
    n_rows: int
    n_columns: int
    n_entries: int
    tile_rows: int
    dense: bool
    sums_on_grid: bool

class Gram:
    n_threads: int
    single: bool
    def __init__(
        self, n_columns: int, size: int, n_threads: int, single: bool = False, grid: Floats | None = None
    ) -> None: ...
    def total(self) -> Floats: ...
