"""How many columns the blocks of Newton-CG's preconditioner cover, which `auto` needs without their kernels."""

import numpy as np

from nimsparse.solvers.costs import Shape

MAX_COLUMNS = 2000
# The blocks hold at most this many numbers for each entry of X, so that their packed factors are no larger than X.
NUMBERS_PER_ENTRY = 4
SPARSE_NUMBERS_PER_ENTRY = 0.05
# Once a problem has proved hard, they may hold this many in any case.
HARD_NUMBERS = 1e6


def block_size(shape: Shape, hard: bool) -> int:
    """The weights in each output's block, the intercept included; 0 if blocks are of no use."""
    if not (shape.in_memory and shape.penalty.smooth and shape.n_rows >= shape.n_columns):
        return 0
    if hard:
        room = max(block_size(shape, False) ** 2, HARD_NUMBERS / shape.n_outputs)
    elif shape.packs_rows:
        room = NUMBERS_PER_ENTRY * shape.n_rows * shape.n_columns / shape.n_outputs
    else:
        room = SPARSE_NUMBERS_PER_ENTRY * shape.n_entries
    size = min(int(room**0.5), MAX_COLUMNS, shape.size // shape.n_outputs)
    return size if size > 1 and block_bytes(shape, size) <= (shape.memory_budget or np.inf) / 2 else 0


def block_bytes(shape: Shape, size: int) -> int:
    """The factors, the threads' sums, and a copy of the columns if they are not all."""
    copied = min(shape.n_entries, size * shape.n_rows) if size < shape.size // shape.n_outputs else 0
    return (2 * shape.n_outputs + 8 * 5) * size**2 + 12 * copied
