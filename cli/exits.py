"""Exit codes, and the one message that each kind of failure gets."""

import os
import sys
import warnings
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import typer

from nimsparse import DataError, MissingExtraError, ModelFileError, OptionError

from .terminal import printable, show_error, show_warning
from .wording import with_flags

# Typer has moved this class between releases, but BadParameter has always derived from it.
UsageError: Any = typer.BadParameter.__base__


class Exit(IntEnum):
    DONE = 0
    BAD_DATA = 1
    BAD_USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def exit_code_of(command: Callable[[], int | None]) -> int:
    """Run `command`, showing its warnings and any failure that a user can cause as single lines."""
    show_once = cache(show_warning)  # options are checked twice, and rows are predicted block by block
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, and nothing to our users
        warnings.showwarning = lambda message, *_, **__: show_once(with_flags(message))
        try:
            code = command() or Exit.DONE
            sys.stdout.flush()
            return code
        except UsageError as error:
            show_error(" ".join(error.format_message().splitlines()).replace("Value error, ", "", 1))
            path = error.ctx.command_path if error.ctx else "nimsparse"
            print(f"Try '{printable(path)} --help'.", file=sys.stderr)
            return Exit.BAD_USAGE
        except OptionError as error:
            show_error(with_flags(error))
            return Exit.BAD_USAGE
        except (DataError, ModelFileError, MissingExtraError) as error:
            show_error(with_flags(error))
        except MemoryError as error:
            show_error(with_flags(error) or "out of memory")
        except OSError as error:
            if not isinstance(error, BrokenPipeError):  # `| head` has seen enough: nothing to report
                show_error(_describe(error))
            _drop_unwritable_output()
        except (KeyboardInterrupt, typer.Abort):
            return Exit.INTERRUPTED
    return Exit.BAD_DATA


def _describe(error: OSError) -> str:
    cause = with_flags(error.strerror or error)
    return cause if error.filename is None else f"{error.filename}: {cause}"


def _drop_unwritable_output() -> None:
    """Python flushes again as it exits, and would report the same failure a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
