from nimsparse._utils.arrays import AnyArray
from nimsparse.data._rows import RowView

class CsrView(RowView):
    def __init__(
        self, indptr: AnyArray, indices: AnyArray, values: AnyArray | None, n_columns: int
    ) -> None: ...

class DenseView(RowView):
    def __init__(self, matrix: AnyArray) -> None: ...
