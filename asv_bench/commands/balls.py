"""Compare the contracting methods with first-order ones in 2-norm balls.

These are Figures 2 and 3 of Doikov and Nesterov (2020): logistic loss, without an intercept. Each method gets
the same time. Passes that only measure a baseline's error are not timed; nimsparse's stopping tests are.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.ball_baselines import FastGradient, FrankWolfe, ProjectedSGD, ProjectedSVRG
from asv_bench.data import datasets
from asv_bench.measuring.tables import DASH, duration, log, power_of_ten, print_table
from nimsparse.convergence.history import EpochRecord
from nimsparse.solvers.base import Solver

FIGURES = {2: ("w8a", (10.0, 50.0, 250.0)), 3: ("tall", (10.0,))}
LEVELS = (1e-2, 1e-4, 1e-6)
STEPS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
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
            baselines = {solver.name: solver for solver in (FrankWolfe(), FastGradient())}
        else:
            ours = ["nim", "snewton", "svrnewton"]
            tuned = map(self.tuned, (ProjectedSGD, ProjectedSVRG))
            baselines = {f"{solver.name}, step {solver.step:g}": solver for solver in tuned}
        return {name: name for name in ours} | baselines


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

    figure = Figure(figsize=(4.5 * len(panels), 4), layout="constrained")
    for axes, (title, (traces, optimum)) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for name, history in traces.items():
            errors = [max(record.objective - optimum.objective, optimum.gap) for record in history]
            axes.semilogy([record.seconds for record in history], errors, label=name)
        axes.set(title=title, xlabel="seconds", ylabel="objective - optimum")
        axes.legend()
    figure.savefig(path)


def main() -> None:
    parser = command_line.new_parser(__doc__)
    parser.add_argument("--figure", type=int, nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--radius", type=float, nargs="+", help="by default 10 50 250 on w8a, and 10 on tall")
    parser.add_argument("--seconds", type=float, default=SECONDS * datasets.scale(), help="for each method")
    parser.add_argument("--plot", type=Path, help="draw the errors against time into this file")
    arguments, panels = command_line.start(parser), {}
    header = [
        "method",
        *(f"to {power_of_ten(level)}" for level in LEVELS),
        "least error",
        "least certificate / error",
    ]
    for figure in arguments.figure:
        name, radii = FIGURES[figure]
        X, y = datasets.load(name)
        for radius in arguments.radius or radii:
            case, title = BallProblem(X, y, radius), f"{datasets.label(name)}, radius {radius:g}"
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
