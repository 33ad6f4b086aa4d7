"""The options of a fit, checked before any data is touched."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from nimsparse._utils.checks import require_choice, require_number
from nimsparse.convergence.history import EpochRecord
from nimsparse.errors import OptionError, option, warn
from nimsparse.model.linear import Model
from nimsparse.native.machine import thread_count
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.penalties.norm import Norm
from nimsparse.solvers.base import Solver
from nimsparse.solvers.registry import solver_class


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Everything that `nimsparse.fit` takes beside the rows' own arrays; its docstring explains each."""

    loss: str = "logistic"
    l1: float | None = None
    l2: float | None = None
    C: float | None = None
    l1_ratio: float | None = None
    fit_intercept: bool = True
    class_weight: Mapping[Any, float] | str | None = None
    multi_class: str | None = None
    penalty_factor: Any = None
    bounds: Any = None
    l1_norm: Norm | None = None
    radius: float | None = None
    norm: float = 2
    solver: str | Solver = "auto"
    tol: float = 1e-8
    max_epochs: float | None = None
    warm_start: Model | None = None
    covariance: bool | str = False
    index_base: int | None = None
    n_threads: int | None = None
    seed: int = 0
    callback: Callable[[EpochRecord], object] | None = None
    progress: Callable[[float, float | None], object] | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        unknown = sorted(set(keywords) - {option.name for option in fields(cls)})
        if unknown:
            raise OptionError(f"unknown option {unknown[0]!r}; see the function's help")
        return cls(**keywords)

    def __post_init__(self) -> None:
        self._check_loss()
        self._check_penalty()
        self._check_solver()
        if self.index_base is not None:
            require_number("index_base", self.index_base, 0, 1, whole=True)

    def _ignore(self, name: str, default: Any, reason: str) -> None:
        """Put the default back, so that copies of these options do not warn again."""
        warn(f"{name} is ignored {reason}")
        object.__setattr__(self, name, default)

    def _check_loss(self) -> None:
        loss = loss_named(self.loss)
        if self.class_weight is not None and not loss.classifies:
            raise OptionError(f"class_weight needs a classification loss, not {self.loss!r}")
        if self.multi_class is not None:
            require_choice("multi_class", self.multi_class, ("multinomial", "ovr"))
            if self.multi_class == "multinomial" and not loss.has_probabilities:
                raise OptionError(f"multi_class='multinomial' needs the logistic loss, not {self.loss!r}")
            if not loss.classifies:
                self._ignore("multi_class", None, f"by the {self.loss} loss, which has no classes")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise OptionError(f"fit_intercept must be True or False; got {self.fit_intercept!r}")
        if not isinstance(self.covariance, bool):
            require_choice("covariance", self.covariance, ("plain", "sandwich"))

    def _check_penalty(self) -> None:
        for name in ("l1", "l2"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name))
                if self.C is not None or self.l1_ratio is not None:
                    raise OptionError(f"give {name}, or C with l1_ratio, but not both")
        if self.l1_norm is not None:
            if not isinstance(self.l1_norm, Norm):
                raise OptionError(f"{option('l1_norm')} must be a nimsparse.Norm; got {self.l1_norm!r}")
            for name in ("penalty_factor", "bounds", "radius"):
                if getattr(self, name) is not None:
                    raise OptionError(f"give {option('l1_norm')} or {option(name)}, but not both")
        if self.C is not None:
            require_number("C", self.C, above=True)
        if self.l1_ratio is not None:
            require_number("l1_ratio", self.l1_ratio, 0, 1)
        if isinstance(self.norm, bool) or self.norm not in (1, 2, np.inf):
            raise OptionError(f"norm must be 1, 2 or numpy.inf; got {self.norm!r}")
        if self.radius is not None:
            require_number("radius", self.radius, above=True)
            if self.bounds is not None:
                raise OptionError(
                    "the weights can be held to a ball (radius) or a box (bounds), but not both"
                )
        elif self.norm != 2:
            self._ignore("norm", 2, "without a radius")
        if isinstance(self.bounds, tuple | list) and len(self.bounds) == 2:
            lower, upper = self.bounds
            if isinstance(lower, numbers.Real) and isinstance(upper, numbers.Real) and upper < lower:
                raise OptionError(
                    "the bounds leave no value for any weight: "
                    f"the lower bound {float(lower):g} is above the upper bound {float(upper):g}"
                )

    def _check_solver(self) -> None:
        if isinstance(self.solver, str):
            if self.solver != "auto":
                solver_class(self.solver)
        elif not isinstance(self.solver, Solver):
            raise OptionError(
                f"solver must be a name or an object such as solvers.NIM(); got {self.solver!r}"
            )
        require_number("tol", self.tol)
        require_number("seed", self.seed, whole=True)
        if self.max_epochs is not None:
            require_number("max_epochs", self.max_epochs, above=True)
        if self.n_threads is not None:
            thread_count(self.n_threads)
        if self.warm_start is not None and not isinstance(self.warm_start, Model):
            raise OptionError(f"warm_start must be an earlier Model; got {type(self.warm_start).__name__}")
        for name in ("callback", "progress"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise OptionError(f"{name} must be a function; got {getattr(self, name)!r}")

    def strengths(self, total_weight: float) -> tuple[float, float]:
        """l1 and l2, with the defaults filled in."""
        if self.l1 is not None or self.l2 is not None:
            return float(self.l1 or 0), float(self.l2 or 0)
        if self.radius is not None and self.C is None and self.l1_ratio is None:
            return 0.0, 0.0
        strength, ratio = 1 / ((self.C or 1.0) * total_weight), float(self.l1_ratio or 0)
        return strength * ratio, strength * (1 - ratio)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What a model records of these options, in JSON's types. `ColumnMap` must have checked them first."""
        settings: dict[str, Any] = {
            "fit_intercept": bool(self.fit_intercept),
            "tol": float(self.tol),
            "seed": int(self.seed),
            "radius": None if self.radius is None else float(self.radius),
            "norm": "inf" if self.norm == np.inf else int(self.norm),
        }
        if self.bounds is not None:
            sides = (self.bounds.lb, self.bounds.ub) if hasattr(self.bounds, "lb") else self.bounds
            settings["bounds"] = [None if side in (-np.inf, np.inf) else side for side in map(_listed, sides)]
        if self.l1_norm is not None:
            settings["l1_norm"] = type(self.l1_norm).__name__
        if self.penalty_factor is not None:
            settings["penalty_factor"] = _listed(self.penalty_factor)
        if isinstance(self.class_weight, Mapping):
            # Pairs, because JSON would turn the labels into text if they were keys.
            settings["class_weight"] = [
                [_plain_label(label), float(factor)] for label, factor in self.class_weight.items()
            ]
        elif self.class_weight is not None:
            settings["class_weight"] = self.class_weight
        return settings


def _listed(per_feature: Any) -> Any:
    return None if per_feature is None else np.squeeze(np.asarray(per_feature, np.float64)).tolist()


def _plain_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bytes):
        return label.decode("latin-1")
    return label if isinstance(label, str | int | float) else str(label)
