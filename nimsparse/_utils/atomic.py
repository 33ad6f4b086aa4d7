"""Write a file so that a failed or interrupted run leaves the old one whole."""

import errno
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from nimsparse._utils.streams import descriptor_named, is_dash, standard_output

# Leaves room for the draft's dot and suffix within the usual 255 bytes a name, at 4 bytes a character.
DRAFT_NAME_CHARACTERS = 50


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """Open a draft beside `path`, and rename it over `path` only if the block succeeds.

    Symbolic links are followed and an old file's permissions kept. Pipes, devices and open streams
    are written directly.

    Parameters
    ----------
    path : str or path-like
        The file; '-' is standard output.
    mode : {'w', 'wb'}, default 'w'
        UTF-8 text, or bytes.

    Yields
    ------
    file object

    Examples
    --------
    >>> import nimsparse
    >>> with nimsparse.atomic_write("labels.txt") as file:
    ...     print("yes", file=file)
    """
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    check_writable(path)
    if _is_stream(path):
        with _open_stream(path, mode, text) as stream:
            yield stream
        return
    target = os.path.realpath(path)
    folder, name = os.path.split(target)
    draft = os.path.join(folder, f".{name[:DRAFT_NAME_CHARACTERS]}.{os.urandom(6).hex()}.tmp")
    try:
        with open(draft, mode.replace("w", "x"), **text) as file:
            with suppress(OSError):  # no old file, or a file system without permissions
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(target).st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and error.errno and error.filename in (None, draft):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # name the user's file
        raise


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the OSError that `atomic_write` would, so that long work can be refused before it starts."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if _is_stream(path):
        return
    if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
        code = errno.EISDIR
    elif not os.path.isdir(folder):
        code = errno.ENOENT
    elif not os.access(folder, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), os.fspath(path))


@contextmanager
def _open_stream(path: str | os.PathLike[str], mode: str, text: dict[str, Any]) -> Iterator[IO[Any]]:
    if is_dash(path):
        standard_output().flush()
        yield standard_output(binary="b" in mode)
        standard_output().flush()
    elif (descriptor := descriptor_named(path)) is None:
        with open(path, mode.replace("w", "a"), **text) as stream:
            yield stream
    else:
        os.stat(path)  # names the path if the descriptor is closed
        for printed in filter(None, (sys.stdout, sys.stderr)):
            printed.flush()
        with open(descriptor, mode, closefd=False, **text) as stream:
            yield stream


def _is_stream(path: str | os.PathLike[str]) -> bool:
    """True for what a rename would destroy or bypass: pipes, devices, and names of open descriptors."""
    if is_dash(path) or descriptor_named(path) is not None:
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
