"""Measure the memory that a default NIM fit adds to its input.

A second fit, on half the rows, splits it into a part for each row and a fixed part.
"""

from collections.abc import Callable
from functools import partial

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.cases import Case
from asv_bench.comparison.entrants import FORMS, our_forms
from asv_bench.data import datasets
from asv_bench.measuring.footprint import added_resident_bytes, allocated_bytes
from asv_bench.measuring.tables import DASH, print_table

HEADER = ("case", "input", "X, MB", "resident, MB", "allocated, MB", "bytes a row", "fixed, MB", "d x d, MB")
NOTE = "Resident and allocated are peaks beyond the input. Bytes a row and the fixed part split the second."
WARM_UP_ROWS = 100


def megabytes(size: float | None) -> str:
    return DASH if size is None else f"{size / 1e6:.3f}" if size < 1e6 else f"{size / 1e6:.1f}"


def row(case: Case, form: str) -> list[str]:
    X, y = FORMS[form](case.X), case.y
    (n_rows, width), half = X.shape, len(y) // 2
    fit: Callable[..., object] = partial(nimsparse.fit, solver="nim", **case.options)
    small_X, small_y = datasets.generated(WARM_UP_ROWS, 2, 2)
    fit(small_X, small_y)  # imports are not the fit's memory
    resident, allocated = added_resident_bytes(partial(fit, X, y)), allocated_bytes(partial(fit, X, y))
    each_row = (allocated - allocated_bytes(partial(fit, X[:half], y[:half]))) / (n_rows - half)
    size = X.nbytes if form == "dense" else X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    peaks = map(megabytes, (size, resident, allocated))
    fixed = map(megabytes, (allocated - each_row * n_rows, 8 * (width + 1) ** 2))
    return [case.title, form, *peaks, f"{each_row:.1f}", *fixed]


def main() -> None:
    parser = command_line.new_parser(__doc__, ["a9a", *datasets.LARGE])
    command_line.add_penalty(parser, ["l2"])
    arguments = command_line.start(parser)
    cases = command_line.chosen_cases(arguments, intercept=True)
    print_table(
        "Memory of a NIM fit", HEADER, [row(case, form) for case in cases for form in our_forms(case)], NOTE
    )


if __name__ == "__main__":
    main()
