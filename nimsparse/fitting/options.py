"""The options of a fit, checked before any data is touched."""

import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypedDict, TypeVar, get_args

import numpy as np

from nimsparse._utils.checks import BOOLEANS, REALS, require_choice, require_number
from nimsparse.convergence.history import EpochRecord
from nimsparse.errors import OptionError, option, warn
from nimsparse.model.linear import Model
from nimsparse.native.machine import thread_count
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.penalties.norm import Norm
from nimsparse.solvers.base import Solver
from nimsparse.solvers.registry import solver_class

Function = TypeVar("Function", bound=Callable[..., Any])


class PathKeywords(TypedDict, total=False):
    """For type checkers and editors: the fields of `FitOptions` that a path leaves to its caller."""

    loss: str
    fit_intercept: bool
    class_weight: Mapping[Any, float] | str | None
    multi_class: str | None
    penalty_factor: Any
    bounds: Any
    standardize: bool
    groups: Any
    l1_norm: Norm | None
    radius: float | None
    norm: float
    exposure: Any
    drop: Sequence[str] | None
    categorical: Sequence[str] | None
    missing: str
    solver: str | Solver
    tol: float
    max_epochs: float | None
    warm_start: Model | None
    covariance: bool | str
    clusters: Any
    index_base: int | None
    n_threads: int | None
    seed: int
    callback: Callable[[EpochRecord], object] | None
    progress: Callable[[float, float | None], object] | None


class FitKeywords(PathKeywords, total=False):
    """All the fields of `FitOptions`."""

    l1: float | None
    l2: float | None
    C: float | None
    l1_ratio: float | None


class UnknownOptionError(OptionError, TypeError):
    """Also a TypeError, as Python raises for a keyword that a function lacks."""


@dataclass(kw_only=True)
class FitOptions:
    """The options that every way of fitting shares. `with_fit_options` copies these entries into their help.

    Parameters
    ----------
    loss : str, default 'logistic'
        One of `loss_names`, such as 'squared' or 'poisson'; a parameter follows a colon, as in 'quantile:0.9'.
    l1 : float, optional
        The strength of the l1 penalty. If only `l2` is given, it is 0.
    l2 : float, optional
        The strength of the l2 penalty. If only `l1` is given, it is 0. With no penalty given at all, it is
        1 / (the sum of the sample weights), or 0 inside a ball.
    C : float, optional
        In place of `l1` and `l2`, a total strength of 1 / (C * the sum of the sample weights).
    l1_ratio : float, optional
        The fraction of the strength from `C` that is l1; by default 0.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is never penalised or constrained.
    class_weight : dict or 'balanced', optional
        For each label, a factor on the sample weights of its rows.
    multi_class : {'multinomial', 'ovr'}, optional
        For more than two classes. The default is 'multinomial' for the logistic loss, and otherwise 'ovr'.
    penalty_factor : array-like of shape (n_features,) or dict, optional
        Multiplies l1 and l2 for each feature; 0 leaves it unpenalised. For a table it may map names to factors:
        those of features, or of columns for all their levels.
    bounds : (lower, upper) or dict, optional
        Bounds on the weights. Each side is None, a number, or one number for each feature. For a table it may
        map names to such pairs.
    standardize : bool, default False
        Penalise each feature as if it had unit weighted variance. Weights and bounds keep the original scale.
    groups : array-like of shape (n_features,) or {'columns', 'classes'}, optional
        Make the l1 term a group lasso: by a label for each feature, by a table's columns, or with each feature's
        weights for all classes as a group.
    l1_norm : Norm, optional
        A norm that replaces the 1-norm in the l1 term. It cannot be combined with
        `penalty_factor`, `bounds` or `radius`.
    radius : float, optional
        Keep the weights in a ball of this radius.
    norm : float, default 2
        The p of that ball's norm, from 1 to ``numpy.inf``.
    exposure : str or array-like of shape (n_rows,), optional
        A column's name or a vector, whose logarithm is added to the offset.
    drop : list of str, optional
        Columns of a table to leave out.
    categorical : list of str, optional
        Columns of a table to take as levels, though they hold numbers or dates.
    missing : {'fill', 'drop', 'error'}, default 'fill'
        For gaps in a table. 'fill' gives numbers their mean and an indicator, and text a level of its own;
        'drop' skips the rows.
    solver : str or Solver, default 'auto'
        A name from ``solvers.names()``, or an object such as ``solvers.NIM(inner="cg")``.
    tol : float, default 1e-8
        A fit has converged when gap <= tol * objective, with the objective measured from the loss's minimum.
    max_epochs : float, optional
        Stop after this many epochs; by default the solver's own limit.
    warm_start : Model, optional
        An earlier model to start from. Only its weights are used.
    covariance : bool or {'plain', 'sandwich'}, default False
        Keep standard errors in the model. True means 'plain'; 'sandwich' is robust to a wrong likelihood.
    clusters : str or array-like of shape (n_rows,), optional
        A column's name or a vector. Keeps sandwich errors that allow for dependence within each group.
    index_base : {0, 1}, optional
        The index that data files give to the first column. By default the data's own, if it was read from
        a file; otherwise the model assumes 1, and says so when it is run on a file.
    n_threads : int, optional
        By default what affinity, CPU quotas and threadpoolctl allow.
    seed : int, default 0
        Seeds every random choice. The same seed and thread count give the same bits.
    callback : callable, optional
        Given an `EpochRecord` after every epoch, which may cost a pass. Returning True stops the fit.
    progress : callable, optional
        Given the epoch and the latest gap (or None) after every epoch, at no cost.
    """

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
    standardize: bool = False
    groups: Any = None
    l1_norm: Norm | None = None
    radius: float | None = None
    norm: float = 2
    exposure: Any = None
    drop: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    missing: str = "fill"
    solver: str | Solver = "auto"
    tol: float = 1e-8
    max_epochs: float | None = None
    warm_start: Model | None = None
    covariance: bool | str = False
    clusters: Any = None
    index_base: int | None = None
    n_threads: int | None = None
    seed: int = 0
    callback: Callable[[EpochRecord], object] | None = None
    progress: Callable[[float, float | None], object] | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        if not keywords.keys() <= cls.__dataclass_fields__.keys():
            unknown = min(keywords.keys() - cls.__dataclass_fields__.keys())
            raise UnknownOptionError(f"unknown option {unknown!r}; see the function's help")
        return cls(**keywords)

    def __post_init__(self) -> None:
        self._check_loss()
        self._check_penalty()
        self._check_solver()
        require_choice("missing", self.missing, ("fill", "drop", "error"))
        if self.index_base is not None:
            require_number("index_base", self.index_base, 0, 1, whole=True)

    def _ignore(self, name: str, default: Any, reason: str) -> None:
        """Put the default back, so that copies of these options do not warn again."""
        warn(f"{option(name)} is ignored {reason}")
        setattr(self, name, default)

    def _check_loss(self) -> None:
        loss = loss_named(self.loss)
        if self.class_weight is not None and not loss.classifies:
            raise OptionError(f"{option('class_weight')} needs a classification loss, not {self.loss!r}")
        if self.multi_class is not None:
            require_choice("multi_class", self.multi_class, ("multinomial", "ovr"))
            if self.multi_class == "multinomial" and not loss.has_probabilities:
                raise OptionError(
                    f"{option('multi_class', 'multinomial')} needs the logistic loss, not {self.loss!r}"
                )
            if not loss.classifies:
                self._ignore("multi_class", None, f"by the {self.loss} loss, which has no classes")
        for name in ("fit_intercept", "standardize"):
            if not isinstance(getattr(self, name), BOOLEANS):
                raise OptionError(f"{option(name)} must be True or False; got {getattr(self, name)!r}")
        if not isinstance(self.covariance, bool):
            require_choice("covariance", self.covariance, ("plain", "sandwich"))
        if self.clusters is not None:
            self.covariance = "sandwich"

    def _check_penalty(self) -> None:
        for name in ("l1", "l2"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name))
                if self.C is not None or self.l1_ratio is not None:
                    raise OptionError(
                        f"give {option(name)}, or {option('C')} with {option('l1_ratio')}, but not both"
                    )
        if self.l1_norm is not None:
            if not isinstance(self.l1_norm, Norm):
                raise OptionError(f"{option('l1_norm')} must be a nimsparse.Norm; got {self.l1_norm!r}")
            for name in ("penalty_factor", "bounds", "radius"):
                if getattr(self, name) is not None:
                    raise OptionError(f"give {option('l1_norm')} or {option(name)}, but not both")
        for name in ("l1_norm", "radius") if self.standardize else ():
            if getattr(self, name) is not None:
                raise OptionError(f"give {option('standardize')} or {option(name)}, but not both")
        if isinstance(self.groups, str):
            require_choice("groups", self.groups, ("columns", "classes"))
        for name in ("l1_norm", "radius", "bounds") if self.groups is not None else ():
            if getattr(self, name) is not None:
                raise OptionError(f"give {option('groups')} or {option(name)}, but not both")
        if self.C is not None:
            require_number("C", self.C, above=True)
        if self.l1_ratio is not None:
            require_number("l1_ratio", self.l1_ratio, 0, 1)
        if isinstance(self.norm, bool) or not (isinstance(self.norm, REALS) and float(self.norm) >= 1):
            raise OptionError(f"{option('norm')} must be a number from 1 to inf; got {self.norm!r}")
        if self.radius is not None:
            require_number("radius", self.radius, above=True)
            if self.bounds is not None:
                raise OptionError(
                    f"the weights can be held to a ball ({option('radius')}) or a box ({option('bounds')}),"
                    " but not both"
                )
        elif self.norm != 2:
            self._ignore("norm", 2, f"without {option('radius')}")
        if isinstance(self.bounds, tuple | list) and len(self.bounds) == 2:
            lower, upper = self.bounds
            if isinstance(lower, numbers.Real) and isinstance(upper, numbers.Real) and upper < lower:
                raise OptionError(
                    f"the {option('bounds')} leave no value for any weight: "
                    f"the lower bound {float(lower):g} is above the upper bound {float(upper):g}"
                )

    def _check_solver(self) -> None:
        if isinstance(self.solver, str):
            if self.solver != "auto":
                solver_class(self.solver)
        elif not isinstance(self.solver, Solver):
            raise OptionError(
                f"{option('solver')} must be a name or an object such as solvers.NIM(); got {self.solver!r}"
            )
        require_number("tol", self.tol)
        require_number("seed", self.seed, whole=True)
        if self.max_epochs is not None:
            require_number("max_epochs", self.max_epochs, above=True)
        if self.n_threads is not None:
            thread_count(self.n_threads)
        if self.warm_start is not None and not isinstance(self.warm_start, Model):
            raise OptionError(
                f"{option('warm_start')} must be an earlier Model; got {type(self.warm_start).__name__}"
            )
        for name in ("callback", "progress"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise OptionError(f"{option(name)} must be a function; got {getattr(self, name)!r}")

    @property
    def plain_penalty(self) -> bool:
        """Whether `l1` and `l2` say all there is to say of the penalty and the set."""
        return (
            self.penalty_factor is self.bounds is self.l1_norm is self.radius is self.groups is None
            and not self.standardize
        )

    @property
    def is_penalised(self) -> bool:
        return self.radius is not None or any(self.strengths(1.0))

    @property
    def names_features(self) -> bool:
        if self.penalty_factor is self.bounds is None:
            return False
        sides = self.bounds if isinstance(self.bounds, tuple | list) else [self.bounds]
        return any(isinstance(given, Mapping) for given in [self.penalty_factor, *sides])

    def table_option(self, **per_row: Any) -> str | None:
        """The first option or argument that only a table can satisfy."""
        for name, given in (*per_row.items(), ("exposure", self.exposure), ("clusters", self.clusters)):
            if isinstance(given, str):
                return name
        for name in ("drop", "categorical"):
            if getattr(self, name) is not None:
                return name
        return "missing" if self.missing == "drop" else None

    def require_no_exposure(self) -> None:
        if self.exposure is not None:
            raise OptionError(
                f"here {option('exposure')} needs a table; give its logarithm as {option('offset')}"
            )

    def require_no_table(self, **per_row: Any) -> None:
        if name := self.table_option(**per_row):
            raise OptionError(
                f"{option(name)} needs a table with named columns: a data frame, CSV or Parquet"
            )

    def strengths(self, total_weight: float) -> tuple[float, float]:
        """l1 and l2, with the defaults filled in."""
        if self.l1 is not None or self.l2 is not None:
            return float(self.l1 or 0), float(self.l2 or 0)
        if self.radius is not None and self.C is None and self.l1_ratio is None:
            return 0.0, 0.0
        return strengths_from_C(self.C or 1.0, self.l1_ratio or 0.0, total_weight)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What a model records of these options, in JSON's types. `ColumnMap` must have checked them first."""
        settings: dict[str, Any] = {
            "fit_intercept": bool(self.fit_intercept),
            "tol": float(self.tol),
            "seed": int(self.seed),
            "radius": None if self.radius is None else float(self.radius),
            "norm": "inf" if self.norm == np.inf else float(self.norm) if self.norm % 1 else int(self.norm),
        }
        if self.bounds is not None:
            sides = (self.bounds.lb, self.bounds.ub) if hasattr(self.bounds, "lb") else self.bounds
            settings["bounds"] = [None if side in (-np.inf, np.inf) else side for side in map(_listed, sides)]
        if self.groups is not None:
            named = isinstance(self.groups, str)
            settings["groups"] = (
                self.groups if named else np.unique(self.groups, return_inverse=True)[1].tolist()
            )
        if self.standardize:
            settings["standardize"] = True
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


def split_strength(strength: float, l1_ratio: float) -> tuple[float, float]:
    """l1 and l2, where l1 takes this fraction of the strength."""
    return float(strength) * float(l1_ratio), float(strength) * (1 - float(l1_ratio))


def strengths_from_C(C: float, l1_ratio: float, total_weight: float) -> tuple[float, float]:
    """l1 and l2 of the objective C sum_i s_i loss_i + l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2."""
    return split_strength(1 / (float(C) * total_weight), l1_ratio)


def with_fit_options(function: Function) -> Function:
    """Spell out ``**options: Unpack[FitKeywords]`` in a function's signature and numpydoc Parameters.

    An option that the function's docstring already describes keeps that description.
    """
    signature = inspect.signature(function)
    *own, keywords = signature.parameters.values()
    names = get_args(keywords.annotation)[0].__annotations__
    shared = [field for field in inspect.signature(FitOptions).parameters.values() if field.name in names]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    text = inspect.getdoc(function) or ""
    entries = re.findall(r"^((\w+) : .*\n(?: .*\n)+)", f"{inspect.getdoc(FitOptions)}\n", re.MULTILINE)
    added = "".join(entry for entry, name in entries if name in names and f"\n{name} : " not in text)
    function.__doc__ = text.replace("\nReturns\n", f"{added}\nReturns\n", 1)
    return function


def _listed(per_feature: Any) -> Any:
    return None if per_feature is None else np.squeeze(np.asarray(per_feature, np.float64)).tolist()


def _plain_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, bytes):
        return label.decode("latin-1")
    return label if isinstance(label, str | int | float) else str(label)
