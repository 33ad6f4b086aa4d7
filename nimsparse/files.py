"""For programs that work from files: check their names early, and read the numbers that go with the rows."""

import os
from collections.abc import Iterable

from nimsparse._utils.arrays import Floats
from nimsparse._utils.atomic import check_writable
from nimsparse._utils.streams import is_dash
from nimsparse.data.libsvm.row_numbers import in_step, read_numbers
from nimsparse.data.libsvm.text_source import files_of
from nimsparse.errors import OptionError

FileName = str | os.PathLike[str]


def check_paths(inputs: Iterable[FileName], outputs: Iterable[FileName] = ()) -> None:
    """Refuse bad file names before the long work that would otherwise find them.

    Parameters
    ----------
    inputs : iterable of str or path-like
        Files, or folders of data files, that will be read; '-' is standard input.
    outputs : iterable of str or path-like, optional
        Files that will be written; '-' is standard output.

    Raises
    ------
    OSError
        An input is missing, or an output cannot be written.
    OptionError
        An output would replace an input or another output.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.check_paths(["no-such-file.svm"], ["model.json"])
    Traceback (most recent call last):
    FileNotFoundError: [Errno 2] No such file or directory: 'no-such-file.svm'
    """
    files = [file for path in inputs for file in files_of(path)]
    statuses = [os.stat(file) for file in files if not is_dash(file)]
    targets = [path for path in outputs if not is_dash(path)]
    if len({os.path.realpath(path) for path in targets}) < len(targets):
        raise OptionError("two outputs have the same file name")
    for target in targets:
        if os.path.isfile(target):
            read = [*statuses, os.fstat(0)] if any(map(is_dash, files)) else statuses
            if any(os.path.samestat(os.stat(target), status) for status in read):
                raise OptionError(f"{target} is also an input and would be overwritten; choose another name")
        check_writable(target)


def read_row_numbers(
    *, sample_weight: FileName | None = None, offset: FileName | None = None, n_rows: int | None = None
) -> dict[str, Floats]:
    """Read sample weights and offsets from files of one number a line.

    Parameters
    ----------
    sample_weight, offset : str or path-like, optional
        The files. An offset may be NaN or infinite where the weight is 0.
    n_rows : int, optional
        How many numbers each file must hold.

    Returns
    -------
    dict
        An array for each file that was given, as keyword arguments for `fit`.

    Examples
    --------
    >>> import pathlib, nimsparse
    >>> _ = pathlib.Path("weights.txt").write_text("1\\n0.5\\n")
    >>> nimsparse.read_row_numbers(sample_weight="weights.txt", n_rows=2)
    {'sample_weight': array([1. , 0.5])}
    """
    named = {"sample_weight": sample_weight, "offset": offset}
    paths = {name: path for name, path in named.items() if path is not None}
    if n_rows is not None:
        (numbers,) = in_step(paths, [n_rows])
        return numbers
    numbers = {}
    for name, path in paths.items():
        numbers[name] = read_numbers(name, path, numbers.get("sample_weight"))
    return numbers
