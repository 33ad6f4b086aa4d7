"""Options that commands share. A parameter typed as one of the dataclasses here stands for all its fields."""

import inspect
import math
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

import nimsparse
from nimsparse import DataError, OptionError

from .terminal import is_terminal

# Rich's boxed help is for terminals; a pipe gets plain text.
RICH_HELP = is_terminal(sys.stdout)
DEFAULT_LOSS = "logistic"


class MultiClass(StrEnum):
    multinomial = "multinomial"
    ovr = "ovr"


class Groups(StrEnum):
    columns = "columns"
    classes = "classes"


class Missing(StrEnum):
    fill = "fill"
    drop = "drop"
    error = "error"


def option(usage: str, help: str, panel: str | None = None, **more: Any) -> Any:
    """A Typer option from its usage, such as '--output, -o FILE'. The help lists it under the heading `panel`."""
    names, _, value = usage.replace(", ", ",").partition(" ")
    # The library reports an unreadable file, with the exit code of bad data.
    return typer.Option(
        *names.split(","), help=help, metavar=value or None, rich_help_panel=panel, readable=False, **more
    )


def examples(*commands: str) -> str:
    """A command's epilog. '\\b' keeps the lines from being joined."""
    return "\b\nExamples:\n" + "\n".join(f"  nimsparse {command}" for command in commands)


def _completion(names: Callable[[], Iterable[str]]) -> Callable[[str], list[str]]:
    """`names` is called only to complete a word, since it imports NumPy."""
    return lambda incomplete: [name for name in names() if name.startswith(incomplete)]


_LOSSES = _completion(lambda: nimsparse.loss_names())
_SOLVERS = _completion(lambda: nimsparse.solvers.names())

DataFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA",
        help="CSV, Parquet or LIBSVM files, or folders of them; - is standard input.",
        readable=False,
    ),
]
ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model from nimsparse or LIBLINEAR.", readable=False)
]
ModelOutput = Annotated[
    Path | None, option("--output, -o MODEL", "Where to write (default: ./DATA.model.json).")
]
Quiet = Annotated[bool, option("--quiet, -q", "No progress or summary; warnings still show.")]
Threads = Annotated[int | None, option("--threads N", "Threads to use (default: all available).", "Solver")]
Seed = Annotated[int, option("--seed N", "Seed of every random choice.", "Solver")]
Tolerance = Annotated[
    float, option("--tol T", "Stop at this duality gap, relative to the objective.", "Solver")
]


@dataclass(frozen=True)
class DataOptions:
    """How to read the training rows, and what goes with them."""

    sample_weights: Annotated[
        Path | None, option("--sample-weights FILE", "A weight for each row, one a line.", "Data")
    ] = None
    offsets: Annotated[
        Path | None, option("--offsets FILE", "An offset for each row's margin, one a line.", "Data")
    ] = None
    zero_based: Annotated[
        bool | None,
        option("--zero-based/--one-based", "The first index (default: 0 if it occurs, else 1).", "Data"),
    ] = None
    n_features: Annotated[
        int | None, option("--n-features D", "The width (default: up to the largest index).", "Data")
    ] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.sample_weights, self.offsets]

    @property
    def per_row(self) -> dict[str, Any]:
        """The files that were given, under the names of `nimsparse.fit_file`'s arguments."""
        named = zip(("sample_weight", "offset"), self.files, strict=True)
        return {name: str(path) for name, path in named if path is not None}

    def reader_arguments(self) -> dict[str, Any]:
        return {
            "n_features": self.n_features,
            "zero_based": "auto" if self.zero_based is None else self.zero_based,
        }


@dataclass(frozen=True)
class DialectOptions:
    """How a CSV file is written, where that cannot be told from it."""

    no_header: Annotated[
        bool, option("--no-header", "The first row is data; columns are 1, 2, ...", "Table")
    ] = False
    delimiter: Annotated[
        str | None, option("--delimiter C", "Between cells (default: detected).", "Table")
    ] = None
    decimal: Annotated[
        str | None, option("--decimal C", "The decimal mark, . or , (default: detected).", "Table")
    ] = None
    encoding: Annotated[
        str | None, option("--encoding NAME", "Such as cp1250 (default: detected).", "Table")
    ] = None

    def open(self, data: list[Path]) -> "nimsparse.TableFile":
        marks: dict[str, Any] = {
            "delimiter": self.delimiter,
            "decimal": self.decimal,
            "encoding": self.encoding,
        }
        return nimsparse.TableFile([str(path) for path in data], header=not self.no_header, **marks)


@dataclass(frozen=True)
class TableOptions(DialectOptions):
    """The parts that a table's columns play."""

    target: Annotated[str | None, option("--target, -t COL", "The column to predict.", "Table")] = None
    drop: Annotated[list[str] | None, option("--drop A,B", "Columns to leave out.", "Table")] = None
    categorical: Annotated[
        list[str] | None,
        option("--categorical A,B", "Columns of numbers or dates to take as levels.", "Table"),
    ] = None
    exposure: Annotated[
        str | None, option("--exposure COL", "Add this column's logarithm to the margin.", "Table")
    ] = None
    weight_column: Annotated[str | None, option("--weight-column COL", "Each row's weight.", "Table")] = None
    offset_column: Annotated[str | None, option("--offset-column COL", "Each row's offset.", "Table")] = None
    missing: Annotated[Missing, option("--missing HOW", "For gaps: fill, drop or error.", "Table")] = (
        Missing.fill
    )

    def table(self, data: list[Path]) -> "nimsparse.TableFile | None":
        """None for LIBSVM text."""
        return self.open(data) if self != TableOptions() or nimsparse.is_table(str(data[0])) else None

    def arguments(self, table: "nimsparse.TableFile", reading: DataOptions) -> dict[str, Any]:
        """For `nimsparse.fit`, beside the table and its target."""
        if reading.zero_based is not None or reading.n_features is not None:
            raise OptionError("--zero-based, --one-based and --n-features are for LIBSVM text, not tables")
        columns = {"sample_weight": self.weight_column, "offset": self.offset_column}
        if any(columns[name] is not None for name in reading.per_row):
            raise OptionError("give the weights, and the offsets, either as a column or as a file")
        lists = {
            name: column_list(getattr(self, name), table.column_names) for name in ("drop", "categorical")
        }
        per_row = columns | nimsparse.read_row_numbers(**reading.per_row)
        return per_row | lists | {"exposure": self.exposure, "missing": self.missing.value}


def column_list(given: list[str] | None, known: Callable[[], list[str]] = list) -> list[str] | None:
    """Names from options that may be repeated or hold commas. A `known` name may hold a comma itself."""
    whole = known() if given and any("," in text for text in given) else []
    split = ([text] if text in whole else text.split(",") for text in given or ())
    return [name.strip() for names in split for name in names if name.strip()] or None


@dataclass(frozen=True)
class ModelOptions:
    """What is fitted, apart from the penalty."""

    loss: Annotated[
        str | None,
        option(
            "--loss LOSS",
            f"Default: {DEFAULT_LOSS}. An unknown name lists them all.",
            "Model",
            autocompletion=_LOSSES,
        ),
    ] = None
    no_intercept: Annotated[bool, option("--no-intercept", "Fix the intercept at zero.", "Model")] = False
    multi_class: Annotated[
        MultiClass | None, option("--multi-class HOW", "multinomial (logistic's default) or ovr.", "Model")
    ] = None
    class_weight: Annotated[
        list[str] | None,
        option("--class-weight LABEL=W", "Weigh a class (repeatable), or 'balanced'.", "Model"),
    ] = None
    lower_bound: Annotated[
        float | None, option("--lower-bound X", "Keep every weight at X or above.", "Model")
    ] = None
    upper_bound: Annotated[
        float | None, option("--upper-bound X", "Keep every weight at X or below.", "Model")
    ] = None
    groups: Annotated[
        Groups | None,
        option("--groups HOW", "Make l1 a group lasso, by a table's columns or across classes.", "Penalty"),
    ] = None
    standardize: Annotated[
        bool, option("--standardize", "Penalise as if each feature had unit variance.", "Penalty")
    ] = False

    @property
    def classifies(self) -> bool:
        return nimsparse.loss_named(self.loss or DEFAULT_LOSS).classifies

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments for `nimsparse.fit`."""
        lower = -math.inf if self.lower_bound is None else self.lower_bound
        upper = math.inf if self.upper_bound is None else self.upper_bound
        return {
            "loss": DEFAULT_LOSS if self.loss is None else self.loss,
            "fit_intercept": not self.no_intercept,
            "groups": self.groups and self.groups.value,
            "standardize": self.standardize,
            "multi_class": self.multi_class and self.multi_class.value,
            "class_weight": _class_weights(self.class_weight or []),
            "bounds": None if self.lower_bound is None and self.upper_bound is None else (lower, upper),
        }


@dataclass(frozen=True)
class PenaltyOptions:
    l1: Annotated[float | None, option("--l1 A", "Add A |w|_1 to the mean loss.", "Penalty")] = None
    l2: Annotated[
        float | None, option("--l2 B", "Add B/2 |w|^2 (default: 1/n if nothing else is set).", "Penalty")
    ] = None
    cost: Annotated[
        float | None, option("--cost, -c C", "A penalty weight of 1/(nC), as in LIBLINEAR.", "Penalty")
    ] = None
    l1_ratio: Annotated[
        float | None, option("--l1-ratio R", "The fraction of -c's penalty that is l1, 0 to 1.", "Penalty")
    ] = None
    radius: Annotated[
        float | None, option("--radius R", "Keep the weights in a ball of this radius.", "Penalty")
    ] = None
    norm: Annotated[
        float | None, option("--norm P", "The ball's norm, from 1 to inf; 2 by default.", "Penalty")
    ] = None

    def arguments(self) -> dict[str, Any]:
        penalty = {"l1": self.l1, "l2": self.l2, "C": self.cost, "l1_ratio": self.l1_ratio}
        return penalty | {"radius": self.radius, "norm": 2 if self.norm is None else self.norm}


@dataclass(frozen=True)
class SolverOptions:
    solver: Annotated[
        str, option("--solver NAME", "auto, nim, newton, saga, sig, ...", "Solver", autocompletion=_SOLVERS)
    ] = "auto"
    inner: Annotated[
        str | None, option("--inner NAME", "For nim and newton: cholesky, cg, fgm or active-set.", "Solver")
    ] = None
    tol: Tolerance = 1e-8
    max_epochs: Annotated[
        float | None, option("--max-epochs N", "Give up after N epochs, each one pass or more.", "Solver")
    ] = None
    threads: Threads = None
    seed: Seed = 0

    def arguments(self) -> dict[str, Any]:
        limits = {"tol": self.tol, "max_epochs": self.max_epochs, "n_threads": self.threads}
        return {"solver": chosen_solver(self.solver, self.inner), "seed": self.seed, **limits}


def check_early(function: Callable[..., object], arguments: dict[str, Any]) -> None:
    """Refuse bad options before a long read. The library checks them first, and only then finds no rows."""
    with suppress(DataError):
        function([], [], **arguments)


def chosen_solver(name: str, inner: str | None) -> Any:
    """The `solver` argument of `nimsparse.fit`. An inner solver alone implies nim."""
    if name == "auto" and inner is None:
        return name
    settings = {} if inner is None else {"inner": inner}
    return nimsparse.solvers.by_name("nim" if name == "auto" else name, **settings)


def _class_weights(given: list[str]) -> dict[float | str, float] | str | None:
    if given == ["balanced"]:
        return "balanced"
    weights: dict[float | str, float] = {}
    for pair in (pair for text in given for pair in text.split(",")):
        text, sign, weight = pair.rpartition("=" if "=" in pair else ":")
        label: float | str = {"true": 1.0, "false": 0.0}.get(text.lower(), text.strip())
        with suppress(ValueError):
            label = float(label)
        if label in weights:
            raise OptionError(f"--class-weight gives the label {text.strip()} twice")
        try:
            weights[label] = float(weight if sign and text else "")
        except ValueError:
            raise OptionError(
                f"--class-weight takes LABEL=WEIGHT, or 'balanced' alone; got {pair!r}"
            ) from None
    return weights or None


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter, and hand `command` the filled dataclasses."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def regrouped(**values: Any) -> None:
        filled = {
            name: group(*[values.pop(field.name) for field in fields(group)])
            for name, group in groups.items()
        }
        command(**values, **filled)

    flat = inspect.Signature([parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters])
    regrouped.__signature__ = flat  # type: ignore[attr-defined]
    regrouped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return regrouped
