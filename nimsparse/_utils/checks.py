"""Checks of single options."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from nimsparse.errors import OptionError, option

# The abstract types come last, as they are slow to test.
BOOLEANS, INTEGERS, REALS = (bool, np.bool_), (int, numbers.Integral), (float, int, numbers.Real)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{option(name)} must be one of {', '.join(choices)}; got {value!r}")


def require_number(
    name: str, value: Any, least: float = 0, most: float = np.inf, *, above: bool = False, whole: bool = False
) -> None:
    """A finite number from `least` (or with `above`, beyond it) to `most`."""
    valid = isinstance(value, INTEGERS if whole else REALS) and not isinstance(value, bool)
    if not (valid and least <= value <= most and abs(value) < np.inf and not (above and value == least)):
        limits = f"{'above' if above else 'of at least'} {least:g}"
        if most < np.inf:
            limits += f" and at most {most:g}"
        raise OptionError(
            f"{option(name)} must be a {'whole' if whole else 'finite'} number {limits}; got {value!r}"
        )
