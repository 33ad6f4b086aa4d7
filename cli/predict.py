"""`nimsparse predict`: one line for each row."""

import csv
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import nimsparse
from nimsparse import OptionError

from .options import DataFiles, DialectOptions, ModelFile, Quiet, column_list, examples, option
from .paths import check_paths, names_of, read_model
from .progress import Progress
from .summary import metric_facts, warn_of_assumed_base
from .terminal import is_terminal, label_text, show_facts, spreadsheet_text

if TYPE_CHECKING:
    from nimsparse import Model

EXAMPLES = examples(
    "predict train.svm.model.json test.svm -o labels.txt",
    "predict adult.csv.model.json new.csv --proba --keep id -o scores.csv",
)


def predict(
    model_file: ModelFile,
    data: DataFiles,
    *,
    output: Annotated[
        Path | None, option("--output, -o FILE", "Write here instead of standard output.")
    ] = None,
    proba: Annotated[bool, option("--proba", "Each class's probability, in order of label.")] = False,
    margins: Annotated[bool, option("--margins", "The margins x.w + b + offset.")] = False,
    keep: Annotated[
        list[str] | None, option("--keep A,B", "Write CSV, with these columns of the table first.")
    ] = None,
    offsets: Annotated[Path | None, option("--offsets FILE", "An offset for each row, one a line.")] = None,
    zero_based: Annotated[
        bool | None, option("--zero-based/--one-based", "The data's first index (default: the model's).")
    ] = None,
    threads: Annotated[int | None, option("--threads N", "Threads to read with.")] = None,
    quiet: Quiet = False,
    dialect: DialectOptions,
) -> None:
    """Predict a line for each row; metrics go to standard error."""
    if proba and margins:
        raise OptionError("give --proba or --margins, not both")
    check_paths([model_file, *data, offsets], [output])
    model = read_model(model_file)
    if proba and not model.has_probabilities:
        raise OptionError(
            f"--proba needs a logistic model, and this one's loss is {model.loss}; try --margins"
        )
    if zero_based is not None:
        model = replace(model, index_base=0 if zero_based else 1, index_base_assumed=False)
    warn_of_assumed_base(model, "if the data counts otherwise, say so with --zero-based or --one-based")
    cells_of, target, kept = _formatter(model, proba, margins), str(output or "-"), column_list(keep) or []
    as_csv = bool(kept) or (model.encoding is not None and target.lower().endswith(".csv"))
    # A progress line would be torn by predictions scrolling past it.
    hidden = quiet or (target == "-" and is_terminal(sys.stdout))
    with nimsparse.atomic_write(target) as file, Progress(f"Predicting {names_of(data)}", hidden) as progress:
        writer, kept_cells = csv.writer(file, lineterminator="\n"), list[list[str]]()
        header = [[*map(spreadsheet_text, kept + _titles(model, proba, margins))]]

        def keep_cells(cells: list[list[str]]) -> None:
            kept_cells[:] = [list(map(spreadsheet_text, column)) for column in cells]

        def write(block: Any) -> None:
            if as_csv:
                writer.writerows(
                    chain(header, zip(*kept_cells, *cells_of(block, spreadsheet_text), strict=True))
                )
                header.clear()
            else:
                file.write("\n".join(map(" ".join, zip(*cells_of(block, label_text), strict=True))) + "\n")

        metrics = nimsparse.score_file(
            model,
            [str(path) for path in data] if dialect == DialectOptions() else dialect.open(data),
            keep=kept,
            on_kept=keep_cells,
            offset=offsets and str(offsets),
            on_margins=write,
            n_threads=threads,
            reading=progress.reading,
        )
    if not quiet:
        facts = metric_facts(metrics)
        if model.classes is not None and not as_csv and (proba or (margins and len(model.classes) > 2)):
            facts.append(("Columns", " ".join(map(label_text, model.classes.tolist()))))
        show_facts(facts, sys.stderr)


def _titles(model: "Model", proba: bool, margins: bool) -> list[str]:
    if model.classes is not None and (proba or (margins and len(model.classes) > 2)):
        return [f"{'p' if proba else 'margin'}({label_text(label)})" for label in model.classes.tolist()]
    return ["margin" if margins else "prediction"]


def _formatter(
    model: "Model", proba: bool, margins: bool
) -> Callable[[Any, Callable[[object], str]], list[list[str]]]:
    """A function from a block's margins, and how to spell a label, to the texts of each column."""
    import numpy as np

    def cells(block: Any, spelled: Callable[[object], str]) -> list[list[str]]:
        if proba:
            block = np.exp(model.log_proba_from_margins(block))
        elif not margins and model.classes is not None:
            texts = np.array(list(map(spelled, model.classes.tolist())), dtype=object)
            return [texts[model.class_positions(block)].tolist()]
        elif not margins:
            block = model.predict_from_margins(block)
        return [list(map(repr, column)) for column in np.atleast_2d(block.T).tolist()]

    return cells
