from nimsparse._utils.arrays import Floats

class RowView:
    n_rows: int
    n_columns: int
    n_entries: int
    tile_rows: int
    dense: bool

class Gram:
    n_threads: int
    single: bool
    def __init__(self, n_columns: int, size: int, n_threads: int, single: bool = False) -> None: ...
    def total(self) -> Floats: ...
