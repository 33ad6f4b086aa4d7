"""The exceptions and warnings that a user's input can cause."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
# Unicode sets these noncharacters aside for a program's own use, and `repr` escapes them in users' text.
_OPEN, _VALUE, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"

TOO_LARGE = (
    "the values are so large that the loss or its derivatives overflow; rescale the columns or targets"
)

Spelling = Callable[[str, str | None], str]
"""Writes an option's name, with the `repr` of a value or None, as some front end calls it."""


def option(name: str, *value: object) -> str:
    """Mention an option, and perhaps a value for it, in the message of an error or warning."""
    return f"{_OPEN}{name}{_VALUE}{''.join(map(repr, value))}{_CLOSE}"


def _as_keyword(name: str, value: str | None) -> str:
    return name if value is None else f"{name}={value}"


def worded(message: object, spelling: Spelling = _as_keyword) -> str:
    """The text of an error, warning or message, with its options spelled for Python or another front end."""
    text, *mentions = getattr(message, "template", str(message)).split(_OPEN)
    for mention in mentions:
        name, _, rest = mention.partition(_VALUE)
        value, closed, after = rest.partition(_CLOSE)
        text += spelling(name, value or None) + after if closed else mention
    return str(text)


class _NamesOptions(Exception):
    def __init__(self, message: object = "") -> None:
        super().__init__(worded(message))
        self.template: str = getattr(message, "template", str(message))
        """The message with its mentions of options still marked, to build another message on."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.template,), vars(self)

    @property
    def options(self) -> tuple[str, ...]:
        """The names of the options that the message mentions."""
        return tuple(mention.partition(_VALUE)[0] for mention in self.template.split(_OPEN)[1:])


class DataError(_NamesOptions, ValueError):
    """The rows, labels, weights or offsets cannot be used; the message names the place and the cause."""


class OptionError(_NamesOptions, ValueError):
    """An option is out of range, or the chosen solver cannot solve the problem."""


class ModelFileError(_NamesOptions, ValueError):
    """A model file is damaged or too new, or its format cannot hold the model."""


class MemoryLimitError(_NamesOptions, MemoryError, ValueError):
    """The work would not fit in memory; the message gives the size."""


class ConvergenceWarning(_NamesOptions, UserWarning):
    """The fit stopped before its answer was proven; the message says what to try."""


class SeparationWarning(_NamesOptions, UserWarning):
    """Some unpenalised weights have no finite optimum; the message names their features."""


class InputWarning(_NamesOptions, UserWarning):
    """An option was ignored or an assumption made; the result may not be what was meant."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning that points at the line which called into this package, however deep the stack."""
    frame, level, outermost = sys._getframe(), 1, 1
    while frame.f_back is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=outermost + 1)
