from nimsparse._utils.arrays import AnyArray, Floats, Integers

class SparseGram:
    def __init__(self, indptr: AnyArray) -> None: ...
    def clear(self) -> None: ...
    def append(
        self,
        rows: AnyArray,
        values: Floats | None,
        starts: Integers,
        counts: Integers,
        first: int,
        factors: Floats | None,
    ) -> tuple[Floats, int]: ...
