"""Least squares from X'X: few passes, and no claim that the moments' rounding cannot support."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.solvers.nim.moments import Moments


def tall(noise=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 12)) + rng.normal(size=(3000, 1))
    X[:, 0] += 1e5
    return X, 50 + X @ rng.normal(size=12) + noise * rng.normal(size=3000), rng


def objective(X, y, model):
    residuals = y - X.astype(np.longdouble) @ model.coef - model.intercept
    penalty = (
        model.settings["l1"] * np.abs(model.coef).sum() + model.settings["l2"] * model.coef @ model.coef / 2
    )
    return float(np.mean(residuals**2) / 2 + penalty)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_a_whole_path_takes_one_pass(l1_ratio):
    X, y, _ = tall()
    path = nimsparse.fit_path(X, y, loss="squared", penalties=np.geomspace(3, 1e-3, 12), l1_ratio=l1_ratio)
    assert sum(model.report.passes for model in path) == 1
    for model in path:
        strengths = {name: model.settings[name] for name in ("l1", "l2")}
        least = objective(X, y, nimsparse.fit(X, y, loss="squared", solver="newton", tol=1e-12, **strengths))
        assert model.report.objective == pytest.approx(objective(X, y, model), rel=1e-10)
        assert objective(X, y, model) - least <= model.report.gap + 1e-11 * least


def test_a_nearly_exact_fit_is_proven_on_the_rows():
    X, y, _ = tall(noise=1e-5)
    model = nimsparse.fit(X, y, loss="squared", l2=1e-12)
    assert model.report.passes > 1
    assert model.report.objective == pytest.approx(objective(X, y, model), rel=1e-6)


def test_folds_by_subtraction_score_as_refits_do(monkeypatch):
    X, y, rng = tall()
    given = {"sample_weight": rng.integers(0, 3, 3000), "offset": rng.normal(size=3000)}
    rows_summed, summing = [], Moments.of
    monkeypatch.setattr(
        Moments, "of", lambda problem: rows_summed.append(problem.rows.n_rows) or summing(problem)
    )
    result = nimsparse.cross_validate(X, y, loss="squared", folds=4, penalties=[1, 0.1, 0.01], **given)
    assert sum(rows_summed) <= 2 * 3000
    for (train, test), scores in zip(result.splits, result.fold_scores, strict=True):
        for l1, score in zip(result.penalties, scores, strict=True):
            parts = {name: values[train] for name, values in given.items()}
            model = nimsparse.fit(
                X[train], y[train], loss="squared", l1=l1, solver="newton", tol=1e-12, **parts
            )
            errors = (model.predict(X[test], offset=given["offset"][test]) - y[test]) ** 2
            assert score == pytest.approx(np.average(errors, weights=given["sample_weight"][test]), rel=1e-7)


@pytest.mark.parametrize("l2", [1e-11, 1e-6])
def test_the_gap_covers_the_rounding_of_long_sums_of_equal_terms(l2):
    rng, n, values = np.random.default_rng(0), 400_000, np.array([0.3, 1.1])
    on = rng.integers(0, 2, n) * 1.0
    X, y = np.outer(on, values), on + 0.018 * rng.standard_normal(n)
    model = nimsparse.fit(sparse.csr_array(X), y, loss="squared", l2=l2)
    centred, targets = (vector - vector.mean(dtype=np.longdouble) for vector in (on, y))
    slope = centred @ targets / (centred @ centred + n * l2 / (values @ values))
    least = float(np.mean((targets - slope * centred) ** 2) / 2 + l2 * slope**2 / (values @ values) / 2)
    assert model.report.converged
    assert objective(X, y, model) - least <= model.report.gap + 1e-13 * least
    assert model.report.objective == pytest.approx(objective(X, y, model), rel=1e-9)
