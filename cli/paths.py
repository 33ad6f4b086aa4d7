"""Checks on file names, made before any long work starts."""

import os
from collections.abc import Iterable
from pathlib import Path

import nimsparse
from nimsparse import OptionError

STANDARD_STREAM = Path("-")


def check_paths(
    inputs: Iterable[Path | None], outputs: Iterable[Path | None] = (), elsewhere: Iterable[Path] = ()
) -> None:
    """Refuse a missing input, an output that cannot be written, and an output that would replace another file
    of the same command. None stands for an option that was not given. Inputs that are read `elsewhere` need
    not exist here."""
    sources = [path for path in inputs if path is not None] + list(filter(os.path.isfile, elsewhere))
    require_one_reader(sources)
    nimsparse.check_paths(map(str, sources), [str(path) for path in outputs if path is not None])


def require_one_reader(inputs: Iterable[Path | None]) -> None:
    if list(inputs).count(STANDARD_STREAM) > 1:
        raise OptionError("standard input ('-') can be read only once")


def default_model_path(data: list[Path], suffix: str = ".model.json") -> Path:
    return Path(("stdin" if data[0] == STANDARD_STREAM else _name(data[0])) + suffix)


def _name(path: Path) -> str:
    return os.path.basename(os.path.abspath(path))  # the folder '.' has one too


def read_model(path: Path) -> "nimsparse.Model":
    return nimsparse.load_model(str(path))


def names_of(data: list[Path]) -> str:
    first = "standard input" if data[0] == STANDARD_STREAM else _name(data[0])
    return first if len(data) == 1 else f"{first} and {len(data) - 1} more"
