"""Fit small random problems on one thread, and list those that do not converge in time.

A converged fit is then pushed on to a tighter tolerance. If that ends below its lower bound, the claim was false.
"""

import time
import warnings
from statistics import median
from typing import Any

import nimsparse
from asv_bench import command_line
from asv_bench.data import datasets
from asv_bench.data.random_problems import random_problem
from asv_bench.measuring.tables import duration, print_table

N_PROBLEMS = 600
# The second fit gets this many epochs, and the comparison allows for this rounding of the objective.
CONFIRMING_EPOCHS, ROUNDING = 2, 1e-13


def outcome(X: Any, y: Any, options: dict[str, Any], limit: float) -> tuple[str, float]:
    """What happened, and the seconds of CPU that the fit took."""
    start = time.process_time()

    def watch(epoch: float, gap: float | None) -> None:
        if time.process_time() - start > limit:
            raise TimeoutError

    try:
        model = nimsparse.fit(X, y, n_threads=1, progress=watch, **options)
    except TimeoutError:
        return "too slow", time.process_time() - start
    seconds, report = time.process_time() - start, model.report
    if not report.converged:
        return "not converged", seconds
    further = nimsparse.fit(X, y, warm_start=model, tol=1e-12, max_epochs=CONFIRMING_EPOCHS, **options).report
    false = further.objective < report.objective - report.gap - ROUNDING * abs(report.objective)
    return "false claim" if false else "converged", seconds


def main() -> int:
    parser = command_line.new_parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=datasets.scaled(N_PROBLEMS, least=3), help="of problems")
    parser.add_argument("--limit", type=float, default=3.0, help="seconds of CPU for one fit")
    arguments = command_line.start(parser)
    warnings.simplefilter("ignore", nimsparse.ConvergenceWarning)
    rows, times = [], []
    for seed in range(arguments.first, arguments.first + arguments.count):
        title, X, y, options = random_problem(seed)
        verdict, seconds = outcome(X, y, options, arguments.limit)
        times.append(seconds)
        if verdict != "converged":
            rows.append([str(seed), title, verdict, duration(seconds)])
    total = [
        "all",
        f"{len(times)} problems",
        f"{len(times) - len(rows)} converged",
        f"median {duration(median(times))}",
    ]
    print_table("The sweep", ("seed", "problem", "outcome", "CPU time"), [*rows, total])
    return int(any(row[2] == "false claim" for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
