"""Nearly and exactly collinear columns, against exact rational arithmetic and LAPACK."""

from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import nimsparse
from nimsparse.convergence.lower_bound import PROOF_SIZE
from tests.reference import make_problem, objective

LEAST_SQUARES = {"loss": "squared", "l2": 0}


def exact_least_squares(X, y):
    """The weights, then the intercept, and their standard errors, by Gauss-Jordan elimination on fractions."""
    A, y = (np.vectorize(Fraction)(part) for part in (np.column_stack([X, np.ones(len(y))]), y))
    size = A.shape[1]
    table = np.column_stack([A.T @ A, A.T @ y, np.eye(size, dtype=int).astype(object)])
    for j in range(size):
        table[j] = table[j] / table[j, j]
        for k in set(range(size)) - {j}:
            table[k] = table[k] - table[k, j] * table[j]
    w = table[:, size]
    variance = np.sum((y - A @ w) ** 2) / (len(y) - size)
    return w.astype(float), np.sqrt((variance * table[:, size + 1 :].diagonal()).astype(float))


def years(degree, n=200):
    """Powers of the year, the same span of columns on [-1, 1], and a wavy signal."""
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, n)
    t, powers = (year - 2005) / 15, np.arange(1, degree + 1)
    return year[:, None] ** powers, t[:, None] ** powers, np.sin(6 * t) + abs(t) + 0.1 * rng.normal(size=n)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_polynomial_of_degree_ten(container):
    # The shape and conditioning of NIST's Filip.
    rng = np.random.default_rng(0)
    x = rng.uniform(-8.8, -3.1, 82)
    X, y = x[:, None] ** np.arange(1, 11), 0.85 + 0.06 * np.tanh(2 * x + 13) + 0.003 * rng.normal(size=82)
    weights, errors = exact_least_squares(X, y)
    model = nimsparse.fit(container(X), y, **LEAST_SQUARES)
    assert_allclose([*model.coef, model.intercept], weights, rtol=1e-8)
    model = nimsparse.fit(container(X), y, covariance=True, **LEAST_SQUARES)
    assert_allclose([*model.std_errors, model.intercept_std_error], errors, rtol=1e-6)


def test_longley():
    data = sm.datasets.longley.load_pandas()
    X, y = data.exog.to_numpy(), data.endog.to_numpy()
    weights, errors = exact_least_squares(X, y)
    for covariance in (False, True):
        model = nimsparse.fit(X, y, covariance=covariance, **LEAST_SQUARES)
        assert_allclose([*model.coef, model.intercept], weights, rtol=1e-10)
    assert_allclose([*model.std_errors, model.intercept_std_error], errors, rtol=1e-10)


def targets(loss, signal):
    rng = np.random.default_rng(1)
    if loss == "softmax":
        return "logistic", np.digitize(3 * signal + rng.logistic(size=len(signal)), [0, 3])
    noisy_sign = np.sign(3 * signal - 1 + rng.logistic(size=len(signal)))
    return loss, {"squared": signal, "poisson": rng.poisson(np.exp(signal))}.get(loss, noisy_sign)


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax", "poisson", "squared_hinge"])
def test_powers_of_the_year_fit_as_well_as_centred_powers(loss, degree):
    raw, centred, signal = years(degree)
    loss, y = targets(loss, signal)
    model, expected = (nimsparse.fit(X, y, loss=loss, l2=0) for X in (raw, centred))
    assert model.report.objective == pytest.approx(expected.report.objective, rel=1e-6)


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["auto", "newton-cg", "saga", "sig"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("degree", [3, 5, 7])
@pytest.mark.parametrize(
    "held",
    [{"l2": 0}, {"l2": 1e-60}, {"l1": 1, "penalty_factor": 0}, {"l2": 0, "bounds": (-1e30, None)}],
    ids=["free", "faint l2", "factor 0", "far bound"],
)
@pytest.mark.slow
def test_no_solver_calls_a_hidden_direction_converged(held, degree, loss, solver):
    raw, centred, signal = years(degree)
    loss, y = targets(loss, signal)
    if "penalty_factor" in held:
        raw, held = np.column_stack([raw, np.arange(200) % 2]), held | {"penalty_factor": [0] * degree + [1]}
    report = nimsparse.fit(raw, y, loss=loss, solver=solver, max_epochs=60, **held).report
    best = nimsparse.fit(centred, y, loss=loss, l2=0).report.objective
    assert not report.converged or report.objective <= best * (1 + 1e-3)
    assert report.gap is None or report.objective - report.gap <= best * (1 + 1e-3)


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
def test_many_other_columns_do_not_hide_such_a_direction():
    raw, centred, y = years(5, n=3 * PROOF_SIZE)
    groups = sparse.vstack([sparse.eye_array(PROOF_SIZE)] * 3)
    report, best = (
        nimsparse.fit(
            sparse.hstack([groups, X]), y, solver="newton-cg", max_epochs=15, **LEAST_SQUARES
        ).report
        for X in (raw, centred)
    )
    assert best.converged
    assert not report.converged or report.objective <= best.objective * (1 + 1e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("shape", "solver"),
    [((40, 6), "auto"), ((40, 6), "saga"), ((40, 6), "newton-cg"), ((15, 60), "auto"), ((15, 2100), "auto")],
)
def test_rank_deficient_least_squares_gives_the_least_norm(shape, solver, fit_intercept):
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(1, 1, shape), rng.normal(5, 1, shape[0]), rng.uniform(1, 2, shape[0])
    X = np.column_stack([X * rng.uniform(0.1, 10, shape[1]), X[:, 0] - 30 * X[:, 1], np.full(len(y), 2.0)])
    x_mean, y_mean = (np.average(part, axis=0, weights=weights) * fit_intercept for part in (X, y))
    roots = np.sqrt(weights)
    expected = np.linalg.lstsq(roots[:, None] * (X - x_mean), roots * (y - y_mean), rcond=1e-12)[0]
    options = {"sample_weight": weights, "fit_intercept": fit_intercept, "solver": solver}
    model = nimsparse.fit(X, y, **options, **LEAST_SQUARES)
    assert_allclose(model.coef, expected, atol=1e-9)
    assert model.intercept == pytest.approx(y_mean - x_mean @ expected, abs=1e-8)


def test_a_tiny_column_does_not_upset_the_least_norm():
    X, y = make_problem("squared", n=50, d=3)
    X = X.toarray()
    alone = nimsparse.fit(X, y, **LEAST_SQUARES).coef
    model = nimsparse.fit(np.column_stack([X * [1e-14, 1, 1], 2 * X[:, 2]]), y, **LEAST_SQUARES)
    assert_allclose(model.coef, [1e14 * alone[0], alone[1], alone[2] / 5, 2 * alone[2] / 5], rtol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "newton-cg", "working-set"])
def test_the_squared_hinge_on_conflicting_duplicates(solver):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(100, 60))
    y = X[:, 0] + rng.logistic(size=100) > 0
    X, y = np.r_[X, X[:20]], np.r_[y, ~y[:5], y[5:20]]
    l1, l2 = 1e-13 * (solver == "working-set"), 1 / 1.2e7
    model = nimsparse.fit(X, y, loss="squared_hinge", l1=l1, l2=l2, solver=solver)
    # The optimum is Clarabel's.
    assert objective(X, 1.0 * y, model, "squared_hinge", l2=l2) == pytest.approx(
        0.08333526592240442, rel=1e-8
    )


@pytest.mark.parametrize("seed", range(3))
def test_poisson_that_nearly_interpolates(seed):
    rng = np.random.default_rng(seed)
    X, y = np.exp(rng.normal(size=(30, 500)) + rng.normal(4, 1.5, 500)), rng.poisson(50, 30)
    model = nimsparse.fit(X, y, loss="poisson", C=1e3)
    shortest = np.linalg.lstsq(X - X.mean(axis=0), np.log(y) - np.log(y).mean(), rcond=1e-12)[0]
    assert np.linalg.norm(model.coef - shortest) <= 1e-4 * np.linalg.norm(shortest)


@pytest.mark.parametrize("level", [273.15, 1e4, 1.7e9])
def test_a_column_repeated_at_another_level_is_collinear_despite_its_rounding(level):
    X, y = make_problem("squared", n=100, d=2, density=1)
    X, alone = X.toarray(), nimsparse.fit(X, y, **LEAST_SQUARES).coef
    X = np.column_stack([X, X[:, 0] + level])
    assert_allclose(nimsparse.fit(X, y, **LEAST_SQUARES).coef, alone[[0, 1, 0]] * [0.5, 1, 0.5], rtol=1e-6)
    with pytest.raises(nimsparse.DataError, match=r"singular.*features 1, 3 \("):
        nimsparse.fit(X, y, covariance=True, **LEAST_SQUARES)
