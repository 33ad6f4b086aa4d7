"""Weights with no finite optimum are named, and get no finite interval."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import nimsparse
from nimsparse import SeparationWarning
from nimsparse.convergence.lower_bound import PROOF_SIZE
from tests.reference import make_problem

pytestmark = pytest.mark.filterwarnings("error::nimsparse.SeparationWarning")


def with_a_group(loss, n_classes=2):
    """Rows whose first ten are all of one class, or all zero counts, or lack one class; and that group's dummy."""
    X, y = make_problem(loss, n=200, d=3, n_classes=n_classes)
    y[:10] = np.arange(10) % 2 if n_classes > 2 else y.min()
    return X.toarray(), y, 1.0 * (np.arange(200) < 10)


@pytest.mark.parametrize("kind", ["plain", "sandwich"])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-13])
def test_the_other_weights_are_those_of_the_other_rows(loss, kind, tol):
    X, y, group = with_a_group(loss)
    with pytest.warns(SeparationWarning, match=r"for feature 4 \(counted from 1\): .*separates"):
        model = nimsparse.fit(np.column_stack([X, group]), y, loss=loss, l2=0, covariance=kind, tol=tol)
    rest = nimsparse.fit(X[10:], y[10:], loss=loss, l2=0, covariance=kind)
    assert model.confidence_intervals()[3].tolist() == [-np.inf, np.inf]
    assert_allclose(model.confidence_intervals()[:3], rest.confidence_intervals(), rtol=1e-8)
    assert_allclose(model.intercept_interval(), rest.intercept_interval(), rtol=1e-8)


@pytest.mark.parametrize("level", [0, 1e6])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_reference_level_that_separates_takes_the_intercept_along(loss, level):
    X, y, group = with_a_group(loss)
    with pytest.warns(SeparationWarning, match="feature 4"):
        model = nimsparse.fit(np.column_stack([X, 1 - group + level]), y, loss=loss, l2=0, covariance=True)
    assert np.isinf(model.std_errors).tolist() == [False, False, False, True]
    assert model.intercept_std_error == np.inf


def test_a_level_that_excludes_one_class():
    X, y, group = with_a_group("logistic", n_classes=3)
    with pytest.warns(SeparationWarning, match=r"for feature 4 \(counted from 1\): "):
        model = nimsparse.fit(np.column_stack([X, group]), y, l2=0, covariance=True)
    assert np.isinf(model.std_errors).tolist() == 3 * [[False, False, False, True]]
    with pytest.warns(SeparationWarning, match=r"for feature 4 \(counted from 1\): "):
        model = nimsparse.fit(np.column_stack([X, group]), y, l2=0, covariance=True, multi_class="ovr")
    assert np.isinf(model.std_errors).sum(axis=1).tolist() == [0, 0, 1]


def test_one_level_of_a_full_one_hot_group_is_named_alone():
    X, y, group = with_a_group("logistic")
    odd = (1 - group) * (np.arange(200) % 2)
    with pytest.warns(SeparationWarning, match=r"for feature 5 \(counted from 1\): "):
        nimsparse.fit(np.column_stack([X, odd, group, 1 - group - odd]), y, l2=0)


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["nim", "newton-cg", "working-set", "saga", "sig"])
def test_an_unpenalised_column_among_penalised_ones(solver):
    X, y, group = with_a_group("logistic")
    with pytest.warns(SeparationWarning, match="feature 4"):
        nimsparse.fit(np.column_stack([X, group]), y, l1=0.01, penalty_factor=[1, 1, 1, 0], solver=solver)


def test_a_penalty_or_a_bound_in_the_way_gives_a_finite_optimum():
    X, y, group = with_a_group("logistic")
    for options in ({}, {"l2": 0, "bounds": (-5, None)}, {"l2": 0, "loss": "squared_hinge"}):
        assert nimsparse.fit(np.column_stack([X, group]), y, **options).report.converged
    with pytest.warns(SeparationWarning, match="feature 4"):
        nimsparse.fit(np.column_stack([X, group]), y, l2=0, bounds=(None, 5))


def test_a_far_out_row_is_no_separation():
    X, y = make_problem(n=200, d=3)
    X = X.toarray()
    X[0] = 1e4 * y[0] * nimsparse.fit(X, y).coef
    assert np.isfinite(nimsparse.fit(X, y, l2=0, covariance=True).std_errors).all()


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
def test_complete_separation_and_counts_that_are_all_zero():
    with pytest.warns(SeparationWarning, match="feature 1"):
        model = nimsparse.fit([[0.0], [1], [2], [3]], [0, 0, 1, 1], l2=0, covariance="sandwich")
    assert np.isinf(model.confidence_intervals()).all()
    with pytest.warns(SeparationWarning, match="for the intercept"):
        nimsparse.fit([[0.0], [1], [2], [3]], [0, 0, 0, 0], loss="poisson")


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
def test_a_separating_column_among_thousands():
    groups, y = sparse.vstack([sparse.eye_array(PROOF_SIZE + 1)] * 2), np.repeat([0, 1], PROOF_SIZE + 1)
    y[6] = 1
    with pytest.warns(SeparationWarning, match=r"for feature 7 \(counted from 1\): "):
        nimsparse.fit(groups, y, l2=0, fit_intercept=False, solver="newton-cg")


@given(seed=st.integers(0, 10_000), tol=st.sampled_from([1e-2, 1e-8]))
def test_the_warning_agrees_with_a_linear_programme(seed, tol):
    rng = np.random.default_rng(seed)
    X, y = rng.integers(-1, 3, (40, 5)) * (rng.random((40, 5)) < 0.15), np.resize([-1, 1], 40)
    agreement = y[:, None] * np.column_stack([X, np.ones(40)])
    best = optimize.linprog(-agreement.sum(axis=0), -agreement, np.zeros(40), bounds=(-1, 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        nimsparse.fit(X, y, l2=0, tol=tol)
    assert any(warning.category is SeparationWarning for warning in caught) == (best.fun < -1e-9)


@pytest.mark.parametrize("excluded", range(3))
def test_a_reference_level_that_excludes_any_one_class(excluded):
    X, y, group = with_a_group("logistic", n_classes=3)
    with pytest.warns(SeparationWarning, match="feature 4 .* and the intercept"):
        model = nimsparse.fit(np.column_stack([X, 1 - group]), (y + 1 + excluded) % 3, l2=0, covariance=True)
    assert np.isinf(model.std_errors).tolist() == 3 * [[False, False, False, True]]


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
@pytest.mark.parametrize("size", [1e-3, 1e-7])
def test_a_small_difference_of_two_columns_that_separates(size):
    X, y, group = with_a_group("logistic")
    with pytest.warns(SeparationWarning, match=r"features 1, 4 \("):
        nimsparse.fit(np.column_stack([X, X[:, 0] + size * group]), y, l2=0)


def test_a_reference_level_among_thousands():
    groups = sparse.vstack([sparse.eye_array(PROOF_SIZE + 2)] * 3, format="csr")
    y = (1 + np.random.default_rng(0).poisson(3, groups.shape[0])) * groups[:, 1:].sum(axis=1)
    with pytest.warns(SeparationWarning, match="and the intercept"):
        nimsparse.fit(groups[:, 1:], y, loss="poisson", l2=0, solver="newton-cg")
    assert nimsparse.fit(groups[:, 1:], y + 1, loss="poisson", l2=0, solver="newton-cg").report.converged


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("logistic", [-1, 1]),
        ("binomial", [0, 1]),
        ("poisson", [0]),
        ("tweedie:1.1", [0]),
        ("negative_binomial:3", [0]),
    ],
)
def test_exponential_tails_bound_the_curvature_by_the_slope(name, targets):
    tailed = nimsparse.loss_named(name)
    y, z = (1.0 * grid.ravel() for grid in np.meshgrid(targets, np.linspace(-60, 60, 241)))
    _, slopes, curvatures = tailed.kernel.evaluate(y, z)
    assert tailed.has_exponential_tails and tailed.is_monotone(y).all()
    assert (curvatures <= np.abs(slopes) * (1 + 1e-12)).all()
