"""Options that commands share. A parameter typed as one of the dataclasses here stands for all its fields."""

import inspect
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

import nimsparse
from nimsparse import OptionError

from .terminal import is_terminal

# Rich's boxed help is for terminals; a pipe gets plain text.
RICH_HELP = is_terminal(sys.stdout)


class Loss(StrEnum):
    logistic = "logistic"
    squared_hinge = "squared_hinge"
    squared = "squared"
    poisson = "poisson"

    @property
    def classifies(self) -> bool:
        return self in (Loss.logistic, Loss.squared_hinge)


class MultiClass(StrEnum):
    multinomial = "multinomial"
    ovr = "ovr"


class Norm(StrEnum):
    one = "1"
    two = "2"
    infinity = "inf"


def option(*names: str, help: str, value: str | None = None, panel: str | None = None, **more: Any) -> Any:
    """A Typer option; `value` names its argument in the help, under the heading `panel`."""
    return typer.Option(*names, help=help, metavar=value, rich_help_panel=panel, **more)


def examples(*commands: str) -> str:
    """A command's epilog. '\\b' keeps the lines from being joined."""
    return "\b\nExamples:\n" + "\n".join(f"  nimsparse {command}" for command in commands)


def _solver_names(incomplete: str) -> list[str]:
    return [name for name in nimsparse.solvers.names() if name.startswith(incomplete)]


DataFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA", help="LIBSVM files or folders of them; - is standard input.", readable=False
    ),
]
ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model from nimsparse or LIBLINEAR.", readable=False)
]
ModelOutput = Annotated[
    Path | None,
    option(
        "--output", "-o", value="MODEL", help="Where to write (default: ./DATA.model.json).", readable=False
    ),
]
Quiet = Annotated[bool, option("--quiet", "-q", help="No progress or summary; warnings still show.")]
Threads = Annotated[
    int | None,
    option("--threads", value="N", help="Threads to use (default: all available).", panel="Solver"),
]
Seed = Annotated[int, option("--seed", value="N", help="Seed of every random choice.", panel="Solver")]
Tolerance = Annotated[
    float,
    option("--tol", value="T", help="Stop at this duality gap, relative to the objective.", panel="Solver"),
]


@dataclass(frozen=True)
class DataOptions:
    """How to read the training rows, and what goes with them."""

    sample_weights: Annotated[
        Path | None,
        option(
            "--sample-weights",
            value="FILE",
            help="A weight for each row, one a line.",
            panel="Data",
            readable=False,
        ),
    ] = None
    offsets: Annotated[
        Path | None,
        option(
            "--offsets",
            value="FILE",
            help="An offset for each row's margin, one a line.",
            panel="Data",
            readable=False,
        ),
    ] = None
    zero_based: Annotated[
        bool | None,
        option(
            "--zero-based/--one-based",
            help="The first index (default: 0 if it occurs, else 1).",
            panel="Data",
        ),
    ] = None
    n_features: Annotated[
        int | None,
        option("--n-features", value="D", help="The width (default: up to the largest index).", panel="Data"),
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
class ModelOptions:
    """What is fitted, apart from the penalty."""

    loss: Annotated[
        Loss,
        option("--loss", value="LOSS", help="logistic, squared_hinge, squared or poisson.", panel="Model"),
    ] = Loss.logistic
    no_intercept: Annotated[
        bool, option("--no-intercept", help="Fix the intercept at zero.", panel="Model")
    ] = False
    multi_class: Annotated[
        MultiClass | None,
        option("--multi-class", value="HOW", help="multinomial (logistic's default) or ovr.", panel="Model"),
    ] = None
    class_weight: Annotated[
        list[str] | None,
        option(
            "--class-weight",
            value="LABEL=W",
            help="Weigh a class (repeatable), or 'balanced'.",
            panel="Model",
        ),
    ] = None
    lower_bound: Annotated[
        float | None,
        option("--lower-bound", value="X", help="Keep every weight at X or above.", panel="Model"),
    ] = None
    upper_bound: Annotated[
        float | None,
        option("--upper-bound", value="X", help="Keep every weight at X or below.", panel="Model"),
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments for `nimsparse.fit`."""
        lower = -math.inf if self.lower_bound is None else self.lower_bound
        upper = math.inf if self.upper_bound is None else self.upper_bound
        return {
            "loss": self.loss.value,
            "fit_intercept": not self.no_intercept,
            "multi_class": self.multi_class and self.multi_class.value,
            "class_weight": _class_weights(self.class_weight or []),
            "bounds": None if self.lower_bound is None and self.upper_bound is None else (lower, upper),
        }


@dataclass(frozen=True)
class PenaltyOptions:
    l1: Annotated[
        float | None, option("--l1", value="A", help="Add A |w|_1 to the mean loss.", panel="Penalty")
    ] = None
    l2: Annotated[
        float | None,
        option(
            "--l2", value="B", help="Add B/2 |w|^2 (default: 1/n if nothing else is set).", panel="Penalty"
        ),
    ] = None
    cost: Annotated[
        float | None,
        option(
            "--cost", "-c", value="C", help="A penalty weight of 1/(nC), as in LIBLINEAR.", panel="Penalty"
        ),
    ] = None
    l1_ratio: Annotated[
        float | None,
        option(
            "--l1-ratio", value="R", help="The share of -c's penalty that is l1, 0 to 1.", panel="Penalty"
        ),
    ] = None
    radius: Annotated[
        float | None,
        option("--radius", value="R", help="Keep the weights in a ball of this radius.", panel="Penalty"),
    ] = None
    norm: Annotated[
        Norm | None,
        option("--norm", value="P", help="The ball's norm: 1, 2 (default) or inf.", panel="Penalty"),
    ] = None

    def arguments(self) -> dict[str, Any]:
        norm = {Norm.one: 1, Norm.two: 2, Norm.infinity: math.inf}[self.norm or Norm.two]
        penalty = {"l1": self.l1, "l2": self.l2, "C": self.cost, "l1_ratio": self.l1_ratio}
        return penalty | {"radius": self.radius, "norm": norm}


@dataclass(frozen=True)
class SolverOptions:
    solver: Annotated[
        str,
        option(
            "--solver",
            value="NAME",
            help="auto, nim, newton, saga, sig, ...",
            panel="Solver",
            autocompletion=_solver_names,
        ),
    ] = "auto"
    inner: Annotated[
        str | None,
        option(
            "--inner",
            value="NAME",
            help="For nim and newton: cholesky, cg, fgm or active-set.",
            panel="Solver",
        ),
    ] = None
    tol: Tolerance = 1e-8
    max_epochs: Annotated[
        float | None,
        option(
            "--max-epochs", value="N", help="Give up after N epochs, each one pass or more.", panel="Solver"
        ),
    ] = None
    threads: Threads = None
    seed: Seed = 0

    def arguments(self) -> dict[str, Any]:
        limits = {"tol": self.tol, "max_epochs": self.max_epochs, "n_threads": self.threads}
        return {"solver": chosen_solver(self.solver, self.inner), "seed": self.seed, **limits}


def check_fit_arguments(arguments: dict[str, Any]) -> None:
    """Raise now what `nimsparse.fit` would raise only after a long read."""
    from nimsparse.fitting.options import FitOptions

    FitOptions.from_keywords(arguments)


def chosen_solver(name: str, inner: str | None) -> Any:
    """The `solver` argument of `nimsparse.fit`. An inner solver alone implies nim."""
    if name == "auto" and inner is None:
        return name
    settings = {} if inner is None else {"inner": inner}
    return nimsparse.solvers.by_name("nim" if name == "auto" else name, **settings)


def _class_weights(given: list[str]) -> dict[float, float] | str | None:
    if given == ["balanced"]:
        return "balanced"
    weights: dict[float, float] = {}
    for pair in (pair for text in given for pair in text.split(",")):
        try:
            label, weight = map(float, pair.replace(":", "=").split("="))
        except ValueError:
            raise OptionError(
                f"--class-weight takes LABEL=WEIGHT, or 'balanced' alone; got {pair!r}"
            ) from None
        if label in weights:
            raise OptionError(f"--class-weight gives the label {label:g} twice")
        weights[label] = weight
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
