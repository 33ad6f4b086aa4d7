"""The user's callables, with every answer checked."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.errors import DataError, OptionError

Component = Callable[[int, Floats], Any]


class Overflow(DataError):
    """A value is infinite. At a trial point that only means that the step was too long."""


def require_callable(name: str, function: object) -> None:
    if not callable(function):
        raise OptionError(f"{name} must be a function; got {function!r}")


def checked_call(place: str, shape: tuple[int, ...], function: Callable[..., Any], *arguments: Any) -> Floats:
    """A float64 copy of what `function` returns. It may hold NaN or infinity."""
    try:
        answer = function(*arguments)
    except OverflowError as error:
        raise Overflow(f"{place} raised OverflowError: {error}") from error
    except Exception as error:
        raise DataError(f"{place} raised {type(error).__name__}: {error}") from error
    try:
        values = np.asarray(answer.toarray() if hasattr(answer, "toarray") else answer)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "fiub":
        raise DataError(f"{place} must return real numbers, but returned {answer!r:.80}")
    if values.shape != shape and not values.size == math.prod(shape) == 1:
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise DataError(f"{place} must return {wanted}, but returned shape {values.shape}")
    return values.astype(np.float64).reshape(shape)


def describe(x: Floats) -> str:
    return "x = " + np.array2string(x, threshold=6, precision=6, separator=", ", max_line_width=200)


class Components:
    """f_0 to f_(n-1) on `size` variables. Each call is given its own copy of x."""

    def __init__(self, n: int, size: int, fun: Component, jac: Component, hess: Component | None) -> None:
        self.n, self.size = n, size
        self.functions = {"fun": fun, "jac": jac} | ({} if hess is None else {"hess": hess})
        for name, function in self.functions.items():
            require_callable(name, function)
        self.calls = Counter[str]()

    @property
    def has_hessians(self) -> bool:
        return "hess" in self.functions

    def _call(self, name: str, shape: tuple[int, ...], i: int, x: Floats) -> Floats:
        self.calls[name] += 1
        place = f"{name}({i}, x)"
        values = checked_call(place, shape, self.functions[name], int(i), x.copy())
        if np.isfinite(values).all():
            return values
        if name != "fun":
            # Where the value overflows, its derivatives are often NaN.
            self.value(i, x)
        if np.isnan(values).any():
            advice = "outside a component's domain, fun should return inf"
            raise DataError(f"{place} returned NaN at {describe(x)}; {advice}")
        if name == "fun" and values < 0:
            raise DataError(f"{place} returned -inf at {describe(x)}, so there is no minimum")
        raise Overflow(f"{place} returned an infinite value at {describe(x)}")

    def value(self, i: int, x: Floats) -> float:
        return float(self._call("fun", (), i, x))

    def gradient(self, i: int, x: Floats) -> Floats:
        return self._call("jac", (self.size,), i, x)

    def hessian(self, i: int, x: Floats) -> Floats:
        hessian = self._call("hess", (self.size, self.size), i, x)
        return (hessian + hessian.T) / 2

    def values(self, x: Floats) -> Floats:
        return np.array([self.value(i, x) for i in range(self.n)])

    def mean_gradient(self, x: Floats, subset: Iterable[int] | None = None) -> Floats:
        return self._mean(self.gradient, x, subset)

    def mean_hessian(self, x: Floats, subset: Iterable[int] | None = None) -> Floats:
        return self._mean(self.hessian, x, subset)

    def _mean(self, term: Callable[[int, Floats], Floats], x: Floats, subset: Iterable[int] | None) -> Floats:
        indices = range(self.n) if subset is None else list(subset)
        mean = term(indices[0], x) / len(indices)
        for i in indices[1:]:
            mean += term(i, x) / len(indices)
        return mean
