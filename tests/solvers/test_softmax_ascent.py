"""A softmax's dual ascent proves its answer in its own layout, which must give the gap that any other would."""

import numpy as np
import pytest

import nimsparse
from nimsparse.errors import ConvergenceWarning
from nimsparse.objective import margins
from nimsparse.solvers.wide import softmax_ascent
from nimsparse.solvers.wide.softmax_ascent import SoftmaxRun
from tests.reference import assert_optimal, objective
from tests.solvers.wide_reference import optimum, wide_data


@pytest.fixture
def checks(monkeypatch):
    """Each check's step, gap and target, and the problem."""
    made, check = [], SoftmaxRun._check

    def noted(run, fast):
        made.append((*check(run, fast), run.problem))
        return made[-1][:3]

    monkeypatch.setattr(SoftmaxRun, "_check", noted)
    return made


@pytest.mark.parametrize("n_classes", [3, 4, 9])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_gap_is_the_gradient_s_squared_length_over_twice_l2(n_classes, fit_intercept, checks):
    X, y = wide_data(classes=n_classes)
    problem = {"l2": 0.01, "fit_intercept": fit_intercept, "sample_weight": np.arange(60) % 4 * 1.0}
    model = nimsparse.fit(X, y, solver="dual-cd", tol=1e-5, **problem)
    shares = problem["sample_weight"] / problem["sample_weight"].sum()
    slopes = (model.predict_proba(X) - (y[:, None] == model.classes)).T * shares
    assert model.report.gap == pytest.approx(np.sum((slopes @ X + 0.01 * model.coef) ** 2) / 0.02, rel=1e-5)
    assert model.report.objective == pytest.approx(objective(X, y, model, **problem))
    gradient = checks[-1][0].check.measurement.gradient.reshape(len(slopes), -1)
    np.testing.assert_allclose(gradient[:, : X.shape[1]], slopes @ X, atol=1e-14)


@pytest.mark.parametrize("kept", [False, True])
def test_ascent_goes_on_after_a_failed_check(kept, checks, monkeypatch):
    X, y = wide_data(classes=5)
    monkeypatch.setattr(softmax_ascent, "MOST_KEPT", 1000 * kept)
    rough = SoftmaxRun._rough_objective
    monkeypatch.setattr(SoftmaxRun, "_rough_objective", lambda run: 1e4 * rough(run))
    model = nimsparse.fit(X, y, solver="dual-cd", l2=0.01)
    assert checks[0][1] > checks[0][2]
    assert len(model.report.history) == (len(checks) if kept else 1)
    assert checks[-1][0].check.converged
    assert_optimal(model, optimum(X, y, l2=0.01))


def test_intercepts_that_are_left_unbalanced_still_get_a_proof(checks, monkeypatch):
    X, y = wide_data(classes=5)
    monkeypatch.setattr(softmax_ascent, "MOST_KEPT", 0)
    monkeypatch.setattr(margins, "INTERCEPT_STEPS", 0)
    # The usual test mends only a point that is near enough, so the first check comes late.
    rough = SoftmaxRun._rough_objective
    monkeypatch.setattr(SoftmaxRun, "_rough_objective", lambda run: rough(run) / 1000)
    model = nimsparse.fit(X, y, solver="dual-cd", l2=0.01)
    assert checks[-1][0].check.converged
    assert_optimal(model, optimum(X, y, l2=0.01))


def test_a_warm_start_keeps_its_lead_and_a_cut_fit_its_weights():
    X, y = wide_data(classes=5)
    with pytest.warns(ConvergenceWarning, match="max_epochs"):
        cut = nimsparse.fit(X, y, solver="dual-cd", l2=0.01, max_epochs=4)
    assert cut.report.objective == pytest.approx(objective(X, y, cut, l2=0.01))
    cold, warm = (nimsparse.fit(X, y, solver="dual-cd", l2=0.01, warm_start=start) for start in (None, cut))
    assert warm.report.epochs < cold.report.epochs
    assert_optimal(warm, cold.report.objective)


def test_two_threads_share_weights_beyond_the_cache(checks):
    X, y = wide_data(n_rows=400, n_columns=25_000, density=0.03, classes=12)
    model = nimsparse.fit(X, y, solver="dual-cd", l2=0.5, n_threads=2)
    assert checks[-1][0].check.converged
    assert_optimal(model, nimsparse.fit(X, y, solver="newton-cg", l2=0.5).report.objective)
