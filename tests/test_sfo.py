"""The benchmarks' SFO baseline finds the optimum, and each of its parts does what its paper says."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import nimsparse

L2 = 0.01


@pytest.fixture(scope="module")
def sfo(tmp_path_factory):
    # Through a link, since the checkout itself on sys.path would hide an installed nimsparse.
    links = tmp_path_factory.mktemp("links")
    (links / "asv_bench").symlink_to(Path(__file__).resolve().parents[1] / "asv_bench")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(links)
        yield import_module("asv_bench.comparison.sfo")


def problem(features):
    random = np.random.default_rng(0)
    X = random.normal(size=(301, features))
    return X, np.sign(X[:, 0] + random.normal(size=len(X)))


def objective(X, y, w):
    return np.logaddexp(0, -y * (X @ w)).mean() + L2 / 2 * (w @ w)


@pytest.mark.parametrize(
    ("features", "count", "layout"),
    [(5, 4, np.asarray), (40, 6, scipy.sparse.csr_array), (40, 2, np.asarray)],
)
def test_it_reaches_the_optimum_and_stays_there(sfo, features, count, layout):
    X, y = problem(features)
    best = objective(X, y, nimsparse.fit(X, y, l2=L2, fit_intercept=False, tol=1e-12).coef)
    optimizer = sfo.SFO(sfo.logistic_terms(layout(X), y, L2, count), features)
    for epochs in (40, 15):
        for _ in range(epochs):
            optimizer.run_epoch()
        assert objective(X, y, optimizer.weights) == pytest.approx(best, abs=1e-10)
    assert optimizer.active == count
    assert (optimizer.collapses > 0) == (features == 40)


def test_a_collapse_keeps_the_latest_points_and_gradients(sfo):
    terms = sfo.logistic_terms(*problem(40), L2, 4)
    optimizer = sfo.SFO(terms, 40)
    for _ in range(40):
        optimizer.step()
        basis = optimizer.basis[: optimizer.rank]
        np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
        for index in np.flatnonzero(optimizer.visits):
            gradient = terms[index](optimizer.points[index] @ optimizer.basis)[1]
            np.testing.assert_allclose(optimizer.gradients[index] @ optimizer.basis, gradient, atol=1e-12)
    assert optimizer.collapses > 1


def test_bfgs_meets_the_last_secant_and_gives_unseen_directions_the_least_curvature(sfo):
    steps = np.zeros((3, 10))
    steps[:, :3] = np.random.default_rng(0).normal(size=(3, 3))
    changes = steps * np.arange(2, 12)
    hessian = sfo.bfgs_hessian(steps, changes)
    np.testing.assert_allclose(hessian @ steps[-1], changes[-1], atol=1e-12)
    np.testing.assert_allclose(hessian[3:, 3:], 2 * np.eye(7), atol=1e-12)
    assert np.linalg.eigvalsh(hessian)[0] > 0


@pytest.mark.parametrize("wall", [np.inf, 1e6])
def test_a_bad_update_is_undone_and_halves_the_step(sfo, wall):
    def term(w):
        # Almost flat at zero, so the first quasi-Newton step overshoots.
        height = np.sqrt(1 + (w - 5) @ (w - 5))
        return (height if height < 10 else wall), (w - 5) / height

    optimizer = sfo.SFO([term] * 3, 1)
    for _ in range(10):
        accepted = optimizer.previous
        optimizer.step()
        if optimizer.bad_updates:
            break
    assert optimizer.step_length == 0.5 and optimizer.previous == accepted
    for _ in range(40):
        optimizer.run_epoch()
    assert optimizer.weights == pytest.approx(5)
