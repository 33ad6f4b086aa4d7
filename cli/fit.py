"""`nimsparse fit`: from data files to a model file."""

import sys
from dataclasses import asdict, dataclass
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
    PenaltyOptions,
    Quiet,
    SolverOptions,
    TableOptions,
    check_early,
    examples,
    option,
)
from .paths import STANDARD_STREAM, check_paths, default_model_path, names_of, read_model, require_one_reader
from .progress import Progress
from .summary import metric_facts, model_facts, show_json
from .terminal import counted, show_facts

if TYPE_CHECKING:
    from nimsparse import DataFacts, Model

EXAMPLES = examples(
    "fit adult.csv --target income",
    "fit claims.csv -t claims --loss poisson --exposure years --l2 0 --std-errors",
    "fit train.svm --test test.svm",
    "fit train.svm --l1 0.001 -o sparse.json",
    "fit part1.svm.gz part2.svm.gz -c 10 --class-weight balanced",
    "fit big.svm --memory-limit 400MB --cache cache --checkpoint state",
)

# Under a memory limit, --test reads blocks as small as the fit's smallest, so that it stays within the limit.
FRUGAL_BLOCK_BYTES = 1 << 18

Facts = list[tuple[str, str]]


class Format(StrEnum):
    json = "json"
    liblinear = "liblinear"


@dataclass(frozen=True)
class ScaleOptions:
    """For data larger than memory, or than one machine."""

    memory_limit: Annotated[
        str | None,
        option("--memory-limit SIZE", "Stay under SIZE, such as 400MB (default: what is free).", "Scale"),
    ] = None
    cache: Annotated[
        Path | None, option("--cache DIR", "Keep the parsed rows here, and reuse them.", "Scale")
    ] = None
    checkpoint: Annotated[
        Path | None, option("--checkpoint FILE", "Save each epoch's weights, and resume from them.", "Scale")
    ] = None
    scheduler: Annotated[
        str | None, option("--scheduler ADDRESS", "Fit on this Dask scheduler's workers.", "Scale")
    ] = None
    workers: Annotated[int | None, option("--workers N", "Fit on N new local Dask workers.", "Scale")] = None

    @property
    def on_cluster(self) -> bool:
        return self.scheduler is not None or self.workers is not None

    def check(self, data: list[Path], reading: DataOptions) -> None:
        if STANDARD_STREAM in (self.cache, self.checkpoint):
            raise OptionError("--cache and --checkpoint are read again later, so they cannot be '-'")
        local_only = {
            "--memory-limit": self.memory_limit,
            "--cache": self.cache,
            "--checkpoint": self.checkpoint,
            "--n-features": reading.n_features,
            "standard input": STANDARD_STREAM in data or None,
        }
        for name, value in local_only.items():
            if self.on_cluster and value is not None:
                raise OptionError(f"{name} cannot be used with --scheduler or --workers")


def fit(
    data: DataFiles,
    *,
    output: ModelOutput = None,
    format: Annotated[Format, option("--format FORMAT", "json or liblinear.")] = Format.json,
    test: Annotated[Path | None, option("--test FILE", "Measure the model on this file.")] = None,
    test_offsets: Annotated[
        Path | None, option("--test-offsets FILE", "Offsets for the rows of --test.")
    ] = None,
    as_json: Annotated[bool, option("--json", "Print the report as one JSON object.")] = False,
    quiet: Quiet = False,
    columns: TableOptions,
    modelling: ModelOptions,
    std_errors: Annotated[
        bool, option("--std-errors", "Keep standard errors; `weights` shows them.", "Model")
    ] = False,
    sandwich: Annotated[bool, option("--sandwich", "Keep robust standard errors instead.", "Model")] = False,
    cluster: Annotated[
        str | None, option("--cluster COL", "Keep errors clustered by this column of a table.", "Model")
    ] = None,
    penalty: PenaltyOptions,
    reading: DataOptions,
    solving: SolverOptions,
    warm_start: Annotated[
        Path | None, option("--warm-start MODEL", "Start from this model's weights.", "Solver")
    ] = None,
    scale: ScaleOptions,
) -> None:
    """Fit a model and write it to a file."""
    output = output or default_model_path(data, ".model.json" if format is Format.json else ".model")
    if output == STANDARD_STREAM and as_json:
        raise OptionError("--json and -o - would both write to standard output")
    if test_offsets is not None and test is None:
        raise OptionError("--test-offsets goes with --test")
    if test is not None and reading.offsets is not None and test_offsets is None:
        raise OptionError("with --offsets, the rows of --test need offsets too: add --test-offsets")
    arguments = modelling.arguments() | penalty.arguments()
    scale.check(data, reading)
    here, on_workers = (data, []) if scale.scheduler is None else ([], data)
    inputs = [*here, *reading.files, test, test_offsets]
    check_paths(inputs, [output, scale.checkpoint], on_workers)
    require_one_reader([*inputs, warm_start])  # the output may replace the warm start
    arguments |= solving.arguments() | {"covariance": "sandwich" if sandwich else std_errors}
    if warm_start is not None:
        arguments["warm_start"] = read_model(warm_start)
    check_early(nimsparse.plan, arguments)

    if format is Format.liblinear:
        nimsparse.check_exportable(arguments["loss"])
    table = None if scale.scheduler is not None and columns == TableOptions() else columns.table(data)
    if table is None and cluster is not None:
        raise OptionError("--cluster needs a table with named columns: CSV or Parquet")
    if scale.on_cluster:
        if table is not None:
            raise OptionError(
                "--scheduler and --workers take LIBSVM files; fit a large table with --memory-limit, or give a"
                " Dask data frame to nimsparse.distributed.fit"
            )
        model, facts = _fit_on_cluster(data, reading, scale, arguments, quiet)
    else:
        if table is None:
            arguments |= {
                "path": [str(path) for path in data],
                **reading.per_row,
                **reading.reader_arguments(),
            }
        else:
            arguments |= {"path": table, "target": columns.target, "clusters": cluster}
            arguments |= columns.arguments(table, reading)
        model, facts = _fit_here(data, scale, arguments, format, quiet)
    assert model.report is not None
    model.save(str(output), format.value)
    stream = sys.stderr if output == STANDARD_STREAM else sys.stdout
    if not (as_json or quiet):
        show_facts([*facts, *model_facts(model), ("Model", str(output))], stream)
    tested = {}
    if test is not None:
        with Progress(f"Testing on {names_of([test])}", quiet) as progress:
            tested["test"] = nimsparse.score_file(
                model,
                str(test) if table is None else columns.open([test]),
                offset=test_offsets and str(test_offsets),
                block_bytes=None if scale.memory_limit is None else FRUGAL_BLOCK_BYTES,
                n_threads=solving.threads,
                reading=progress.reading,
            )
    if as_json:
        errors = model.covariance
        statistics = {} if errors is None else {"deviance": errors.deviance, "aic": errors.aic}
        show_json(asdict(model.report) | statistics | tested)
    elif tested:
        print("" if quiet else "\n", end="", file=stream)
        show_facts([("Tested on", str(test)), *metric_facts(tested["test"])], stream)
    if not model.report.converged:
        raise typer.Exit(Exit.NOT_CONVERGED)


def _fit_here(
    data: list[Path],
    scale: ScaleOptions,
    arguments: dict[str, Any],
    format: Format,
    quiet: bool,
) -> tuple["Model", Facts]:
    import numpy as np

    from .inputs import warn_of_amounts

    loss, facts = nimsparse.loss_named(arguments["loss"]), {}

    def on_read(read: "DataFacts") -> None:
        if format is Format.liblinear:
            classes = np.unique(read.labels) if loss.classifies else None
            nimsparse.check_exportable(loss.spec, classes, read.n_features)
        if loss.classifies:
            warn_of_amounts(read.labels)
        sizes = map(counted, (read.n_rows, read.n_features, read.n_entries), ("row", "feature", "value"))
        facts["Data"] = f"{names_of(data)}: {', '.join(sizes)}" + ", streamed from disk" * read.streamed
        if read.cache_reused:
            facts["Cache"] = f"reused from {scale.cache}"
        if read.resumed:
            facts["Resumed"] = f"from {scale.checkpoint}"
        progress.title, progress.detail, progress.fraction = "Fitting", "", None

    with Progress(f"Reading {names_of(data)}", quiet) as progress:
        model = nimsparse.fit_file(
            memory_limit=scale.memory_limit,
            cache=scale.cache,
            checkpoint=scale.checkpoint,
            reading=progress.reading,
            on_read=on_read,
            progress=progress.fitting,
            **arguments,
        )
    return model, list(facts.items())


def _fit_on_cluster(
    data: list[Path], reading: DataOptions, scale: ScaleOptions, arguments: dict[str, Any], quiet: bool
) -> tuple["Model", Facts]:
    from nimsparse import distributed

    per_row: dict[str, Any] = nimsparse.read_row_numbers(**reading.per_row)
    with (
        Progress("Fitting on workers", quiet) as progress,
        distributed.connect(scale.scheduler, scale.workers) as client,
    ):
        model = distributed.fit(
            client,
            [str(path) for path in data],
            zero_based=reading.reader_arguments()["zero_based"],
            progress=progress.fitting,
            **per_row,
            **arguments,
        )
        workers = counted(len(client.nthreads()), "worker")
    return model, [("Data", f"{names_of(data)}: {counted(model.n_features, 'feature')}, on {workers}")]
