"""Import an optional dependency, or say how to install it."""

from importlib import import_module
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed; the message gives the command that installs it.

    Parameters
    ----------
    module : str
        The package that is missing.
    extra : {'tables', 'plot', 'sklearn', 'dask'}
        The extra that brings it.

    Examples
    --------
    >>> import nimsparse
    >>> print(nimsparse.MissingExtraError("matplotlib", "plot"))
    matplotlib is not installed; in your clone of nimsparse, run: pip install ".[plot]"
    """

    def __init__(self, module: str, extra: str) -> None:
        super().__init__(module, extra, name=module)

    def __str__(self) -> str:
        return (
            f'{self.name} is not installed; in your clone of nimsparse, run: pip install ".[{self.args[1]}]"'
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, which comes with the extra named `extra`."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError((error.name or module).partition(".")[0], extra) from error
