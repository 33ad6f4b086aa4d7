from nimsparse._utils.arrays import Floats
from nimsparse.data._rows import RowView

def add_hessian(
    view: RowView, row_weights: Floats, new: Floats, old: Floats | None, hessian: Floats, n_threads: int
) -> None: ...
