"""Compare the contracting methods with first-order ones in 2-norm balls.

These are Figures 2 and 3 of Doikov and Nesterov (2020): logistic loss, without an intercept. Each method gets
the same time. Passes that only measure a baseline's error are not timed; nimsparse's stopping tests are.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.ball_baselines import (
    FastGradient,
    FrankWolfe,
    ProjectedGradient,
    ProjectedSGD,
    ProjectedSVRG,
)
from asv_bench.data import datasets, race_sets
from asv_bench.measuring.tables import DASH, duration, log, power_of_ten, print_table
from nimsparse.convergence.history import EpochRecord
from nimsparse.solvers.base import Solver

FIGURES = {2: ("w8a",), 3: ("covtype_15k", "freMTPL2", "fashion")}
RADII = (10.0, 50.0, 250.0)
LEVELS = (1e-2, 1e-4, 1e-6)
STEPS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# A step is tuned by the objective that it reaches in a few epochs on the first rows.
TUNING_ROWS, TUNING_EPOCHS = 200_000, 4
OPTIMUM_TOL = 1e-10
SECONDS = 5.0


@dataclass(frozen=True)
class BallProblem:
    X: Any
    y: Any
    radius: float

    def fit(self, solver: str | Solver, **options: Any) -> nimsparse.Report:
        with warnings.catch_warnings(action="ignore", category=nimsparse.ConvergenceWarning):
            return nimsparse.fit(
                self.X, self.y, radius=self.radius, fit_intercept=False, solver=solver, **options
            ).report

    def trace(self, solver: str | Solver, seconds: float) -> list[EpochRecord]:
        return self.fit(solver, callback=lambda record: record.seconds > seconds).history

    def tuned(self, kind: type[ProjectedSGD]) -> ProjectedSGD:
        part = BallProblem(self.X[:TUNING_ROWS], self.y[:TUNING_ROWS], self.radius)
        candidates = (kind(step=step) for step in STEPS)
        return min(candidates, key=lambda solver: part.fit(solver, max_epochs=TUNING_EPOCHS).objective)

    def entrants(self, figure: int) -> dict[str, str | Solver]:
        if figure == 2:
            ours = ["nim", "contracting", "aggregating", "snewton", "svrnewton"]
            baselines = {
                solver.name: solver for solver in (FrankWolfe(), ProjectedGradient(), FastGradient())
            }
        else:
            ours = ["nim", "snewton", "svrnewton"]
            tuned = map(self.tuned, (ProjectedSGD, ProjectedSVRG))
            baselines = {f"{solver.name}, step {solver.step:g}": solver for solver in tuned}
        return {name: name for name in ours} | baselines


def two_classes(name: str) -> tuple[Any, Any, str]:
    """Covtype is scaled to [0, 1], as LIBSVM has it, with its first two covers against the rest."""
    if name in ("freMTPL2", "fashion"):
        data = race_sets.fashion() if name == "fashion" else race_sets.table(name)
        return data.X, data.y > 0, name + " (generated stand-in)" * data.stand_in
    X, y = datasets.load(name)
    if name == "covtype_15k":
        X, y = sparse.csr_array(X / np.maximum(abs(X).max(axis=0).toarray(), 1)), y <= np.unique(y)[1]
    return X, y, datasets.label(name)


def table_row(name: str, history: Sequence[EpochRecord], optimum: nimsparse.Report) -> list[str]:
    errors = [record.objective - optimum.objective for record in history]
    cells = [name]
    for level in LEVELS:
        reached = next(
            (record for record, error in zip(history, errors, strict=True) if error <= level), None
        )
        cells.append(DASH if reached is None else f"{duration(reached.seconds)} ({reached.epoch:.0f})")
    overestimates = [
        record.certificate / error
        for record, error in zip(history, errors, strict=True)
        if record.certificate is not None and error > optimum.gap
    ]
    least = f"{max(min(errors), optimum.gap):.1e} ({history[-1].epoch:.0f})"
    return [*cells, least, f"{min(overestimates):.3g}" if overestimates else DASH]


def plot(panels: dict[str, tuple[dict[str, list[EpochRecord]], nimsparse.Report]], path: Path) -> None:
    from matplotlib.figure import Figure

    n_columns = min(len(panels), len(RADII))
    n_rows = -(-len(panels) // n_columns)
    figure = Figure(figsize=(4.5 * n_columns, 4 * n_rows), layout="constrained")
    for place, (title, (traces, optimum)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(n_rows, n_columns, place)
        for name, history in traces.items():
            errors = [max(record.objective - optimum.objective, optimum.gap) for record in history]
            axes.semilogy([record.seconds for record in history], errors, label=name)
        axes.set(title=title, xlabel="seconds", ylabel="objective - optimum")
        axes.legend()
    figure.savefig(path)


def main() -> None:
    parser = command_line.new_parser(__doc__)
    parser.add_argument("--figure", type=int, nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--only", metavar="SET", help="of those figures' data sets, just this one")
    parser.add_argument("--radius", type=float, nargs="+", default=RADII[: datasets.scaled(len(RADII), 1)])
    parser.add_argument("--seconds", type=float, default=SECONDS * datasets.scale(), help="for each method")
    parser.add_argument("--plot", type=Path, help="draw the errors against time into this file")
    arguments, panels = command_line.start(parser), {}
    header = [
        "method",
        *(f"to {power_of_ten(level)}" for level in LEVELS),
        "least error",
        "least certificate / error",
    ]
    chosen = [
        (figure, name)
        for figure in arguments.figure
        for name in FIGURES[figure]
        if arguments.only in (None, name)
    ]
    for figure, name in chosen:
        X, y, shown = two_classes(name)
        for radius in arguments.radius:
            case, title = BallProblem(X, y, radius), f"{shown}, radius {radius:g}"
            log(title)
            optimum = case.fit("newton", tol=OPTIMUM_TOL)
            traces = {
                label: case.trace(solver, arguments.seconds)
                for label, solver in case.entrants(figure).items()
            }
            note = f"Epochs in brackets. Optimum {optimum.objective:.12g}, with a gap of {optimum.gap:.0e}."
            print_table(title, header, (table_row(*trace, optimum) for trace in traces.items()), note)
            panels[title] = traces, optimum
    if arguments.plot:
        plot(panels, arguments.plot)


if __name__ == "__main__":
    main()
