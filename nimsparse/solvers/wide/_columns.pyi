from nimsparse._utils.arrays import AnyArray, Floats, Integers

class Coordinates:
    size: int
    n_entries: int
    def __init__(
        self,
        rows: AnyArray | None,
        values: Floats | None,
        starts: Integers,
        counts: Integers,
        outputs: Integers,
        n_rows: int,
        n_outputs: int,
    ) -> None: ...
    def dots(self, vectors: Floats) -> Floats: ...
    def moments(self, vectors: Floats, plain: Floats | None = None) -> Floats: ...
    def threads_for_rows(self) -> int: ...
    def combine(self, w: Floats) -> Floats: ...
    def sweep(
        self,
        order: Integers,
        w: Floats,
        terms: Floats,
        own: Floats,
        coupling: Floats | None,
        states: Floats,
        step_scale: float,
    ) -> float: ...
