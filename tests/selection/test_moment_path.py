import numpy as np
import pytest

import nimsparse
from tests.selection.test_moment_folds import PENALTIES, problem, reference


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4, 0.0])
@pytest.mark.parametrize("intercept", [True, False])
def test_models_and_reports_are_those_of_separate_fits(single_fits, l1_ratio, intercept):
    X, y, weights = problem()
    options = {"loss": "squared", "l1_ratio": l1_ratio, "fit_intercept": intercept, "sample_weight": weights}
    path = nimsparse.fit_path(X, y + X[:, 5], penalties=PENALTIES, offset=X[:, 5], **options)
    assert single_fits == pytest.approx(PENALTIES[:1])
    for penalty, model in zip(PENALTIES, path, strict=True):
        expected, l1 = reference(X, y, weights, penalty, l1_ratio, intercept), penalty * l1_ratio
        w, report = expected.coef_, model.report
        loss = np.average((expected.predict(X) - y) ** 2, weights=weights) / 2
        assert model.coef == pytest.approx(w, abs=1e-7)
        assert model.intercept == pytest.approx(expected.intercept_, abs=1e-6)
        assert model.settings["l1"] == l1
        assert report.objective == pytest.approx(
            loss + l1 * np.abs(w).sum() + (penalty - l1) * (w @ w) / 2, rel=1e-10
        )
        assert report.converged
        assert 0 < report.gap == report.history[-1].gap <= 1e-8 * report.objective


def test_single_fits_take_over_where_the_moments_prove_nothing(single_fits):
    X = problem()[0]
    path = nimsparse.fit_path(X, X[:, 0].copy(), loss="squared", penalties=[1, 0.1, 1e-7, 0])
    assert single_fits == [1, 1e-7, 0]
    assert path.converged.all()
    assert path[-1].coef == pytest.approx(np.eye(6)[0], abs=1e-9)


def test_a_path_from_the_null_model_needs_two_single_fits(single_fits):
    X, y, _ = problem()
    path = nimsparse.fit_path(X, y, loss="squared", penalties=20)
    assert [strength for strength in single_fits if strength <= path.penalties[0]] == path.penalties[
        :2
    ].tolist()
    assert path.n_nonzero[[0, -1]].tolist() == [0, 6]


def test_a_callback_sees_every_penalty(single_fits):
    X, y, _ = problem()
    nimsparse.fit_path(X, y, loss="squared", penalties=PENALTIES, callback=lambda record: None)
    assert single_fits == PENALTIES


def test_models_can_be_saved(tmp_path):
    X, y, _ = problem()
    model = nimsparse.fit_path(X, y, loss="squared", penalties=PENALTIES)[-1]
    model.save(tmp_path / "model.json")
    assert nimsparse.load_model(tmp_path / "model.json").report == model.report
