"""Measure the memory that each case of the open race adds to its data.

Each case runs in a process of its own, at the default tolerance, and ends by reading its dense coefficients.
"""

import numpy as np
from scipy import sparse

from asv_bench import command_line
from asv_bench.measuring.footprint import added_resident_bytes
from asv_bench.measuring.isolated_fits import in_new_process
from asv_bench.measuring.tables import DASH, print_table
from asv_bench.racing.cases import chosen_cases
from asv_bench.racing.entrant import DEFAULT_TOL, ours
from asv_bench.racing.task import Task

HEADER = ("case", "solver", "data, MB", "dense block, MB", "added, MB", "less the block, over the data")
# The heap's layout differs from fit to fit, so the highest of these counts.
N_FITS = 3


def _solver_and_weights(task: Task) -> tuple[str, int]:
    answer = ours(task)(DEFAULT_TOL)
    return answer.solver, np.size(answer.intercepts[0]) * (task.X.shape[1] + task.intercept)


def measured(task: Task) -> list[str]:
    X, fit = task.X, ours(task)
    data = task.y.nbytes + (
        X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sparse.issparse(X) else X.nbytes
    )
    solver, n_weights = _solver_and_weights(task)  # imports are not a fit's memory
    block = 8 * n_weights**2 * (solver == "nim")
    peaks = [added_resident_bytes(lambda: fit(DEFAULT_TOL)) for _ in range(N_FITS)]
    known = [solver, f"{data / 1e6:.2f}", f"{block / 1e6:.2f}"]
    if None in peaks:
        return [*known, DASH, DASH]
    return [*known, f"{max(peaks) / 1e6:.2f}", f"{(max(peaks) - block) / data:.2f}"]


def main() -> None:
    parser = command_line.new_parser(__doc__)
    parser.add_argument("words", nargs="*", help="run the cases whose name or family has one of these")
    rows = []
    for name, case in chosen_cases(parser, command_line.start(parser).words):
        data = case.load()
        rows.append(
            [name + " (generated stand-in)" * data.stand_in, *in_new_process(measured, case.task(data))]
        )
    print_table("Memory in the open race", HEADER, rows)


if __name__ == "__main__":
    main()
