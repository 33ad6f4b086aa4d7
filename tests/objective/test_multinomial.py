from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from sklearn.linear_model import LogisticRegression

import nimsparse
from nimsparse.data.blocks import Block
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import FitProblem, threads
from nimsparse.fitting.options import FitOptions
from nimsparse.objective import multinomial
from tests.reference import assert_proven, make_problem, objective, optimum
from tests.remote_rows import RemoteRows


@pytest.mark.parametrize("piece_margins", [200, multinomial.PIECE_MARGINS])
@pytest.mark.parametrize("dense", [False, True])
def test_passes_match_numpy(piece_margins, dense, monkeypatch):
    monkeypatch.setattr(multinomial, "PIECE_MARGINS", piece_margins)
    X, y = make_problem(n=300, d=5, n_classes=4)
    rng = np.random.default_rng(0)
    weights, w, v = rng.random(300), rng.standard_normal(24), rng.standard_normal(24)
    problem = next(
        FitProblem(
            memory_rows(X.toarray() if dense else X, y, "logistic", weights)[0], FitOptions()
        ).problems(0, 1)
    )
    A, row_weights = np.column_stack([X.toarray(), np.ones(300)]), weights / weights.sum()
    p, own = special.softmax(A @ w.reshape(4, 6).T, axis=1), np.eye(4)[y.astype(int)]
    curvature = p[:, :, None] * (np.eye(4) - p[:, None, :])
    hessian = np.einsum("n,nkl,na,nb->kalb", row_weights, curvature, A, A).reshape(24, 24)
    subset = np.array([2, 5, 11, 14, 23])
    remote = replace(problem, rows=RemoteRows.split(problem.rows, 2)).measure(w)
    for ours, twin in [
        (remote.gradient, problem.measure(w).gradient),
        (remote.intercept_hessian, hessian[5::6, 5::6]),
        (problem.measure(w).loss_value, -row_weights @ np.log(p[own == 1])),
        (problem.measure(w).gradient, ((p - own).T * row_weights @ A).ravel()),
        (problem.hessian(w), hessian),
        (problem.hessian(w, subset), hessian[np.ix_(subset, subset)]),
        (problem.hessian_diagonal(w), hessian.diagonal()),
        (problem.hessian_product(w, v), hessian @ v),
    ]:
        np.testing.assert_allclose(ours, twin, atol=1e-14)


@pytest.mark.parametrize("changed", [0.02, 1.0])
@pytest.mark.parametrize("width", [1, 7, 22, 40, 45])
def test_the_hessian_is_updated_where_the_probabilities_changed(changed, width):
    rng = np.random.default_rng(0)
    X, row_weights = rng.normal(size=(333, width)), rng.random(333) * (rng.random(333) < 0.9)
    old, other = rng.dirichlet(np.ones(11), (2, 333)) * (rng.random((2, 333, 11)) < 0.6)
    new, hessian = np.where(rng.random((333, 11)) < changed, other, old), np.zeros((11 * width, 11 * width))
    with threads(2):
        multinomial.add_hessian(Block(X, np.zeros(333)), row_weights, new.T.copy(), old.T.copy(), hessian)
    change = np.subtract(
        *(p[:, :, None] * (np.eye(11) * p.sum(axis=1)[:, None, None] - p[:, None, :]) for p in (new, old))
    )
    twin = np.einsum("n,nkl,na,nb->kalb", row_weights, change, X, X, optimize=True)
    np.testing.assert_allclose(hessian, twin.reshape(hessian.shape), atol=1e-12)


@pytest.mark.parametrize("solver", ["auto", "newton", nimsparse.solvers.NIM(batch_size=50)], ids=str)
@pytest.mark.parametrize(
    "problem",
    [
        {"l2": 1e-3},
        {"l1": 1e-2},
        {"l1": 1e-2, "l2": 1e-2, "fit_intercept": False},
        {"l2": 0},
        {"l2": 1e-3, "bounds": (-0.5, 1)},
        {"l2": 0.1, "penalty_factor": np.arange(5.0), "sample_weight": np.arange(300.0)},
    ],
    ids=lambda problem: "+".join(problem),
)
def test_reaches_scipys_optimum(solver, problem):
    X, y = make_problem(n=300, d=5, n_classes=4)
    assert_proven(nimsparse.fit(X, y, solver=solver, **problem), X, y, **problem)


@pytest.mark.parametrize("problem", [{"l2": 1e-3}, {"l1": 1e-2}], ids=str)
def test_every_gap_bounds_the_error(problem):
    X, y = make_problem(n=300, d=5, n_classes=3)
    best = optimum(X, y, **problem)
    history = nimsparse.fit(X, y, callback=lambda record: None, **problem).report.history
    assert len(history) > 3
    assert all(record.objective - best <= record.gap + 1e-14 for record in history)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_one_vs_rest_is_a_binary_fit_for_each_class(loss):
    X, y = make_problem(n_classes=3)
    labels = np.array(["ant", "bee", "cat"])[y.astype(int)]
    model = nimsparse.fit(X, labels, loss=loss, multi_class="ovr", tol=1e-12)
    alone = [nimsparse.fit(X, labels == label, loss=loss, tol=1e-12) for label in model.classes]
    assert model.classes.tolist() == ["ant", "bee", "cat"]
    np.testing.assert_allclose(model.coef, [one.coef for one in alone], atol=1e-5)
    assert model.report.objective == pytest.approx(sum(one.report.objective for one in alone), rel=1e-11)


@pytest.mark.parametrize(
    ("name", "rows"), [("dna.scale", 2000), ("letter.scale", 1500), ("covtype_15k", 3000)]
)
def test_probabilities_match_scikit_learn(dataset, name, rows):
    X, y = dataset(name)
    X, y = X[:: len(y) // rows].toarray(), y[:: len(y) // rows]
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-10, max_iter=200).fit(X, y)
    model = nimsparse.fit(X, y, tol=1e-12)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)
    assert model.report.objective == pytest.approx(objective(X, y, model, l2=1 / len(y)), rel=1e-11)
