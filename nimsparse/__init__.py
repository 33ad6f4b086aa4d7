"""Fast regularised linear models on sparse data, each answer proven by a duality gap."""

from typing import TYPE_CHECKING

from nimsparse._utils.extras import MissingExtraError
from nimsparse._utils.lazy import lazy_getattr
from nimsparse.errors import (
    ConvergenceWarning,
    DataError,
    InputWarning,
    MemoryLimitError,
    ModelFileError,
    OptionError,
    SeparationWarning,
)

if TYPE_CHECKING:
    from nimsparse import solvers as solvers
    from nimsparse._utils.atomic import atomic_write as atomic_write
    from nimsparse.convergence.history import EpochRecord as EpochRecord
    from nimsparse.data.encoding import Encoding as Encoding
    from nimsparse.data.features import Features as Features
    from nimsparse.data.libsvm.reader import iter_libsvm as iter_libsvm
    from nimsparse.data.libsvm.reader import read_libsvm as read_libsvm
    from nimsparse.data.tables.detection import is_table as is_table
    from nimsparse.data.tables.table_file import TableFile as TableFile
    from nimsparse.files import check_paths as check_paths
    from nimsparse.files import read_row_numbers as read_row_numbers
    from nimsparse.finite_sum.minimize import minimize as minimize
    from nimsparse.fitting.arrays import Plan as Plan
    from nimsparse.fitting.arrays import fit as fit
    from nimsparse.fitting.arrays import plan as plan
    from nimsparse.fitting.tables.description import ColumnFacts as ColumnFacts
    from nimsparse.fitting.tables.description import describe_table as describe_table
    from nimsparse.model.covariance import Covariance as Covariance
    from nimsparse.model.files import load_model as load_model
    from nimsparse.model.liblinear import check_exportable as check_exportable
    from nimsparse.model.linear import Model as Model
    from nimsparse.model.report import Report as Report
    from nimsparse.model.score_file import score_file as score_file
    from nimsparse.model.summary import Summary as Summary
    from nimsparse.objective.losses.base import Loss as Loss
    from nimsparse.objective.losses.registry import loss_named as loss_named
    from nimsparse.objective.losses.registry import loss_names as loss_names
    from nimsparse.objective.losses.registry import register_loss as register_loss
    from nimsparse.objective.penalties.norm import Norm as Norm
    from nimsparse.selection.cross_validation import CrossValidation as CrossValidation
    from nimsparse.selection.cross_validation import cross_validate as cross_validate
    from nimsparse.selection.path import PenaltyPath as PenaltyPath
    from nimsparse.selection.path import fit_path as fit_path
    from nimsparse.streaming.fit_file import fit_file as fit_file
    from nimsparse.streaming.request import DataFacts as DataFacts

__version__ = "0.2.0"

# Imported on first use, so that `nimsparse --help` does not wait for SciPy.
_HOMES = {
    "atomic_write": "_utils.atomic",
    "EpochRecord": "convergence.history",
    "Features": "data.features",
    "iter_libsvm": "data.libsvm.reader",
    "read_libsvm": "data.libsvm.reader",
    "is_table": "data.tables.detection",
    "Encoding": "data.encoding",
    "TableFile": "data.tables.table_file",
    "ColumnFacts": "fitting.tables.description",
    "describe_table": "fitting.tables.description",
    "Summary": "model.summary",
    "check_paths": "files",
    "read_row_numbers": "files",
    "minimize": "finite_sum.minimize",
    "Plan": "fitting.arrays",
    "fit": "fitting.arrays",
    "plan": "fitting.arrays",
    "loss_names": "objective.losses.registry",
    "Covariance": "model.covariance",
    "load_model": "model.files",
    "check_exportable": "model.liblinear",
    "Model": "model.linear",
    "Report": "model.report",
    "score_file": "model.score_file",
    "Loss": "objective.losses.base",
    "loss_named": "objective.losses.registry",
    "register_loss": "objective.losses.registry",
    "Norm": "objective.penalties.norm",
    "CrossValidation": "selection.cross_validation",
    "cross_validate": "selection.cross_validation",
    "PenaltyPath": "selection.path",
    "fit_path": "selection.path",
    "fit_file": "streaming.fit_file",
    "DataFacts": "streaming.request",
}
_SUBPACKAGES = ("distributed", "sklearn", "solvers")

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "InputWarning",
    "MemoryLimitError",
    "MissingExtraError",
    "ModelFileError",
    "OptionError",
    "SeparationWarning",
]
__all__ += sorted(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES | {name: name for name in _SUBPACKAGES})


def __dir__() -> list[str]:
    return [*__all__, "solvers"]
