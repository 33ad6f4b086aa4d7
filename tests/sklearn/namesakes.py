"""The installed scikit-learn's own estimators, given parameters in the spelling of its version."""

import inspect

import numpy as np
import sklearn
from sklearn import linear_model, svm

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))


def namesake(name):
    return getattr(svm if name in ("LinearSVC", "LinearSVR") else linear_model, name)


def their_estimator(name, parameters):
    parameters, takes = dict(parameters), inspect.signature(namesake(name)).parameters
    if name.startswith("Logistic"):
        if "alpha" in parameters and "alpha" not in takes:
            alpha = parameters.pop("alpha")
            parameters["C"] = 1 / alpha if alpha else np.inf
        if "penalty" in parameters and "penalty" not in takes:
            parameters |= {None: {"alpha": 0}, "l1": {"l1_ratio": 1}}[parameters.pop("penalty")]
        if VERSION < (1, 8) and np.any(parameters.get("l1_ratio", parameters.get("l1_ratios"))):
            parameters["penalty"] = "elasticnet"
    if isinstance(parameters.get("alphas"), int) and "n_alphas" in takes and VERSION < (1, 7):
        parameters["n_alphas"] = parameters.pop("alphas")
    if "use_legacy_attributes" in takes and "alphas" not in parameters:
        parameters.setdefault("use_legacy_attributes", True)
    elif parameters.get("use_legacy_attributes"):
        del parameters["use_legacy_attributes"]
    return namesake(name)(**parameters)


def assert_same_attributes(mine, theirs, atol):
    """Every public fitted attribute is there in the same shape, and those that no solver decides are equal."""
    for name in (key for key in vars(theirs) if key.endswith("_") and not key.startswith("_")):
        value = getattr(mine, name)
        if name not in ("n_iter_", "solver_"):
            assert np.shape(value) == np.shape(getattr(theirs, name)), name
        if name not in ("n_iter_", "solver_", "dual_gap_", "classes_"):
            np.testing.assert_allclose(value, getattr(theirs, name), rtol=0, atol=atol, err_msg=name)
