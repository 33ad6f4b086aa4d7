import numpy as np

PADDING: int
MAX_TOKEN_BYTES: int

def count(text: bytes | bytearray, size: int) -> tuple[int, int]: ...
def parse(
    text: bytes | bytearray,
    size: int,
    base: int,
    first_entry: int,
    labels_out: np.ndarray,
    row_ends_out: np.ndarray,
    columns_out: np.ndarray,
    values_out: np.ndarray,
) -> tuple[int, int, int, int, int, int, int, int]: ...
