"""`nimsparse cv`: choose the penalty by cross-validation, and write the model refitted at it."""

import sys
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import nimsparse
from nimsparse import OptionError

from .exits import Exit
from .options import (
    DataFiles,
    DataOptions,
    ModelOptions,
    ModelOutput,
    Quiet,
    SolverOptions,
    TableOptions,
    check_early,
    examples,
    option,
)
from .paths import STANDARD_STREAM, check_paths, default_model_path, names_of
from .plots import check_plot, new_figure, save_figure
from .progress import Progress
from .summary import model_facts, show_json
from .terminal import show_facts, show_table, show_warning

if TYPE_CHECKING:
    from nimsparse import CrossValidation

EXAMPLES = examples(
    "cv adult.csv --target income --standardize --plot cv.png",
    "cv train.svm --score auc --rule 1se -o sparse.json",
    "cv train.svm --l1-ratio 0 --penalties 0.1,0.01,0.001 --folds 10",
)
# Taller than the other pictures, for the legends below the panels.
PLOT_INCHES = 4.9


class Rule(StrEnum):
    best = "best"
    one_standard_error = "1se"


def cv(
    data: DataFiles,
    *,
    output: ModelOutput = None,
    plot: Annotated[
        Path | None, option("--plot FILE", "Draw scores and weights to a .png, .svg or .pdf.")
    ] = None,
    as_json: Annotated[bool, option("--json", "Print one JSON object, not the table.")] = False,
    quiet: Quiet = False,
    folds: Annotated[str, option("--folds K", "How many folds, or loo for leave-one-out.", "Choice")] = "5",
    fold_column: Annotated[
        str | None, option("--fold-column COL", "A fold for each value of this column of a table.", "Choice")
    ] = None,
    score: Annotated[
        str | None, option("--score NAME", "log_loss, accuracy, auc, squared_error or deviance.", "Choice")
    ] = None,
    rule: Annotated[
        Rule, option("--rule RULE", "best, or 1se: the strongest within one standard error.", "Choice")
    ] = Rule.best,
    penalties: Annotated[
        str, option("--penalties N|LIST", "How many to try, or a list with commas.", "Penalty")
    ] = "50",
    l1_ratio: Annotated[
        float, option("--l1-ratio R", "The fraction that is l1: 1 is lasso, 0 ridge.", "Penalty")
    ] = 1.0,
    min_ratio: Annotated[
        float | None, option("--min-ratio R", "The last penalty over the first.", "Penalty")
    ] = None,
    columns: TableOptions,
    modelling: ModelOptions,
    reading: DataOptions,
    solving: SolverOptions,
) -> None:
    """Choose the penalty by cross-validation, and write the refitted model."""
    from .inputs import read_training_data, warn_of_amounts

    output = output or default_model_path(data)
    if output == STANDARD_STREAM:
        raise OptionError("the table goes to standard output, so -o needs a file name")
    arguments = modelling.arguments() | solving.arguments()
    arguments |= {"folds": _folds(folds), "score": score and score.replace("-", "_"), "rule": rule.value}
    arguments |= {"penalties": _penalties(penalties), "l1_ratio": l1_ratio, "min_ratio": min_ratio}
    check_early(nimsparse.cross_validate, arguments)
    if plot is not None:
        check_plot(plot)
    check_paths([*data, *reading.files], [output, plot])

    rows = read_training_data(data, reading, columns, solving.threads, quiet)
    if fold_column is not None:
        if not rows.is_table:
            raise OptionError("--fold-column needs a table with named columns: CSV or Parquet")
        arguments["folds"] = fold_column
    if modelling.classifies:
        warn_of_amounts(rows.y)
    with Progress("Cross-validating", quiet) as progress:

        def show_fit(done: int, total: int) -> None:
            progress.fraction, progress.detail = done / total, f"{done:,} of {total:,} fits"

        result = nimsparse.cross_validate(rows.X, rows.y, on_fit=show_fit, **rows.per_row, **arguments)
    result.model.save(output)
    if as_json:
        show_json(_as_json(result))
    else:
        _show_scores(result)
        if not quiet:
            print()
            show_facts([*_choice_facts(result), *model_facts(result.model), ("Model", str(output))])
    sys.stdout.flush()
    if _wants_weaker_penalties(result):
        show_warning("the weakest penalty is clearly the best; try weaker ones (--min-ratio or --penalties)")
    if plot is not None:
        loss = result.model.loss.replace("_", " ")
        figure, axes = new_figure(
            f"{names_of(data)}: {len(result.splits)}-fold cross-validation, {loss} loss"
        )
        figure.set_figheight(PLOT_INCHES)
        result.plot(axes)
        save_figure(figure, plot)
    if not result.converged.all():
        raise typer.Exit(Exit.NOT_CONVERGED)


def _folds(text: str) -> int | str:
    try:
        return text if text == "loo" else int(text)
    except ValueError:
        raise OptionError(
            f"--folds takes a count or loo; got {text!r}. For a column, use --fold-column"
        ) from None


def _penalties(text: str) -> int | list[float]:
    try:
        return int(text) if text.isdecimal() else [float(part) for part in text.removesuffix(",").split(",")]
    except ValueError:
        raise OptionError(f"--penalties takes a count, or numbers with commas; got {text!r}") from None


def _wants_weaker_penalties(result: "CrossValidation") -> bool:
    return 0 < result.one_se_index == len(result.penalties) - 1 and result.penalties[-1] > 0


def _show_scores(result: "CrossValidation") -> None:
    marks = {"best": result.best_index, "1se": result.one_se_index}
    columns = zip(result.penalties, result.path.n_nonzero, result.mean, result.std_error, strict=True)
    rows = []
    for step, (penalty, features, mean, error) in enumerate(columns):
        notes = [name for name, marked in marks.items() if marked == step]
        notes += ["not converged"] * (not result.converged[step])
        rows.append([f"{penalty:.3e}", f"{features:,}", f"{mean:#.6g}", f"{error:.1e}", ", ".join(notes)])
    show_table(["penalty", "features", result.score.replace("_", " "), "std error", ""], rows)


def _choice_facts(result: "CrossValidation") -> list[tuple[str, str]]:
    def text(step: int) -> str:
        return (
            f"penalty {result.penalties[step]:.4g}, {result.score.replace('_', ' ')} {result.mean[step]:.6g}"
            + " (refitted on all rows)" * (step == result.index)
        )

    return [("Best", text(result.best_index)), ("1 SE", text(result.one_se_index))]


def _as_json(result: "CrossValidation") -> dict[str, Any]:
    names = ("score", "rule", "penalty", "best_penalty", "one_se_penalty", "penalties", "mean", "std_error")
    assert result.model.report is not None
    return {name: getattr(result, name) for name in (*names, "converged", "fold_scores")} | {
        "l1_ratio": result.path.l1_ratio,
        "n_nonzero": result.path.n_nonzero,
        "report": asdict(result.model.report),
    }
