"""The `nimsparse` command. Commands import NumPy and SciPy only when they run, so help comes at once."""

import gc
import io
import signal
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

import nimsparse

from .exits import Exit, exit_code_of
from .options import RICH_HELP, examples, option, with_option_groups
from .startup import import_numerics

HELP_SETTINGS: dict[str, Any] = {"help_option_names": ["--help", "-h"], "max_content_width": 100}

COMMANDS = ("fit", "predict", "weights", "cv", "info", "compare")


def _after_imports(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def started(**values: Any) -> None:
        import_numerics()
        command(**values)

    return started


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nimsparse {nimsparse.__version__}")
        raise typer.Exit


def _top_level(
    version: Annotated[
        bool, option("--version", "Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def _application(names: Sequence[str]) -> typer.Typer:
    application = typer.Typer(
        name="nimsparse",
        help="Fit regularised linear models to sparse data, each answer proven by a duality gap.",
        epilog=examples("fit train.svm", "predict train.svm.model.json test.svm -o labels.txt", "fit --help"),
        rich_markup_mode="rich" if RICH_HELP else None,
        context_settings=HELP_SETTINGS,
    )
    application.callback()(_top_level)
    for name in names:
        module = import_module(f".{name}", __package__)
        application.command(epilog=module.EXAMPLES)(with_option_groups(_after_imports(getattr(module, name))))
    return application


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command, for programs that embed it."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _application(COMMANDS)


def _hide_flag_types(command: Any) -> None:
    """Typer's boxed help shows '<bool>' after a flag, as if it took a value."""
    for parameter in command.get_params(command.context_class(command, **HELP_SETTINGS)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for subcommand in getattr(command, "commands", {}).values():
        _hide_flag_types(subcommand)


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit code."""
    # Building the other commands' options would add a tenth to the start.
    command = typer.main.get_command(
        _application([name for name in arguments[:1] if name in COMMANDS] or COMMANDS)
    )
    _hide_flag_types(command)
    code = exit_code_of(
        lambda: command.main(list(arguments) or ["--help"], "nimsparse", standalone_mode=False)
    )
    return int(code if arguments else Exit.BAD_USAGE)


def _terminate(number: int, frame: Any) -> None:
    sys.exit(128 + number)  # unwinding removes half-written drafts, which dying at once would leave


def main() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # most objects here come from imports, and are never freed
    code = run(sys.argv[1:])
    gc.freeze()  # spares the exit a search for cycles among all of SciPy's objects
    sys.exit(code)
