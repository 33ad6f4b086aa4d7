from nimsparse._utils.arrays import AnyArray, Floats, Integers

IS_QUICKER: bool
ROUNDING: float

def grid_through(X: AnyArray, rows: Integers, n_rows: int) -> Floats | None: ...
