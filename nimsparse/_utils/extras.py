"""Import an optional dependency, or say how to install it."""

from importlib import import_module
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed; the message gives the command that installs it."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, which comes with the extra named `extra` ('plot', 'sklearn' or 'dask')."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        missing = (error.name or module).partition(".")[0]
        raise MissingExtraError(
            f'{missing} is not installed; in your clone of nimsparse, run: pip install ".[{extra}]"',
            name=missing,
        ) from error
