"""`nimsparse predict`: one line for each row."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import nimsparse
from nimsparse import OptionError

from .options import DataFiles, ModelFile, Quiet, examples, option
from .paths import check_paths, names_of, read_model
from .progress import Progress
from .summary import metric_facts, warn_of_assumed_base
from .terminal import is_terminal, label_text, show_facts

if TYPE_CHECKING:
    from nimsparse import Model

EXAMPLES = examples(
    "predict train.svm.model.json test.svm -o labels.txt",
    "predict train.svm.model.json test.svm --proba",
)


def predict(
    model_file: ModelFile,
    data: DataFiles,
    output: Annotated[
        Path | None, option("--output, -o FILE", "Write here instead of standard output.")
    ] = None,
    proba: Annotated[bool, option("--proba", "Each class's probability, in order of label.")] = False,
    margins: Annotated[bool, option("--margins", "The margins x.w + b + offset.")] = False,
    offsets: Annotated[Path | None, option("--offsets FILE", "An offset for each row, one a line.")] = None,
    zero_based: Annotated[
        bool | None, option("--zero-based/--one-based", "The data's first index (default: the model's).")
    ] = None,
    threads: Annotated[int | None, option("--threads N", "Threads to read with.")] = None,
    quiet: Quiet = False,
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
    lines_of, target = _formatter(model, proba, margins), str(output or "-")
    # A progress line would be torn by predictions scrolling past it.
    hidden = quiet or (target == "-" and is_terminal(sys.stdout))
    with nimsparse.atomic_write(target) as file, Progress(f"Predicting {names_of(data)}", hidden) as progress:
        metrics = nimsparse.score_file(
            model,
            [str(path) for path in data],
            offset=offsets and str(offsets),
            on_margins=lambda block: file.write("\n".join(lines_of(block)) + "\n"),
            n_threads=threads,
            reading=progress.reading,
        )
    if not quiet:
        facts = metric_facts(metrics)
        if model.classes is not None and (proba or (margins and len(model.classes) > 2)):
            facts.append(("Columns", " ".join(map(label_text, model.classes.tolist()))))
        show_facts(facts, sys.stderr)


def _formatter(model: "Model", proba: bool, margins: bool) -> Callable[[Any], list[str]]:
    import numpy as np

    def numbers(values: Any) -> list[str]:
        if values.ndim == 1:
            return list(map(repr, values.tolist()))
        return [" ".join(map(repr, row)) for row in values.tolist()]

    if margins:
        return numbers
    if proba:
        return lambda block: numbers(np.exp(model.log_proba_from_margins(block)))
    if model.classes is None:
        return lambda block: numbers(model.predict_from_margins(block))
    texts = np.array([label_text(label) for label in model.classes.tolist()], dtype=object)
    return lambda block: texts[model.class_positions(block)].tolist()
