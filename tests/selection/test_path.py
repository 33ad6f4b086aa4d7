import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import enet_path

import nimsparse
from nimsparse import DataError, OptionError, fit, fit_path
from tests.selection.samples import LOSSES, offsets, sample, whole_weights

FACTORS = np.array([0, 1, 2, 0.5, 1, 0])
SETTINGS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "weights": {"sample_weight": whole_weights(200)},
    "offsets": {"offset": offsets(200)},
    "factors": {"penalty_factor": FACTORS},
    "only positive": {"bounds": (0, None)},
    "only negative": {"bounds": (None, 0)},
    "held from zero": {"bounds": ([0.5, -9, -9, -9, -9, -9], None)},
}


def assert_starts_at_threshold(X, y, l1_ratio, **options):
    path = fit_path(X, y, penalties=2, min_ratio=0.99, l1_ratio=l1_ratio, **options)
    penalised = options.get("penalty_factor", np.ones(X.shape[1])) > 0
    rest = np.clip(np.zeros(X.shape[1]), *options.get("bounds", (-1, 1)))
    first, second = np.abs(path.coefs - rest)[..., penalised].reshape(2, -1).max(axis=1)
    assert first == 0
    assert second > 0


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_first_penalty_is_the_least_that_zeroes_the_model(loss, setting):
    assert_starts_at_threshold(*sample(loss), 1.0, loss=loss, **SETTINGS[setting])


@pytest.mark.parametrize("options", [{}, {"penalty_factor": FACTORS}, {"class_weight": {0: 5.0}}])
@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
def test_the_threshold_of_many_classes_under_the_elastic_net(multi_class, options):
    assert_starts_at_threshold(*sample(n_classes=3), 0.3, multi_class=multi_class, **options)


def test_the_threshold_of_a_far_off_column():
    X, y = sample()
    shifted = fit_path(X.toarray() + 1e6, y, penalties=3)
    assert_allclose(shifted.penalties, fit_path(X, y, penalties=3).penalties, rtol=1e-7)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_matches_scikit_learns_path(l1_ratio):
    X, y = sample("squared")
    X, y = X.toarray() - X.mean(axis=0), y - y.mean()
    alphas = np.abs(X.T @ y).max() / len(y) / l1_ratio * np.geomspace(1, 1e-3, 12)
    coefs = enet_path(X, y, l1_ratio=l1_ratio, alphas=alphas, tol=1e-13)[1]
    path = fit_path(X, y, loss="squared", penalties=12, min_ratio=1e-3, l1_ratio=l1_ratio, tol=1e-12)
    assert_allclose(path.penalties, alphas, rtol=1e-8)
    assert_allclose(path.coefs, coefs.T, atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_step_is_as_good_as_a_cold_fit(loss, l1_ratio):
    X, y = sample(loss, n_rows=3000)
    options = {"loss": loss, "sample_weight": whole_weights(3000), "offset": offsets(3000)}
    path = fit_path(X, y, penalties=6, l1_ratio=l1_ratio, **options)
    assert path.converged.all()
    for penalty, model in zip(path.penalties, path, strict=True):
        cold = fit(X, y, l1=penalty * l1_ratio, l2=penalty * (1 - l1_ratio), tol=1e-12, **options)
        assert -1e-11 <= model.report.objective - cold.report.objective <= model.report.gap + 1e-13


def test_a_wide_path_is_proven():
    X = sparse.random_array((150, 6000), density=0.01, random_state=0, format="csr")
    path = fit_path(X, np.arange(150) % 2, penalties=4, min_ratio=0.1)
    assert path.converged.all()
    assert path.n_nonzero[0] == 0 < path.n_nonzero[-1] <= 150


def test_an_l2_path_starts_where_weights_gain_about_one_percent():
    X, y = sample()
    path = fit_path(X, y, l1_ratio=0, penalties=3)
    null = fit(X, y, l1=1e3).report.objective
    assert 0.009 < 1 - path[0].report.objective / null <= 0.01
    assert_allclose(fit_path(10 * X, y, l1_ratio=0, penalties=1).penalties, 100 * path.penalties[0])


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_one_large_column_does_not_keep_the_others_out(l1_ratio):
    X, y = sample("squared")
    X = X.toarray() * [1e6, 1, 1, 1, 1, 1]
    last = fit_path(X, y, loss="squared", l1_ratio=l1_ratio, penalties=5)[-1]
    assert_allclose(last.coef, fit(X, y, loss="squared", l2=0).coef, atol=0.02)


def test_listed_penalties_run_from_strong_to_weak():
    X, y = sample()
    path = fit_path(X, y, penalties=[0, 0.1, 0.01, 0.1])
    assert path.penalties.tolist() == [model.settings["l1"] for model in path] == [0.1, 0.01, 0]
    assert path.intercepts.tolist() == [model.intercept for model in path]
    assert path.n_nonzero.tolist() == np.count_nonzero(path.coefs, axis=1).tolist()


def test_a_target_that_no_feature_explains():
    path = fit_path(sample()[0], np.full(200, 3.0), loss="squared", penalties=3)
    assert_allclose(path.intercepts, 3)
    assert not path.coefs.any()


def test_a_ridge_path_keeps_standard_errors():
    X, y = sample()
    path = fit_path(X, y, penalties=[1, 0.01], l1_ratio=0, covariance=True)
    assert_allclose(path[1].std_errors, fit(X, y, l2=0.01, covariance=True).std_errors, rtol=1e-4)


def test_unproven_steps_warn_and_are_marked():
    with pytest.warns(nimsparse.ConvergenceWarning, match="at 2 of 3 penalties, from 0.01 down") as caught:
        path = fit_path(*sample(), penalties=[10, 0.01, 1e-4], max_epochs=1)
    assert path.converged.tolist() == [True, False, False]
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": 0.1}, "sets l1 itself"),
        ({"C": 1}, "sets C itself"),
        ({"penalties": 0}, "penalties must be a whole number"),
        ({"penalties": 0.1}, "whole number"),
        ({"penalties": []}, "list of finite"),
        ({"penalties": [1, np.nan]}, "list of finite"),
        ({"penalties": [-1]}, "list of finite"),
        ({"penalties": "many"}, "list of finite"),
        ({"penalties": [1], "min_ratio": 0.1}, "goes with a count"),
        ({"min_ratio": 2}, "min_ratio"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"lambdas": 3}, "unknown option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        fit_path(*sample(), **options)


def test_nan_is_named_by_its_place():
    X, y = sample()
    X = X.toarray()
    X[17, 2] = np.nan
    with pytest.raises(DataError, match=r"X\[17, 2\] is NaN"):
        fit_path(X, y)
