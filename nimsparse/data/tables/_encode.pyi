from typing import Any

from nimsparse._utils.arrays import AnyArray, Floats, Integers

def count_codes(codes: AnyArray, n_texts: int) -> Integers: ...
def write_rows(
    columns: list[tuple[Any, ...]], indptr: Integers, indices: AnyArray, values: Floats
) -> None: ...
