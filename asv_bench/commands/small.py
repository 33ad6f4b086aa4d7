"""Time a fit of 100 rows against scikit-learn's.

The rows are generated, and every solver keeps its default tolerance.
"""

from functools import partial
from typing import Any

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.entrants import FORMS, installed
from asv_bench.data import datasets
from asv_bench.measuring.tables import duration, print_table, ratio
from asv_bench.measuring.timing import best_time

N_ROWS = 100
WIDTHS_AND_ROW_LENGTHS = ((10, 10), (100, 10))
# The first is scikit-learn's default. Its liblinear penalises the intercept, and so solves another problem.
PEER_SOLVERS = ("lbfgs", "newton-cholesky")
# A run takes about a millisecond, so many are needed to find one without interference.
REPEATS = 200


def peer_times(X: Any, y: Any, repeats: int) -> list[float | None]:
    if not installed("sklearn.linear_model"):
        return [None] * len(PEER_SOLVERS)
    from sklearn.linear_model import LogisticRegression

    fits = (partial(LogisticRegression(solver=solver).fit, X, y) for solver in PEER_SOLVERS)
    return [best_time(fit, repeats=repeats) for fit in fits]


def main() -> None:
    command_line.start(command_line.new_parser(__doc__))
    rows, repeats = [], datasets.scaled(REPEATS, least=1)
    for width, row_length in WIDTHS_AND_ROW_LENGTHS:
        X, y = datasets.generated(N_ROWS, width, row_length)
        for form in ("dense", "CSR"):
            ours = best_time(partial(nimsparse.fit, FORMS[form](X), y), repeats=repeats)
            peers = peer_times(FORMS[form](X), y, repeats)
            gain = min((peer / ours for peer in peers if peer), default=None)
            rows.append([f"{N_ROWS} x {width}", form, *map(duration, peers), duration(ours), ratio(gain)])
    header = ("shape", "input", *(f"scikit-learn {solver}" for solver in PEER_SOLVERS), "nimsparse", "ratio")
    print_table("A small fit", header, rows, f"Best of {repeats}. The ratio is to the faster peer.")


if __name__ == "__main__":
    main()
