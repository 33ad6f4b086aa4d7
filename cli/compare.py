"""`nimsparse compare`: several solvers on one problem."""

import csv
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import nimsparse
from nimsparse import ConvergenceWarning, MemoryLimitError, OptionError

from .options import (
    DataFiles,
    DataOptions,
    ModelOptions,
    PenaltyOptions,
    Quiet,
    Seed,
    TableOptions,
    Threads,
    Tolerance,
    check_early,
    chosen_solver,
    examples,
    option,
)
from .paths import check_paths, names_of
from .plots import INK, check_plot, line_style, new_figure, save_figure
from .progress import Progress
from .terminal import counted, duration, show_table, show_warning
from .wording import with_flags

if TYPE_CHECKING:
    from nimsparse import Model, Report

    from .inputs import TrainingData

EXAMPLES = examples(
    "compare train.svm --solvers nim,sag,sig --plot race.png",
    "compare train.svm --l1 0.001 --solvers nim:fgm,nim:active-set,saga",
)
DEFAULT_SOLVERS = ("nim", "newton", "saga", "sig")
# The optimum is found this much more exactly than the solvers aim for, so that their last errors are real.
REFERENCE_MARGIN = 1e-4
# Sums over many rows round at about this relative size; no smaller error can be told from zero.
ROUNDING = 1e-14
# Errors are cut off this far below the tolerance; the last step of a Newton method would squash the rest.
PLOTTED_BELOW_TOLERANCE = 1e-2
# More markers than this on a line hide it.
MARKERS_A_LINE = 25
# Times that differ by more than this factor get a logarithmic axis, so that the fastest stays readable.
LINEAR_TIME_RANGE = 20


@dataclass(frozen=True)
class Run:
    name: str
    report: "Report"
    optimum: float

    def relative(self, amount: float) -> float:
        return amount / (abs(self.optimum) or 1.0)

    @property
    def errors(self) -> list[float]:
        """One for each record of the history."""
        return [self.relative(max(record.objective - self.optimum, 0.0)) for record in self.report.history]

    @property
    def passes(self) -> list[float]:
        """One for each record. Epochs differ too much between solvers to compare their work by."""
        return [record.epoch if record.passes is None else record.passes for record in self.report.history]


def compare(
    data: DataFiles,
    *,
    solvers: Annotated[
        str | None,
        option("--solvers LIST", f"NAME or NAME:INNER, with commas (default: {','.join(DEFAULT_SOLVERS)})."),
    ] = None,
    plot: Annotated[Path | None, option("--plot FILE", "Draw the errors to a .png, .svg or .pdf.")] = None,
    as_csv: Annotated[bool, option("--csv", "Print every epoch as CSV, not the table.")] = False,
    quiet: Quiet = False,
    columns: TableOptions,
    modelling: ModelOptions,
    penalty: PenaltyOptions,
    reading: DataOptions,
    tol: Tolerance = 1e-8,
    max_epochs: Annotated[
        float, option("--max-epochs N", "Stop after N epochs, each one pass or more.", "Solver")
    ] = 50,
    threads: Threads = None,
    seed: Seed = 0,
) -> None:
    """Race solvers on one problem: error against passes over the data, and seconds."""
    arguments = modelling.arguments() | penalty.arguments() | {"n_threads": threads, "seed": seed}
    limits = {"tol": tol, "max_epochs": max_epochs}
    check_early(nimsparse.plan, arguments | limits)
    if plot is not None:
        check_plot(plot)
    check_paths([*data, *reading.files], [plot])
    entrants = _entrants(solvers)
    from .inputs import read_training_data

    rows = read_training_data(data, reading, columns, threads, quiet)
    entrants = _able(entrants, rows, arguments | limits, required=solvers is not None)
    # Running first, the reference also warms the caches for whichever solver comes next.
    reference = _fit(
        "Finding the optimum", rows, arguments | {"tol": max(tol * REFERENCE_MARGIN, ROUNDING)}, quiet
    )
    # A callback makes a solver measure every epoch, off the clock.
    arguments |= limits | {"callback": lambda record: None}
    models = {
        name: _fit(f"Running {name}", rows, arguments | {"solver": solver}, quiet)
        for name, solver in entrants.items()
    }
    runs = _runs(models, reference, tol)
    (_write_csv if as_csv else _show)(runs)
    if plot is not None:
        shape = ("" if rows.is_table else f"{counted(len(rows.y), 'row')}, ") + counted(
            reference.n_features, "feature"
        )
        save_figure(_draw(runs, f"{names_of(data)} ({shape}): {reference.summary().problem}", tol), plot)


def _entrants(given: str | None) -> dict[str, Any]:
    if given is None:
        return {name: name for name in DEFAULT_SOLVERS}
    entrants = {}
    for entry in map(str.strip, given.split(",")):
        name, _, inner = entry.partition(":")
        entrants[entry] = chosen_solver(name, inner or None)
    return entrants


def _able(
    entrants: dict[str, Any], rows: "TrainingData", arguments: dict[str, Any], required: bool
) -> dict[str, Any]:
    """The entrants that can solve the problem. With `required`, one that cannot is an error and not a warning."""
    nimsparse.plan(rows.X, rows.y, **rows.per_row, **arguments)  # a fault in the problem is no solver's fault
    able = {}
    for name, solver in entrants.items():
        try:
            nimsparse.plan(rows.X, rows.y, solver=solver, **rows.per_row, **arguments)
            able[name] = solver
        except (OptionError, MemoryLimitError) as error:
            if required:
                raise
            show_warning(f"leaving out {name}: {with_flags(error)}")
    return able or {"auto": "auto"}


def _fit(title: str, rows: "TrainingData", arguments: dict[str, Any], quiet: bool) -> "Model":
    with warnings.catch_warnings(), Progress(title, quiet) as progress:
        warnings.simplefilter("ignore", ConvergenceWarning)  # the table says so
        return nimsparse.fit(rows.X, rows.y, progress=progress.fitting, **rows.per_row, **arguments)


def _runs(models: dict[str, "Model"], reference: "Model", tol: float) -> list[Run]:
    reports = {name: model.report for name, model in models.items() if model.report is not None}
    assert reference.report is not None
    everyone = [reference.report, *reports.values()]
    optimum = min(report.objective for report in everyone)
    if not any(r.converged or (r.gap is not None and r.gap <= tol * abs(optimum)) for r in everyone):
        show_warning("no run proved the optimum; errors are measured from the lowest objective found")
    return [Run(name, report, optimum) for name, report in reports.items()]


def _show(runs: list[Run]) -> None:
    rows = [
        [
            run.name,
            "yes" if run.report.converged else "no",
            f"{round(run.report.epochs, 1):g}",
            f"{round(run.passes[-1], 1):g}",
            duration(run.report.history[-1].seconds),
            f"{run.report.objective:#.12g}",
            f"{min(run.errors):.1e}",
            "none" if run.report.gap is None else f"{run.relative(run.report.gap):.1e}",
        ]
        for run in runs
    ]
    header = ["solver", "converged", "epochs", "passes", "time", "objective", "rel. error", "rel. gap"]
    show_table(header, rows, left=2)


def _write_csv(runs: list[Run]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["solver", "epoch", "seconds", "objective", "relative_error", "gap", "passes"])
    for run in runs:
        for record, error, passes in zip(run.report.history, run.errors, run.passes, strict=True):
            writer.writerow(
                [run.name, record.epoch, record.seconds, record.objective, error, record.gap, passes]
            )


def _draw(runs: list[Run], title: str, tol: float) -> Any:
    figure, (by_work, by_time) = new_figure(title, share_y=True)
    floor = max(tol * PLOTTED_BELOW_TOLERANCE, ROUNDING)
    for position, run in enumerate(runs):
        history, errors = run.report.history, [max(error, floor) for error in run.errors]
        style = line_style(position) | {
            "markevery": 1 + len(history) // MARKERS_A_LINE,
            "zorder": 3 + len(runs) - position,
        }
        label = (
            f"{run.name}: {counted(float(run.passes[-1]), 'pass', 'passes')}, {duration(history[-1].seconds)}"
        )
        by_work.plot(
            run.passes, errors, label=label if run.report.converged else f"{label} (stopped)", **style
        )
        by_time.plot([record.seconds for record in history], errors, **style)
    by_work.set(yscale="log", xlabel="passes over the data", ylabel="relative error of the objective")
    by_work.set_xlim(left=0)
    by_work.xaxis.get_major_locator().set_params(integer=True)
    by_time.set_xlabel("seconds")
    times = [run.report.history[-1].seconds for run in runs]
    if max(times) > LINEAR_TIME_RANGE * min(times) > 0:
        by_time.set_xscale("log", nonpositive="mask")
        by_time.set_xlim(left=min(times) / LINEAR_TIME_RANGE)
    else:
        by_time.set_xlim(left=0)
    if tol > floor:
        for panel in (by_work, by_time):
            panel.axhline(tol, color=INK, linestyle=":", linewidth=1)
        by_time.text(1.01, tol, "tol", color=INK, va="center", transform=by_time.get_yaxis_transform())
    figure.legend(loc="outside lower center", ncols=2 if len(runs) == 4 else min(len(runs), 3), frameon=False)
    return figure
