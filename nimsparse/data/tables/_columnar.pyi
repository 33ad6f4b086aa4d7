from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data._rows import RowView

MAX_NUMBERS: int

class ColumnarView(RowView):
    def __init__(
        self,
        numbers: list[tuple[Floats, int]],
        factors: list[tuple[AnyArray, int, int]],
        n_rows: int,
        n_columns: int,
    ) -> None: ...
