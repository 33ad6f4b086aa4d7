"""Models made by hand, so that prediction and the file formats are tested apart from fitting."""

import numpy as np

from nimsparse import Model, Report
from nimsparse.convergence.history import EpochRecord
from nimsparse.model.covariance import Covariance


def binary(**changes):
    parts = {
        "loss": "logistic",
        "n_features": 4,
        "columns": np.array([0, 1, 3]),
        "weights": np.array([2.0, 0.0, -1.0]),
        "intercept": 0.5,
        "classes": np.array([-1.0, 1.0]),
        "index_base": 1,
    }
    return Model(**parts | changes)


def three_classes(**changes):
    parts = {
        "weights": np.array([[1.0, 0.0, -2.0], [0.0, 0.0, 0.5], [-1.0, 0.0, 1.5]]),
        "intercept": np.array([0.1, 0.0, -0.1]),
        "classes": np.array([2, 5, 7]),
        "multi_class": "multinomial",
    }
    return binary(**parts | changes)


def with_everything():
    history = [EpochRecord(0.0, 0.0, 0.69, np.inf), EpochRecord(1.5, 0.01, 0.3, 1e-9, 2e-9)]
    return binary(
        weights=np.array([1 / 3, 0.0, -5e-324]),
        settings={"loss": "logistic", "l2": 0.1, "fit_intercept": True, "norm": np.inf, "radius": None},
        report=Report("nim", "asked for", True, 0.3, 1e-9, "duality gap", 1.5, 0.02, history, {"solves": 3}),
        covariance=Covariance("sandwich", np.array([0.1, 0.2, 0.3]), 0.4, np.diag([0.01, 0.04, 0.09, 0.16])),
    )


def assert_same_model(found, expected):
    for name in (
        "loss",
        "n_features",
        "multi_class",
        "index_base",
        "index_base_assumed",
        "settings",
        "report",
        "tie_order",
    ):
        assert getattr(found, name) == getattr(expected, name), name
    for name in ("used_columns", "weights", "intercept", "classes"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name, strict=True)
    assert (found.covariance is None) == (expected.covariance is None)
    for name, value in vars(expected.covariance).items() if expected.covariance else ():
        np.testing.assert_array_equal(getattr(found.covariance, name), value, name)
