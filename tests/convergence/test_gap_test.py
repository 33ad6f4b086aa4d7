from dataclasses import replace

import numpy as np
import pytest

import nimsparse
from nimsparse.convergence.stopping import StoppingTest
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from tests.reference import assert_proven, make_problem, optimum


@pytest.mark.parametrize(
    ("loss", "l1", "l2", "farthest"),
    [("logistic", 0, 0.1, 1e18), ("squared", 0.05, 0, 1e18), ("poisson", 0.05, 0, 30)],
)
def test_the_rounding_of_a_huge_objective_never_becomes_a_lower_bound(loss, l1, l2, farthest):
    X, y = make_problem(loss, n=60, d=4)
    rows, coding = memory_rows(X, y, loss)
    problem = next(FitProblem(rows, FitOptions(loss=loss, fit_intercept=False), coding).problems(l1, l2))
    stopping, rng = StoppingTest(problem, 1e-8), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for size in np.geomspace(1, farthest, 100):
            stopping.check(size * rng.standard_normal(4), thorough=True)
    best = optimum(X, y, loss, l1, l2, fit_intercept=False)
    assert stopping.bound.value + problem.targets.min_loss <= best + 1e-13


@pytest.mark.parametrize(
    ("solver", "loss", "n_classes", "factor"),
    [
        ("nim", "poisson", 2, 70),
        ("nim", "logistic", 2, 1e6),
        ("nim", "logistic", 3, 1e4),
        ("saga", "poisson", 2, 30),
    ],
)
def test_a_warm_start_from_columns_on_another_scale_still_converges(solver, loss, n_classes, factor):
    X, y = make_problem(loss, n=60, d=4, n_classes=n_classes)
    model = nimsparse.fit(X, y, loss=loss, l1=0.05)
    wild = replace(model, weights=factor * model.weights)
    refitted = nimsparse.fit(X, y, loss=loss, l1=0.05, warm_start=wild, solver=solver)
    assert refitted.report.counts["dropped warm starts"] == 1
    assert_proven(refitted, X, y, loss=loss, l1=0.05)


@pytest.mark.parametrize(("n_classes", "seed"), [(2, 9), (2, 11), (3, 3), (3, 6)])
def test_unpenalised_features_that_separate_some_rows_still_get_a_proof(n_classes, seed):
    X, y = make_problem(n=40, d=12, density=0.12, seed=seed, n_classes=n_classes)
    problem = {"l1": 0.05, "penalty_factor": 1.0 * (np.arange(12) >= 8)}
    assert_proven(nimsparse.fit(X, y, **problem), X, y, **problem)


def test_bounds_alone_on_more_columns_than_rows_need_no_singular_hessian():
    X, y = make_problem("squared_hinge", n=100, d=600, density=0.01)
    problem = {"loss": "squared_hinge", "l2": 0, "bounds": (0, np.inf), "fit_intercept": False}
    model = nimsparse.fit(X, y, solver="newton-cg", **problem)
    assert model.report.stopping_test == "scaled gradient"
    assert_proven(model, X, y, **problem)
