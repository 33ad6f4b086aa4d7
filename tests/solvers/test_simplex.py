"""The simplex method against HiGHS, and each of its pivots against NumPy."""

import numpy as np
import pytest
from scipy import optimize, sparse

import nimsparse
from nimsparse.objective.margins import LossByMargins
from nimsparse.solvers.simplex import solver


def problem(kind, loss, n=150, d=6):
    rng = np.random.default_rng(len(kind))
    X = 1.0 * (rng.random((n, d)) < 0.3) if kind == "tied" else rng.normal(size=(n, d))
    y = rng.poisson(2 + X[:, 0] ** 2) if kind == "tied" else X[:, 0] + rng.standard_t(2, n)
    if kind == "collinear and unscaled":
        X = np.c_[X, X[:, 0] - X[:, 1], np.zeros(n)] * np.geomspace(1e-3, 1e4, d + 2)
    return X, np.where(y > np.median(y), 1.0, -1.0) if loss == "hinge" else 1.0 * y


def by_highs(X, y, loss, l1, weights, offset):
    """In its dual form."""
    low, high = (np.minimum(-y, 0), np.maximum(-y, 0)) if loss == "hinge" else (-0.7, 0.3)
    shares = weights / weights.sum()
    limits = np.vstack([X.T, -X.T]), np.full(2 * X.shape[1], l1), np.ones((1, len(y))), [0]
    return -optimize.linprog(y - offset, *limits, np.c_[low * shares, high * shares]).fun


@pytest.mark.parametrize("kind", ["plain", "tied", "collinear and unscaled"])
@pytest.mark.parametrize("loss", ["quantile:0.7", "hinge"])
@pytest.mark.parametrize("l1", [0, 0.02])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_it_reaches_the_optimum(kind, loss, l1, form):
    X, y = problem(kind, loss)
    weights, offset = np.arange(len(y)) % 3, np.arange(len(y)) % 2 / 2
    model = nimsparse.fit(form(X), y, loss=loss, l1=l1, l2=0, sample_weight=weights, offset=offset)
    assert model.report.solver == "simplex" and model.report.passes < 15 * X.shape[1]
    assert model.report.objective == pytest.approx(by_highs(X, y, loss, l1, weights, offset), rel=1e-9)
    assert kind == "tied" or np.abs(model.coef[model.coef != 0]).min() > 1e-9


def test_each_pivot_ends_at_the_lowest_point_of_an_edge(monkeypatch):
    X, y = problem("plain", "quantile")
    problems, iterate = [], solver.Simplex.iterate
    monkeypatch.setattr(
        solver.Simplex, "iterate", lambda *given: problems.append(given[1]) or iterate(*given)
    )
    nimsparse.fit(X, y, loss="quantile:0.7", l1=0.01)
    loss, rows = LossByMargins(problems[0]), np.vstack([np.c_[X, np.ones(len(y))], np.eye(7)])
    vertex = solver._Vertex(
        loss, np.zeros(7), loss.block.gram(loss.row_weights, loss.problem.size), np.random.default_rng(0)
    )
    pivots, w, count = solver._pivots.Pivots(loss.block.view, vertex), np.zeros(7), 0

    def objective(w):
        return loss.at(w).loss_value + loss.problem.penalty.value(w)

    while pivots.pivot():
        before, w, count = w, vertex.solution()[0], count + 1
        np.testing.assert_allclose(rows[vertex.basis] @ vertex.edges.T, np.eye(7), atol=1e-11)
        np.testing.assert_allclose(vertex.gradient, vertex.slopes @ rows, atol=1e-14)
        assert objective(w) <= min(objective(before + t * (w - before)) for t in (0, 0.99, 1.01)) + 1e-9
    assert count > 5


def test_pivots_that_run_out_hand_over(monkeypatch):
    monkeypatch.setattr(solver, "PIVOTS_PER_WEIGHT", 1)
    report = nimsparse.fit(*problem("plain", "quantile"), loss="quantile", l2=0).report
    assert report.converged and report.solver == "interior-point"


def test_a_wild_target_does_not_move_the_median():
    X, y = problem("plain", "quantile")
    tame, wild = (nimsparse.fit(X, np.r_[first, y[1:]], loss="quantile", l2=0) for first in (1e3, 1e12))
    np.testing.assert_allclose(wild.coef, tame.coef, atol=1e-6)
