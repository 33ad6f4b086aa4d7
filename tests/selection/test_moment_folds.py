import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Ridge

import nimsparse
from nimsparse.convergence.quadratic_gaps import quadratic_gaps
from nimsparse.selection.moment_folds import MomentFolds

PENALTIES = [2.0, 0.3, 0.05, 0.002]


def problem():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 6)) @ (np.eye(6) + 0.5) * [1, 1, 10, 0.1, 1, 3] + 2
    return X, X[:, :3] @ [1, -2, 0.1] + 5 + rng.normal(size=120), rng.integers(0, 4, 120).astype(float)


def reference(X, y, weights, penalty, l1_ratio, intercept):
    if l1_ratio:
        model = ElasticNet(penalty, l1_ratio=l1_ratio, fit_intercept=intercept, tol=1e-14, max_iter=10**6)
    else:
        model = Ridge(penalty * weights.sum(), fit_intercept=intercept)
    return model.fit(X, y, sample_weight=weights)


@pytest.fixture
def taken(monkeypatch):
    """For each fold that was offered, whether the moments served."""
    answers, original = [], MomentFolds.squared_errors

    def watched(*arguments):
        answers.append((errors := original(*arguments)) is not None)
        return errors

    monkeypatch.setattr(MomentFolds, "squared_errors", watched)
    return answers


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4, 0.0])
@pytest.mark.parametrize("intercept", [True, False])
def test_scores_are_those_of_separate_fits(taken, l1_ratio, intercept):
    X, y, weights = problem()
    options = {"loss": "squared", "penalties": PENALTIES, "l1_ratio": l1_ratio, "fit_intercept": intercept}
    counts = []
    result = nimsparse.cross_validate(
        X, y, folds=3, sample_weight=weights, on_fit=lambda done, _: counts.append(done), **options
    )
    assert taken == [True] * 3
    assert counts == list(range(1, 17))
    for (train, test), scores in zip(result.splits, result.fold_scores, strict=True):
        for penalty, score in zip(PENALTIES, scores, strict=True):
            model = reference(X[train], y[train], weights[train], penalty, l1_ratio, intercept)
            errors = (model.predict(X[test]) - y[test]) ** 2
            assert score == pytest.approx(np.average(errors, weights=weights[test]), rel=1e-7)


@pytest.mark.parametrize("fault", ["equal columns", "exact fit", "rows in no part"])
def test_folds_that_moments_cannot_serve_are_declined(taken, fault):
    X, y, _ = problem()
    rows = np.arange(120)
    folds = [(rows[40:], rows[:40]), (rows[:80], rows[80:])]
    if fault == "equal columns":
        X[:, 1] = X[:, 0]
    elif fault == "exact fit":
        y = X[:, 0].copy()
    else:
        folds = [(train[5:], test) for train, test in folds]
    result = nimsparse.cross_validate(X, y, loss="squared", folds=folds, penalties=[0.1, 1e-7])
    assert taken == [False, False]
    assert result.converged.all()


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4, 0.0])
def test_the_gap_bounds_the_error_and_vanishes_at_the_optimum(l1_ratio):
    X, y, _ = problem()
    best, rng = reference(X, y, np.ones(120), 0.3, l1_ratio, True).coef_, np.random.default_rng(1)
    w = best + np.r_[0, np.geomspace(1e-5, 3, 40)][:, None] * rng.normal(size=(41, 6))
    points, full = np.c_[w, y.mean() - w @ X.mean(axis=0)], np.c_[X, np.ones(120)]
    strengths = np.full(41, 0.3 * l1_ratio), np.full(41, 0.3 * (1 - l1_ratio))

    def measured(points):
        residuals = points @ full.T - y
        at = (residuals**2).mean(axis=1) / 2, residuals @ full / 120, np.zeros(41)
        return quadratic_gaps(points, *at, np.arange(7) < 6, *strengths)

    objectives, gaps = measured(points)
    assert gaps[0] < 1e-10
    assert np.isfinite(gaps).all()
    assert (gaps >= objectives - objectives[0]).all()
    assert (measured(points + np.eye(7)[-1] * 1e-3)[1] == np.inf).all()
