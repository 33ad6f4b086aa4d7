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


def as_keyword(name: str, value: str | None) -> str:
    """The `Spelling` of Python's keyword arguments. ``option("y", 3)`` stands for the target of row 3."""
    if value is None:
        return name
    return f"y[{value}]" if name == "y" else f"{name}={value}"


def worded(message: object, spelling: Spelling = as_keyword) -> str:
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

    def worded(self, spelling: Spelling) -> str:
        """The message for a front end that has its own names for the options.

        Parameters
        ----------
        spelling : callable
            Given an option's name, and the `repr` of a value or None, returns the text for them.

        Returns
        -------
        str
        """
        return worded(self, spelling)


class DataError(_NamesOptions, ValueError):
    """The rows, labels, weights or offsets cannot be used; the message names the place and the cause.

    Examples
    --------
    >>> import nimsparse
    >>> try:
    ...     nimsparse.fit([[0], [1]], ["a", "a"])
    ... except nimsparse.DataError as error:
    ...     print(error)
    the data holds only one class, 'a'; a classifier needs at least two
    """


class OptionError(_NamesOptions, ValueError):
    """An option is out of range, or the chosen solver cannot solve the problem.

    Like every error and warning here, it lists the `options` that it mentions, and can be `worded` for
    another front end.

    Examples
    --------
    >>> import nimsparse
    >>> try:
    ...     nimsparse.fit([[0], [1]], [0, 1], tol=-1)
    ... except nimsparse.OptionError as error:
    ...     print(error.options, error.worded(lambda name, value: name.upper()))
    ('tol',) TOL must be a finite number of at least 0; got -1
    """


class ModelFileError(_NamesOptions, ValueError):
    """A model file is damaged or too new, or its format cannot hold the model.

    Examples
    --------
    >>> import nimsparse
    >>> try:
    ...     nimsparse.load_model("/dev/null")
    ... except nimsparse.ModelFileError as error:
    ...     print(error)
    /dev/null: the model file is empty
    """


class MemoryLimitError(_NamesOptions, MemoryError, ValueError):
    """The work would not fit in memory; the message gives the size.

    Examples
    --------
    >>> import numpy as np, nimsparse
    >>> wide = nimsparse.Model("squared", 2**50, np.array([7]), np.array([1.0]), 0.0)
    >>> try:
    ...     wide.coef
    ... except nimsparse.MemoryLimitError:
    ...     print(wide.sparse_coef.nnz)
    1
    """


class ConvergenceWarning(_NamesOptions, UserWarning):
    """The fit stopped before its answer was proven; the message says what to try.

    Examples
    --------
    >>> import warnings, nimsparse
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = nimsparse.fit([[0], [1], [2]], [0, 1, 1], solver="sgd", max_epochs=1)
    >>> caught[0].category is nimsparse.ConvergenceWarning
    True
    """


class SeparationWarning(_NamesOptions, UserWarning):
    """Some unpenalised weights have no finite optimum; the message names their features.

    Examples
    --------
    >>> import warnings, nimsparse
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = nimsparse.fit([[0], [0], [1]], [0, 1, 1], l2=0)
    >>> caught[0].category is nimsparse.SeparationWarning
    True
    """


class InputWarning(_NamesOptions, UserWarning):
    """An option was ignored or an assumption made; the result may not be what was meant.

    Examples
    --------
    >>> import warnings, nimsparse
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = nimsparse.fit([[0], [1]], [0, 1], norm=1)  # a norm without a radius
    >>> caught[0].category is nimsparse.InputWarning
    True
    """


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning that points at the line which called into this package, however deep the stack."""
    frame, level, outermost = sys._getframe(), 1, 1
    while frame.f_back is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=outermost + 1)
