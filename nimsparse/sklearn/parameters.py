"""The values that each parameter of an estimator may take."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import get_scorer_names

from nimsparse import solvers
from nimsparse.errors import OptionError
from nimsparse.solvers.base import Solver

# Users name these for what scikit-learn's version can do, such as 'saga' for l1, so each means 'auto'.
THEIR_SOLVERS = frozenset(
    {"cholesky", "lbfgs", "liblinear", "lsqr", "sag", "saga", "sparse_cg", "svd"}
    | {"newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky"}
)
# The methods of SciPy's linear programming, which only `QuantileRegressor` names.
THEIR_LP_SOLVERS = frozenset({"highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"})


class ParameterError(OptionError, TypeError):
    """Caught as a ValueError or as a TypeError, like scikit-learn's error for a bad parameter."""


class Rule(NamedTuple):
    """One kind of valid value. The message leaves out a rule without a description."""

    description: str
    holds: Callable[[Any], Any]


Rules = Mapping[str, tuple[Rule, ...]]


def subset(*names: str) -> Rule:
    listed = ", ".join(map(repr, sorted(set(names))))
    return Rule(f"one of {listed}", lambda value: isinstance(value, str) and value in names)


def _instance(description: str, kind: Any) -> Rule:
    return Rule(description, lambda value: isinstance(value, kind))


def _real(limits: str, within: Callable[[Any], Any]) -> Rule:
    return Rule(f"a number {limits}", lambda value: isinstance(value, numbers.Real) and within(value))


def _whole(least: int, most: float = np.inf) -> Rule:
    return Rule(
        f"an integer of at least {least}" + f" and at most {most}" * (most < np.inf),
        lambda value: isinstance(value, numbers.Integral) and least <= int(value) <= most,
    )


NONE = _instance("None", type(None))
BOOLEAN = _instance("a boolean", bool | np.bool_)
NONNEGATIVE = _real("in [0, inf)", lambda value: 0 <= value < np.inf)
POSITIVE = _real("in (0, inf)", lambda value: 0 < value < np.inf)
FRACTION = _real("in [0, 1]", lambda value: 0 <= value <= 1)
FINITE = _real("in (-inf, inf)", lambda value: -np.inf < value < np.inf)
PROPER_FRACTION = _real("in (0, 1)", lambda value: 0 < value < 1)
COUNT = _whole(1)
SOLVER_OBJECT = _instance("a solver object", Solver)
ARRAY = Rule(
    "an array", lambda value: not np.isscalar(value) and (hasattr(value, "__len__") or np.ndim(value))
)
# scikit-learn's default for a parameter that it is changing. Its `get_params` hands these on to us.
UNSET = Rule("", subset("deprecated", "warn").holds)
FOLDS = Rule(
    "a splitter, a list of splits",
    lambda value: not isinstance(value, str) and (hasattr(value, "split") or isinstance(value, Iterable)),
)

RULES: Rules = {
    **dict.fromkeys(("copy_X", "fit_intercept", "positive", "refit", "warm_start"), (BOOLEAN,)),
    "alpha": (NONNEGATIVE,),
    "alpha_per_target": (BOOLEAN,),
    "alphas": (COUNT, ARRAY, NONE),
    "C": (_real("in (0, inf]", lambda value: value > 0), UNSET),
    "Cs": (COUNT, ARRAY, UNSET),
    "class_weight": (_instance("a dict", dict), subset("balanced"), NONE),
    "cv": (_whole(2), FOLDS, NONE),
    "dual": (BOOLEAN, subset("auto"), UNSET),
    "eps": (POSITIVE,),
    "epsilon": (NONNEGATIVE,),
    "gcv_mode": (subset("auto", "eigen", "svd"), NONE),
    "intercept_scaling": (POSITIVE, UNSET),
    "l1_ratio": (FRACTION,),
    "l1_ratios": (ARRAY, NONE, UNSET),
    "link": (subset("auto", "identity", "log"),),
    "loss": (subset("hinge", "squared_hinge"),),
    "max_iter": (_whole(0), NONE),
    "multi_class": (subset("ovr", "crammer_singer"),),
    "n_alphas": (COUNT, UNSET),
    "n_jobs": (_instance("an integer", numbers.Integral), NONE),
    "penalty": (subset("l1", "l2", "elasticnet"), UNSET),
    "power": (FINITE,),
    "precompute": (BOOLEAN, ARRAY),
    "quantile": (PROPER_FRACTION,),
    "random_state": (_whole(0, 2**32 - 1), _instance("a RandomState", np.random.RandomState), NONE),
    "scoring": (subset(*get_scorer_names()), Rule("a callable", callable), NONE, UNSET),
    "selection": (subset("cyclic", "random"),),
    "solver": (subset(*THEIR_SOLVERS, *solvers.names()), SOLVER_OBJECT),
    "solver_options": (_instance("a dict", dict), NONE),
    "store_cv_results": (BOOLEAN, NONE),
    "store_cv_values": (BOOLEAN, NONE, UNSET),
    "tol": (NONNEGATIVE,),
    "use_legacy_attributes": (BOOLEAN, subset("auto"), UNSET),
    "verbose": (_whole(0), BOOLEAN),
}


def check_parameters(estimator: Any, rules: Rules) -> None:
    """A parameter without a rule belongs to a user's subclass, and is let through."""
    for name, value in estimator.get_params(deep=False).items():
        if name in rules and not any(rule.holds(value) for rule in rules[name]):
            wanted = " or ".join(rule.description for rule in rules[name] if rule.description)
            raise ParameterError(
                f"The {name!r} parameter of {type(estimator).__name__} must be {wanted}. Got {value!r} instead."
            )


def is_set(value: Any, default: float) -> bool:
    """Whether a parameter was moved from its default, to a number or to an array."""
    if value is None or UNSET.holds(value):
        return False
    return not isinstance(value, numbers.Real) or float(value) != default
