"""The interior-point method: its linear systems against NumPy, and the hard small problems that it is for."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from asv_bench.data.random_problems import random_problem
from nimsparse.data.blocks import Block
from nimsparse.solvers.interior import _submatrix
from nimsparse.solvers.interior.systems import AmongRows, AmongWeights
from tests.reference import assert_optimal


@pytest.mark.parametrize("kind", [AmongRows, AmongWeights])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_outputs", [1, 4])
def test_newtons_equations_are_solved(kind, layout, n_outputs):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 30)) * (rng.random((20, 30)) < 0.4)
    twin, own = np.column_stack([X, np.ones(20)]), rng.uniform(0.01, 1, (n_outputs, 20))
    diagonal = rng.uniform(0.01, 9, (n_outputs, 31))
    rows, weights = rng.normal(size=(n_outputs, 20)), rng.normal(size=(n_outputs, 31))
    diagonal[:, -1] = diagonal[0, 3] = 0
    if n_outputs > 1:
        rows -= rows.mean(axis=0)
        weights[:, -1] -= weights[:, -1].mean()
    system = kind(Block(layout(X), np.zeros(20)), n_outputs, 31)
    system.factorise(own, diagonal.ravel())
    step, duals = system.solve(rows, weights.ravel(), True)
    step = step.reshape(n_outputs, 31)
    moves = step @ twin.T
    moves -= (n_outputs > 1) * (own * moves).sum(axis=0) / own.sum(axis=0)
    np.testing.assert_allclose(duals, rows + own * moves, atol=1e-9)
    np.testing.assert_allclose(diagonal * step + duals @ twin, -weights, atol=1e-9)


@pytest.mark.parametrize(("l2", "solves"), [(1.0, 1), (1e-8, 2)])
def test_only_an_ill_conditioned_solve_is_refined(monkeypatch, l2, solves):
    rng = np.random.default_rng(0)
    X, rows, calls = rng.normal(size=(20, 30)), rng.normal(size=(1, 20)), []
    system, once = AmongRows(Block(X, np.zeros(20)), 1, 31), AmongRows._solve_once
    monkeypatch.setattr(AmongRows, "_solve_once", lambda *arguments: calls.append(1) or once(*arguments))
    system.factorise(np.ones((1, 20)), np.append(np.full(30, l2), 0))
    step, duals = system.solve(rows, np.zeros(31), True)
    assert len(calls) == solves
    assert np.shares_memory(system.columns.X, X)
    np.testing.assert_allclose(duals, rows + X @ step[:30] + step[30], atol=1e-9)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("penalty", ["alike", "by class", "a free column"])
def test_unlikely_classes_leave_the_matrices_but_not_the_answer(layout, penalty):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 30)) * (rng.random((40, 30)) < 0.4)
    own = np.where(rng.random((5, 40)) < 0.4, 1, 1e-7) * rng.uniform(0.1, 1, (5, 40))
    diagonal = np.ones((5, 31)) if penalty == "alike" else rng.uniform(0.5, 2, (5, 31))
    diagonal[:, -1] = 0
    diagonal[0, 3] *= penalty != "a free column"
    rows, weights = rng.normal(size=(5, 40)), rng.normal(size=(5, 31))
    rows -= rows.mean(axis=0)
    weights[:, -1] -= weights[:, -1].mean()
    answers = []
    for kind in (AmongWeights, AmongRows):
        system = kind(Block(layout(X), np.zeros(40)), 5, 31)
        system.factorise(own, diagonal.ravel())
        step, duals = system.solve(rows, weights.ravel(), True)
        step = step.reshape(5, 31)
        step[:, -1] -= step[:, -1].mean()
        answers.append(np.hstack([step, duals]))
    assert (system.left_out.mean() > 0.5) == (penalty != "a free column")
    np.testing.assert_allclose(*answers, atol=1e-8)


def test_submatrices_match_their_numpy_twins():
    rng = np.random.default_rng(0)
    matrix, rows, scales = rng.normal(size=(9, 9)), np.array([0, 2, 3, 8]), rng.normal(size=4)
    part, places, scaling = rng.normal(size=(4, 4)), np.ix_(rows, rows), np.outer(scales, scales)
    np.testing.assert_allclose(
        np.triu(_submatrix.gather(matrix, rows, scales)), np.triu(scaling * matrix[places])
    )
    twin = matrix.copy()
    twin[places] += np.triu(scaling * part)
    _submatrix.scatter(matrix, rows, scales, part)
    np.testing.assert_allclose(matrix, twin)
    with pytest.raises(ValueError, match="do not suit"):
        _submatrix.gather(matrix, rows + 1, scales)


def word_counts(n_rows, n_columns):
    rng, chance = np.random.default_rng(0), 1 / np.arange(1, n_columns + 1)
    rows = np.repeat(np.arange(n_rows), rng.lognormal(3.3, 1.3, n_rows).astype(int) + 1)
    columns = rng.choice(n_columns, len(rows), p=chance / chance.sum())
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n_rows, n_columns)), rng


@pytest.mark.parametrize("loss", ["squared", "squared_hinge", "logistic", "poisson"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_a_weak_penalty_on_raw_counts_takes_little_work(loss, l1_ratio):
    X, rng = word_counts(120, 2000)
    y = rng.poisson(2, 120) if loss in ("squared", "poisson") else rng.integers(2, size=120)
    report = nimsparse.fit(X, y, loss=loss, C=1e4, l1_ratio=l1_ratio).report
    assert report.converged
    assert report.passes < 1500


def test_weak_ridge_is_one_solve_among_the_rows():
    X, rng = word_counts(200, 3000)
    y = rng.normal(size=200)
    model = nimsparse.fit(X, y, loss="squared", l2=1e-7, fit_intercept=False, solver="interior-point")
    exact = X.T @ np.linalg.solve((X @ X.T).toarray() + 200e-7 * np.eye(200), y)
    assert model.report.epochs == 1
    np.testing.assert_allclose(model.coef, exact, atol=1e-8)


@pytest.mark.parametrize(
    ("penalty", "most_epochs"),
    [({"l2": 1e-3}, 1), ({"l1": 100}, 12), ({"l2": 1e-3, "bounds": (0, None)}, 25)],
)
def test_large_residuals_do_not_slow_least_squares(penalty, most_epochs):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 30)), 1e4 * rng.normal(size=200)
    report = nimsparse.fit(X, y, loss="squared", solver="interior-point", **penalty).report
    assert report.converged
    assert report.epochs <= most_epochs


def test_its_zeros_and_bounds_are_exact():
    X, rng = word_counts(100, 500)
    y, options = rng.normal(size=100), {"loss": "squared", "l1": 0.02, "l2": 0.001, "bounds": (-0.3, 0.2)}
    model, other = (
        nimsparse.fit(X, y, solver=name, tol=1e-11, **options) for name in ("interior-point", "nim")
    )
    assert_optimal(model, other.report.objective)
    for value in (-0.3, 0, 0.2):
        assert (other.coef == value).any()
        np.testing.assert_array_equal(model.coef == value, other.coef == value)


def test_weights_that_are_all_fixed_leave_it_nothing_to_do():
    options = {"l2": 0.1, "bounds": (0.1, 0.1), "fit_intercept": False, "solver": "interior-point"}
    assert nimsparse.fit([[1.0], [2]], [0, 1], **options).coef.tolist() == [0.1]


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(893, id="a hard margin, whose slopes end near 1e-10"),
        pytest.param(1521, id="the same with penalty factors"),
        pytest.param(1186, id="a bounded softmax on raw columns"),
        pytest.param(1941, id="a lasso whose tiny weights matter"),
        pytest.param(329, id="a softmax lasso with a column of values near 1e5"),
        pytest.param(3575, id="a hard margin beside such a column"),
    ],
)
def test_nearly_separated_classes_are_proven(seed):
    _, X, y, options = random_problem(seed)
    report = nimsparse.fit(X, y, solver="interior-point", **options).report
    assert report.converged
    assert report.gap <= 2e-8 * report.objective


@pytest.mark.parametrize(("seed", "loss"), [(796, "hinge"), (1403, "hinge"), (712, "quantile:0.3")])
def test_a_degenerate_linear_program_on_wide_rows_takes_few_steps(seed, loss):
    _, X, y, options = random_problem(seed)
    report = nimsparse.fit(X, y, solver="interior-point", **{**options, "loss": loss}).report
    assert report.converged
    assert report.epochs <= 30


def test_correctors_shorten_a_fit_that_keeps_meeting_its_bounds(monkeypatch):
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.poisson(3 / np.arange(1, 1501), (400, 1500)) * 1.0)
    y = 30 * rng.normal(size=400)
    options = {"loss": "squared", "l2": 1e-7, "bounds": (0, None), "solver": "interior-point"}
    corrected = nimsparse.fit(X, y, **options).report
    monkeypatch.setattr("nimsparse.solvers.interior.solver.MAX_CORRECTORS", 0)
    plain = nimsparse.fit(X, y, **options).report
    assert corrected.converged
    assert corrected.objective == pytest.approx(plain.objective, rel=2e-8)
    assert corrected.epochs < 0.8 * plain.epochs


def test_rows_far_on_the_wrong_side_do_not_slow_the_last_steps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4))
    y = X[:, 0] > 0
    y[:6] = ~y[:6]
    report = nimsparse.fit(X, y, l2=1e-7, tol=1e-12, solver="interior-point").report
    assert report.converged
    assert report.epochs <= 14
