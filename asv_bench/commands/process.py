"""Time the whole `nimsparse fit` process against `liblinear-train`.

From text file to model file, with logistic loss, C = 1 and no intercept. LIBLINEAR runs at each given -e,
and nimsparse at the loosest tolerance that gives an objective at least as low.
"""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import nimsparse
from asv_bench import command_line
from asv_bench.comparison import entrants
from asv_bench.comparison.attempts import LOOSEST_DIGITS, TIGHTEST_DIGITS, attempts
from asv_bench.comparison.cases import OPTIMUM_PROOF, Case, Weights
from asv_bench.data import datasets
from asv_bench.measuring.tables import duration, log, power_of_ten, print_table, ratio
from asv_bench.measuring.timing import best_time

TRAINER = "liblinear-train"
TRAINER_SOLVERS = {"l2": "0", "l1": "6"}
# LIBLINEAR's default, and a tolerance for those who want several digits.
TRAINER_TOLERANCES = (1e-2, 1e-4)
HEADER = ("case", "-e", TRAINER, "its error", "--tol", "nimsparse fit", "our error", "ratio")


def run(case: Case, words: list[str], model_file: Path) -> tuple[float, float]:
    """The best time of a command, and the relative error of the model that it writes."""
    seconds = best_time(partial(subprocess.run, words, check=True, stdout=subprocess.DEVNULL))
    model = nimsparse.load_model(model_file)
    weights = Weights(np.pad(model.coef, (0, case.X.shape[1] - len(model.coef))), 0.0)
    if not case.objective(weights) < np.log(2):
        raise RuntimeError(f"{case.title}: the model of {words[0]} is no better than zero weights")
    return seconds, case.error(weights)


def row(case: Case, eps: float, folder: Path) -> list[str]:
    data, model_file = str(datasets.path(case.name)), folder / "model"
    words = [TRAINER, "-q", "-s", TRAINER_SOLVERS[case.penalty], "-e", str(eps), data, str(model_file)]
    peer_seconds, peer_error = run(case, words, model_file)

    # The tolerance is found in memory, which saves reading the file for each try.
    accuracy, entrant = max(peer_error, OPTIMUM_PROOF), entrants.ours(case)[0]
    *_, last = attempts(case, entrant.prepare(case, entrant.form), LOOSEST_DIGITS, accuracy)
    for digits in range(last.digits, TIGHTEST_DIGITS + 1):
        tol = power_of_ten(10.0**-digits)
        words = [sys.executable, "-m", "nimsparse_cli", "fit", data, "-q", "--no-intercept", "--tol", tol]
        words += [f"--{case.penalty}", repr(case.strength), "-o", str(model_file)]
        seconds, error = run(case, words, model_file)
        if error <= accuracy:
            peer = [f"{eps:g}", duration(peer_seconds), f"{peer_error:.1e}"]
            return [case.title, *peer, tol, duration(seconds), f"{error:.1e}", ratio(peer_seconds / seconds)]
    raise RuntimeError(f"{case.title}: nimsparse does not reach LIBLINEAR's objective")


def main() -> None:
    parser = command_line.new_parser(__doc__, datasets.LARGE)
    command_line.add_penalty(parser, ["l2"])
    parser.add_argument(
        "-e", nargs="+", type=float, default=TRAINER_TOLERANCES, help="LIBLINEAR's tolerances"
    )
    arguments = command_line.start(parser)
    if any(datasets.SHAPES[name].targets != 2 for name in arguments.sets):
        parser.error("choose sets of two classes")
    if shutil.which(TRAINER) is None:
        print(f"Skipped: {TRAINER} is not installed.")
        return
    rows = []
    with TemporaryDirectory() as folder:
        for case in command_line.chosen_cases(arguments):
            for eps in arguments.e:
                rows.append(row(case, eps, Path(folder)))
                log(", ".join(rows[-1]))
    print_table("The whole process", HEADER, rows)


if __name__ == "__main__":
    main()
