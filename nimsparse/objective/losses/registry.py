"""The losses by name."""

from dataclasses import MISSING, fields
from functools import lru_cache
from importlib import import_module
from typing import Any, TypeVar, cast

from nimsparse.errors import OptionError
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.losses.builtin import Logistic, Poisson, Squared, SquaredHinge

L = TypeVar("L", bound=type[Loss])

LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (Logistic, SquaredHinge, Squared, Poisson)}
# Imported on first use, to keep the start of a fit short.
HOMES = {
    "binomial": "families.Binomial",
    "gamma": "families.Gamma",
    "tweedie": "families.Tweedie",
    "negative_binomial": "families.NegativeBinomial",
    "huber": "ramps.Huber",
    "squared_epsilon_insensitive": "ramps.SquaredEpsilonInsensitive",
    "hinge": "ramps.Hinge",
    "quantile": "ramps.Quantile",
    "epsilon_insensitive": "ramps.EpsilonInsensitive",
}


def register_loss(loss: L) -> L:
    """Let ``loss=`` and model files name a subclass of `Loss`. It can be used as a class decorator.

    Parameters
    ----------
    loss : type
        The subclass, which is returned.

    Examples
    --------
    >>> import numpy as np, nimsparse
    >>> @nimsparse.register_loss
    ... class LogCosh(nimsparse.Loss):
    ...     name, max_curvature, curvature_floor = "log_cosh", 1.0, 0.1
    ...
    ...     def derivatives(self, y, z):
    ...         return np.logaddexp(z - y, y - z) - np.log(2), np.tanh(z - y), np.cosh(z - y) ** -2.0
    >>> nimsparse.fit([[0.0], [1], [2]], [1, 2, 4], loss="log_cosh").report.converged
    True
    """
    LOSSES[loss.name] = loss
    return loss


@lru_cache(maxsize=64)
def _instance(kind: Any, values: tuple[str, ...]) -> Loss:
    if not values and all(field.default is not MISSING for field in fields(kind)):
        return kind()
    try:
        numbers = [float(value) for value, _ in zip(values, fields(kind), strict=True)]
    except ValueError:
        form = ":".join([kind.name, *(field.name.upper() for field in fields(kind))])
        raise OptionError(f"write this loss as {form!r}; got {':'.join([kind.name, *values])!r}") from None
    return kind(*numbers)


def loss_named(spec: str) -> Loss:
    """The `Loss` that a value of ``loss=`` stands for.

    Parameters
    ----------
    spec : str
        'NAME' or 'NAME:VALUE'.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.loss_named("poisson").classifies
    False
    """
    name, *values = spec.split(":") if isinstance(spec, str) else [None]
    if name in LOSSES:
        return _instance(cast(Any, LOSSES[name]), tuple(values))
    if name not in HOMES:
        raise OptionError(f"unknown loss {spec!r}; choose from {', '.join(loss_names())}")
    module, title = HOMES[name].split(".")
    return _instance(getattr(import_module(f"nimsparse.objective.losses.{module}"), title), tuple(values))


def loss_names() -> list[str]:
    """List the losses that ``loss=`` takes, those given to `register_loss` included.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import nimsparse
    >>> "poisson" in nimsparse.loss_names()
    True
    """
    return list(LOSSES | HOMES)
