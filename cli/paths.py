"""Checks on file names, made before any long work starts."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO

import nimsparse
from nimsparse import OptionError
from nimsparse._utils.atomic import atomic_write, check_writable
from nimsparse.data.libsvm.text_source import files_of

STANDARD_STREAM = Path("-")


def check_paths(
    inputs: Iterable[Path | None], outputs: Iterable[Path | None] = (), elsewhere: Iterable[Path] = ()
) -> None:
    """Refuse a missing input, an output that cannot be written, and an output that would replace another file
    of the same command. None stands for an option that was not given. Inputs that are read `elsewhere` need
    not exist here."""
    sources = [path for path in inputs if path is not None] + list(filter(os.path.isfile, elsewhere))
    require_one_reader(sources)
    files = [Path(file) for path in sources if path != STANDARD_STREAM for file in files_of(path)]
    for path in files:
        path.stat()
    targets = [path for path in outputs if path is not None and path != STANDARD_STREAM]
    if len({os.path.realpath(path) for path in targets}) < len(targets):
        raise OptionError("two outputs have the same file name")
    for target in targets:
        if target.is_file() and _is_among(target, files, STANDARD_STREAM in sources):
            raise OptionError(f"{target} is also an input and would be overwritten; choose another name")
        check_writable(target)


def require_one_reader(inputs: Iterable[Path | None]) -> None:
    if list(inputs).count(STANDARD_STREAM) > 1:
        raise OptionError("standard input ('-') can be read only once")


def _is_among(target: Path, files: list[Path], reads_standard_input: bool) -> bool:
    statuses = [path.stat() for path in files] + ([os.fstat(0)] if reads_standard_input else [])
    return any(os.path.samestat(target.stat(), status) for status in statuses)


def default_model_path(data: list[Path], suffix: str = ".model.json") -> Path:
    return Path(("stdin" if data[0] == STANDARD_STREAM else _name(data[0])) + suffix)


def _name(path: Path) -> str:
    return os.path.basename(os.path.abspath(path))  # the folder '.' has one too


def read_model(path: Path) -> "nimsparse.Model":
    return nimsparse.load_model(str(path))


def names_of(data: list[Path]) -> str:
    first = "standard input" if data[0] == STANDARD_STREAM else _name(data[0])
    return first if len(data) == 1 else f"{first} and {len(data) - 1} more"


def open_output(path: Path | None) -> AbstractContextManager[IO[str]]:
    """Standard output for None or '-', otherwise a file that appears only when it is whole."""
    return atomic_write(str(path or STANDARD_STREAM))
