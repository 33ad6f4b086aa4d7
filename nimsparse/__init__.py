"""Fast regularised linear models on sparse data, each answer proven by a duality gap."""

from typing import TYPE_CHECKING

from nimsparse._utils.lazy import lazy_getattr
from nimsparse.errors import (
    ConvergenceWarning,
    DataError,
    MemoryLimitError,
    ModelFileError,
    OptionError,
    SeparationWarning,
)

if TYPE_CHECKING:
    from nimsparse import solvers as solvers
    from nimsparse.data.libsvm.reader import iter_libsvm as iter_libsvm
    from nimsparse.data.libsvm.reader import read_libsvm as read_libsvm
    from nimsparse.finite_sum.minimize import minimize as minimize
    from nimsparse.fitting.arrays import fit as fit
    from nimsparse.fitting.arrays import plan as plan
    from nimsparse.model.files import load_model as load_model
    from nimsparse.model.linear import Model as Model
    from nimsparse.model.report import Report as Report
    from nimsparse.objective.losses.base import Loss as Loss
    from nimsparse.objective.losses.registry import register_loss as register_loss
    from nimsparse.objective.penalties.norm import Norm as Norm
    from nimsparse.selection.cross_validation import cross_validate as cross_validate
    from nimsparse.selection.path import fit_path as fit_path
    from nimsparse.streaming.fit_file import fit_file as fit_file

__version__ = "0.1.0"

# Imported on first use, so that `nimsparse --help` does not wait for SciPy.
_HOMES = {
    "Loss": "objective.losses.base",
    "Norm": "objective.penalties.norm",
    "register_loss": "objective.losses.registry",
    "Model": "model.linear",
    "Report": "model.report",
    "cross_validate": "selection.cross_validation",
    "fit": "fitting",
    "fit_file": "streaming.fit_file",
    "fit_path": "selection.path",
    "iter_libsvm": "data.libsvm",
    "load_model": "model.files",
    "minimize": "finite_sum.minimize",
    "plan": "fitting",
    "read_libsvm": "data.libsvm",
}
_SUBPACKAGES = ("distributed", "sklearn", "solvers")

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "MemoryLimitError",
    "ModelFileError",
    "OptionError",
    "SeparationWarning",
]
__all__ += sorted(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES | {name: name for name in _SUBPACKAGES})


def __dir__() -> list[str]:
    return [*__all__, "solvers"]
