"""The solvers, as settings objects to pass to `nimsparse.fit(solver=...)`."""

import sys
from typing import TYPE_CHECKING

from nimsparse._utils.lazy import lazy_getattr
from nimsparse.convergence.history import EpochRecord as EpochRecord
from nimsparse.solvers.registry import HOMES, by_name, names

if TYPE_CHECKING:
    from nimsparse.solvers.base import Solver as Solver
    from nimsparse.solvers.contracting.aggregating import Aggregating as Aggregating
    from nimsparse.solvers.contracting.newton import Contracting as Contracting
    from nimsparse.solvers.contracting.stochastic_newton import SNewton as SNewton
    from nimsparse.solvers.contracting.stochastic_newton import SVRNewton as SVRNewton
    from nimsparse.solvers.first_order.sag import IAG as IAG
    from nimsparse.solvers.first_order.sag import SAG as SAG
    from nimsparse.solvers.first_order.sag import SAGA as SAGA
    from nimsparse.solvers.first_order.sgd import SGD as SGD
    from nimsparse.solvers.first_order.sig import SIG as SIG
    from nimsparse.solvers.first_order.sig import SVRG as SVRG
    from nimsparse.solvers.first_order.sig_m import SIGM as SIGM
    from nimsparse.solvers.first_order.sig_m import Katyusha as Katyusha
    from nimsparse.solvers.interior.solver import InteriorPoint as InteriorPoint
    from nimsparse.solvers.nim.solver import NIM as NIM
    from nimsparse.solvers.nim.solver import Newton as Newton
    from nimsparse.solvers.wide.dual_cd import DualCD as DualCD
    from nimsparse.solvers.wide.newton_cg import NewtonCG as NewtonCG
    from nimsparse.solvers.wide.working_set import WorkingSet as WorkingSet

__all__ = ["Solver", "by_name", "names"]
__all__ += [title for _, title in HOMES.values()]

# Stored pickles name these modules, and find their classes here.
_PICKLED_MODULES = "history newton_cg dual_cd working_set sag sig sig_m sgd aggregating stochastic_newton"
sys.modules.update({f"{__name__}.{module}": sys.modules[__name__] for module in _PICKLED_MODULES.split()})
__getattr__ = lazy_getattr(__name__, {"Solver": "base"} | {title: module for module, title in HOMES.values()})


def __dir__() -> list[str]:
    return __all__
