"""Streams that the process already has open. Opening one again by name fails on a socket, and gives a file a
second position, from which other writers overwrite ours."""

import errno
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

STANDARD_NAMES = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}


def is_dash(path: object) -> bool:
    """Only the string means a standard stream; `Path("-")` is a file."""
    return isinstance(path, str) and path == "-"


def descriptor_named(path: str | bytes | os.PathLike) -> int | None:
    """The descriptor that a name such as /dev/stdout or /dev/fd/3 stands for."""
    name = os.path.abspath(os.fsdecode(path))
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", name)
    return int(numbered[1]) if numbered else STANDARD_NAMES.get(name)


def standard_output(binary: bool = False) -> IO[Any]:
    if sys.stdout is None:
        raise OSError(errno.EBADF, "standard output is closed")
    return sys.stdout.buffer if binary else sys.stdout


@contextmanager
def open_input(path: str | bytes | os.PathLike, buffering: int = -1) -> Iterator[IO[bytes]]:
    """The bytes of a file, or for '-' of standard input, which is left open."""
    if is_dash(path):
        if sys.stdin is None:
            raise OSError(errno.EBADF, "standard input is closed")
        yield cast("IO[bytes]", getattr(sys.stdin, "buffer", sys.stdin))
        return
    # Callers may read a regular file more than once, each time from its start.
    descriptor = descriptor_named(path) if os.path.exists(path) and not os.path.isfile(path) else None
    with open(
        path if descriptor is None else descriptor, "rb", buffering, closefd=descriptor is None
    ) as file:
        yield file
