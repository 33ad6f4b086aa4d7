"""The solvers by name. Each is imported only when it is asked for."""

from dataclasses import fields
from importlib import import_module
from typing import TYPE_CHECKING, Any

from nimsparse.errors import OptionError, option

if TYPE_CHECKING:
    from nimsparse.solvers.base import Solver

HOMES = {
    "nim": ("nim.solver", "NIM"),
    "newton": ("nim.solver", "Newton"),
    "newton-cg": ("wide.newton_cg", "NewtonCG"),
    "dual-cd": ("wide.dual_cd", "DualCD"),
    "working-set": ("wide.working_set", "WorkingSet"),
    "interior-point": ("interior.solver", "InteriorPoint"),
    "sag": ("first_order.sag", "SAG"),
    "saga": ("first_order.sag", "SAGA"),
    "iag": ("first_order.sag", "IAG"),
    "sig": ("first_order.sig", "SIG"),
    "svrg": ("first_order.sig", "SVRG"),
    "sig-m": ("first_order.sig_m", "SIGM"),
    "katyusha": ("first_order.sig_m", "Katyusha"),
    "sgd": ("first_order.sgd", "SGD"),
    "contracting": ("contracting.newton", "Contracting"),
    "aggregating": ("contracting.aggregating", "Aggregating"),
    "snewton": ("contracting.stochastic_newton", "SNewton"),
    "svrnewton": ("contracting.stochastic_newton", "SVRNewton"),
}


def names() -> list[str]:
    """Every name that ``fit(solver=...)`` takes.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.solvers.names()[:3]
    ['auto', 'nim', 'newton']
    """
    return ["auto", *HOMES]


def solver_class(name: str) -> type["Solver"]:
    if name not in HOMES:
        raise OptionError(f"unknown solver {name!r}; choose from {', '.join(names())}")
    module, title = HOMES[name]
    found: type[Solver] = getattr(import_module(f"nimsparse.solvers.{module}"), title)
    return found


def by_name(name: str, **settings: Any) -> "Solver":
    """The solver object of this name.

    Parameters
    ----------
    name : str
        One of `names`, but not 'auto'.
    **settings
        Those of its class.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.solvers.by_name("nim", inner="cg").inner
    'cg'
    """
    kind = solver_class(name)
    known = [setting.name for setting in fields(kind)]
    for setting in settings:
        if setting not in known:
            raise OptionError(
                f"the solver {name!r} has no setting {option(setting)}; it has: {', '.join(known)}"
            )
    return kind(**settings)
