"""Time a penalty path against one fit, and cross-validation against scikit-learn's.

The data sets must have two classes. The cross-validation part needs scikit-learn.
"""

from collections.abc import Callable
from functools import partial
from statistics import mean
from typing import Any

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.entrants import installed
from asv_bench.data import datasets
from asv_bench.measuring.tables import duration, print_table, ratio
from asv_bench.measuring.timing import best_in_turns, seconds_of

STEPS = datasets.scaled(50, least=3)
TURNS, FITS_PER_TURN = 5, 12


def mean_seconds(fit: Callable[[], object]) -> float:
    """A mean over about as long as a path takes. The minimum of many short runs would be biased low."""
    return mean(seconds_of(fit) for _ in range(FITS_PER_TURN))


def path_rows(name: str, X: Any, y: Any) -> list[list[str]]:
    rows = []
    for kind, l1_ratio in (("l1", 1.0), ("l2", 0.0)):
        path = nimsparse.fit_path(X, y, penalties=STEPS, l1_ratio=l1_ratio)
        fit = partial(nimsparse.fit, X, y, C=1, l1_ratio=l1_ratio)
        fit_path = partial(nimsparse.fit_path, X, y, penalties=STEPS, l1_ratio=l1_ratio)
        single, whole = best_in_turns(TURNS, partial(mean_seconds, fit), partial(seconds_of, fit_path))
        proven = f"{path.converged.sum()} of {len(path)}"
        rows.append(
            [datasets.label(name), kind, duration(single), duration(whole), ratio(whole / single), proven]
        )
    return rows


def main() -> None:
    parser = command_line.new_parser(__doc__, ["a9a"])
    parser.add_argument("--only", choices=("path", "cv"))
    arguments = command_line.start(parser)
    sets = {name: datasets.load(name) for name in arguments.sets}
    if arguments.only != "cv":
        print_table(
            f"A path of {STEPS} penalties",
            ["data", "penalty", "one fit", "path", "in fits", "proven"],
            [row for name, data in sets.items() for row in path_rows(name, *data)],
            "Logistic loss with an intercept, default settings. "
            f"The single fit starts cold at C = 1; its time is a mean of {FITS_PER_TURN}.",
        )
    if arguments.only != "path":
        if installed("sklearn"):
            from asv_bench.comparison import cross_validation

            cross_validation.print_comparison(sets)
        else:
            print("Skipped: cross-validation needs scikit-learn.")


if __name__ == "__main__":
    main()
