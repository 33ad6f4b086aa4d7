"""The gamma, Tweedie, quantile and support vector estimators reach their namesakes' optima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import svm
from sklearn.metrics import mean_pinball_loss

from nimsparse import sklearn as ours
from tests.selection.samples import sample, whole_weights
from tests.sklearn.namesakes import assert_same_attributes, their_estimator

WEIGHTS = whole_weights(200) + 0.5
TIGHT = {"tol": 1e-10, "max_iter": 1_000_000, "random_state": 0}


def both(name, parameters, X, y):
    mine = getattr(ours, name)(**parameters).fit(X, y, sample_weight=WEIGHTS)
    return mine, their_estimator(name, parameters).fit(X.toarray(), y, sample_weight=WEIGHTS)


@pytest.mark.parametrize("penalty", [{"alpha": 0}, {"alpha": 0.1, "fit_intercept": False}])
@pytest.mark.parametrize("power", [None, 0, 1, 1.3, np.float32(1.75), 2])
def test_generalised_linear_models(power, penalty):
    X, y = sample("poisson")
    y = y + {None: 0.5, 2: 0.5, 0: -1}.get(power, 0)
    name, family = ("GammaRegressor", {}) if power is None else ("TweedieRegressor", {"power": power})
    mine, theirs = both(name, {"tol": 1e-12, "solver": "newton-cholesky", **family, **penalty}, X, y)
    assert_same_attributes(mine, theirs, 2e-5)
    assert_allclose(mine.predict(X), theirs.predict(X), atol=2e-5)
    assert mine.score(X, y, WEIGHTS) == pytest.approx(theirs.score(X, y, WEIGHTS), abs=2e-5)


@pytest.mark.parametrize(
    "parameters",
    [
        {"alpha": 0},
        {"quantile": 0.8, "alpha": 0.03},
        {"quantile": 0.1, "alpha": 0.01, "fit_intercept": False},
    ],
)
def test_quantiles(parameters):
    X, y = sample("squared")
    mine, theirs = both("QuantileRegressor", parameters, X, y)
    objectives = [
        mean_pinball_loss(y, fit.predict(X), sample_weight=WEIGHTS, alpha=fit.quantile)
        + fit.alpha * np.abs(fit.coef_).sum()
        for fit in (mine, theirs)
    ]
    assert ((mine.coef_ == 0) == (theirs.coef_ == 0)).all()
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)
    assert_same_attributes(mine, theirs, 2e-5)


@pytest.mark.parametrize("epsilon", [0, 0.5])
@pytest.mark.parametrize("loss", ["epsilon_insensitive", "squared_epsilon_insensitive"])
def test_support_vector_regression(loss, epsilon):
    parameters = {"loss": loss, "epsilon": epsilon, "C": 0.1, "fit_intercept": False, "dual": True, **TIGHT}
    assert_same_attributes(*both("LinearSVR", parameters, *sample("squared")), 1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_hinge(n_classes):
    parameters = {"loss": "hinge", "C": 0.1, "fit_intercept": False, **TIGHT}
    assert_same_attributes(*both("LinearSVC", parameters, *sample(n_classes=n_classes)), 1e-4)


@pytest.mark.parametrize(
    ("name", "kernel_name", "parameters", "loss"),
    [("LinearSVR", "SVR", {"epsilon": 0.3}, "squared"), ("LinearSVC", "SVC", {}, "logistic")],
)
def test_the_intercept_is_free_as_with_a_linear_kernel(name, kernel_name, parameters, loss):
    X, y = sample(loss)
    hinge = {"loss": "hinge"} if name == "LinearSVC" else {}
    mine = getattr(ours, name)(C=0.1, **parameters, **hinge, **TIGHT).fit(X, y, WEIGHTS)
    theirs = getattr(svm, kernel_name)(kernel="linear", C=0.1, tol=1e-10, **parameters).fit(
        X.toarray(), y, WEIGHTS
    )
    assert_allclose(mine.coef_.ravel(), theirs.coef_.ravel(), atol=1e-4)
    assert mine.intercept_.shape == theirs.intercept_.shape
    assert_allclose(mine.intercept_, theirs.intercept_, atol=1e-4)


def test_the_hinge_takes_l1():
    model = ours.LinearSVC("l1", "hinge", C=0.03).fit(*sample())
    assert model.report_.converged
    assert 0 < np.count_nonzero(model.coef_) < 6
