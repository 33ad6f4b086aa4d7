"""The exceptions and warnings that a user's input can cause."""

import os
import sys
import warnings

TOO_LARGE = (
    "the values are so large that the loss or its derivatives overflow; rescale the columns or targets"
)
_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The rows, labels, weights or offsets cannot be used; the message names the place and the cause."""


class OptionError(ValueError):
    """An option is out of range, or the chosen solver cannot solve the problem."""


class ModelFileError(ValueError):
    """A model file is damaged or too new, or its format cannot hold the model."""


class MemoryLimitError(MemoryError, ValueError):
    """The work would not fit in memory; the message gives the size."""


class ConvergenceWarning(UserWarning):
    """The fit stopped before its answer was proven; the message says what to try."""


class SeparationWarning(UserWarning):
    """Some unpenalised weights have no finite optimum; the message names their features."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the line which called into this package, however deep the stack."""
    frame, level, outermost = sys._getframe(), 1, 1
    while frame.f_back is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
