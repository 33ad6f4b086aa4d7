from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

import nimsparse
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from nimsparse.solvers import NIM
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.nim.distributed_model import (
    DistributedModel,
    PartitionVisit,
    group_batch_size,
    stripes,
)
from nimsparse.solvers.nim.models import CurvatureRule
from tests.remote_rows import RemoteRows, fit_remote

N_ROWS, N_FEATURES = 900, 10


@pytest.fixture(scope="module")
def data():
    """Rows sorted by label, with weights and offsets."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_ROWS, N_FEATURES)) * (rng.random((N_ROWS, N_FEATURES)) < 0.5)
    y = np.where(X @ rng.normal(size=N_FEATURES) + rng.logistic(size=N_ROWS) > 0, 1.0, -1.0)
    order = np.argsort(y, kind="stable")
    return X[order], y[order], rng.integers(0, 4, N_ROWS).astype(float), 0.3 * rng.normal(size=N_ROWS)


def problem_of(X, y, weights, offset):
    rows, coding = memory_rows(sparse.csr_array(X), y, "logistic", weights, offset)
    return next(FitProblem(RemoteRows.split(rows, 3), FitOptions(), coding).problems(0.0, 0.01))


class Twin:
    """One logistic model a row, in NumPy."""

    def __init__(self, X, y, weights, offset):
        self.X, self.y, self.offset = np.column_stack([X, np.ones(len(y))]), y, offset
        self.row_weights = weights / weights.sum()
        self.h, self.c = np.zeros((2, len(y)))

    def visit(self, w, rows, floor):
        margins = self.X @ w + self.offset
        wrong = expit(-self.y * margins)
        if floor is not None:
            self.h[rows] = np.maximum(wrong * (1 - wrong), floor * wrong)[rows]
        self.c[rows] = (self.h * margins + self.y * wrong)[rows]

    def slopes(self, w):
        return self.h * (self.X @ w + self.offset) - self.c

    def gradient(self, w):
        return self.X.T @ (self.row_weights * self.slopes(w))

    def dual_image(self, w):
        return self.X.T @ (self.row_weights * self.y * np.clip(self.y * self.slopes(w), -1, 0))

    def assert_equals(self, model):
        np.testing.assert_allclose(model.gradient, self.gradient(model.w), atol=1e-13)
        np.testing.assert_allclose(
            model.hessian(), self.X.T * (self.row_weights * self.h) @ self.X, atol=1e-13
        )


def test_shares_add_up_to_the_rows_models(data):
    problem, twin, rng = problem_of(*data), Twin(*data), np.random.default_rng(1)
    twin.offset = np.concatenate([part.offset for part in problem.rows.parts])  # less their level
    model = DistributedModel(problem, np.zeros(problem.size), False, N_ROWS // 4)
    # Long moves renew the curvature, and moves far within the lag keep it.
    for floor, stride, renews in ((0.3, 0.3, True), (0.2, 0.3, True), (0.1, 0.001, False)):
        for group, batch in enumerate(model.batches()):
            model.move_to(model.w + stride * rng.normal(size=problem.size))
            model.visit(batch, CurvatureRule(floor, rtol=0.01 if renews else 100.0))
            held = [stripe for part in problem.rows.parts for stripe in stripes(part, 4, group)]
            rows = np.concatenate([stripe.first_row + np.arange(stripe.n_rows) for stripe in held])
            twin.visit(model.w, rows, floor if renews else None)
            twin.assert_equals(model)
    assert twin.h.all()
    # The first hopeful check keeps the curvature, and the one after a miss renews it.
    for floor in (None, 0.4, None):
        model.move_to(model.w + 0.05 * rng.normal(size=problem.size))
        measurement, dual = model.synchronise(CurvatureRule(0.4, rtol=0.2), with_dual=True)
        np.testing.assert_allclose(dual.Xt_dual, twin.dual_image(model.w), atol=1e-13)
        twin.visit(model.w, slice(None), floor)
        twin.assert_equals(model)
        assert measurement.loss_value == pytest.approx(problem.measure(model.w).loss_value, rel=1e-13)


@pytest.mark.parametrize("batch_size", [None, N_ROWS // 4])
def test_the_gap_covers_the_distance_to_an_independent_optimum(data, batch_size):
    X, y, weights, offset = data
    twin = Twin(*data)

    def objective(w):
        return twin.row_weights @ np.logaddexp(0, -y * (twin.X @ w + offset)) + 0.005 * w[:-1] @ w[:-1]

    optimum = minimize(objective, np.zeros(N_FEATURES + 1), method="BFGS", jac="3-point", tol=1e-10).fun
    for tol in (1e-2, 1e-5, 1e-10):
        solver = NIM(batch_size=batch_size)
        model, _ = fit_remote(X, y, sample_weight=weights, offset=offset, l2=0.01, solver=solver, tol=tol)
        error = objective(np.append(model.coef, model.intercept)) - optimum
        assert -1e-13 <= error <= model.report.gap <= tol * model.report.objective


@pytest.mark.parametrize(
    "solver",
    [
        "newton",
        "nim",
        NIM(batch_size=200),
        NIM(batch_size=200, init="sgd"),
        NIM(batch_size=1, safeguards=False),
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"l1": 0.01},
        {"loss": "squared_hinge", "bounds": (0, None)},
        {"loss": "squared", "fit_intercept": False},
        {"loss": "poisson", "penalty_factor": np.arange(N_FEATURES)},
        {"radius": 1.0},
    ],
)
def test_every_kind_of_problem_reaches_the_local_optimum(data, solver, options):
    X, y = sparse.csr_array(data[0]), data[1] + 1
    local, ours = nimsparse.fit(X, y, **options).report, fit_remote(X, y, solver=solver, **options)[0].report
    assert -local.gap <= ours.objective - local.objective <= ours.gap


def test_a_step_takes_one_round_and_the_proof_needs_no_hessian(data):
    model, rounds = fit_remote(*data[:2], solver="nim")
    abs_sums = [size for task, size in rounds if isinstance(task, PartitionVisit)]
    assert len(abs_sums) == model.report.epochs + 1 == len(rounds) - 1
    assert abs_sums[-1] < abs_sums[0] < 8 * (N_FEATURES + 1) ** 2


def test_a_step_that_overshoots_is_taken_back():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 3))
    y = np.sign(X[:, 0] + rng.normal(size=300))
    far = nimsparse.fit(X, -y)
    far.weights *= 200
    ours, local = fit_remote(X, y, solver="newton", warm_start=far)[0].report, nimsparse.fit(X, y).report
    assert -local.gap <= ours.objective - local.objective <= ours.gap


def test_groups_are_used_only_where_a_pass_outlasts_many_rounds(data):
    problem = problem_of(*data)
    assert group_batch_size(Shape.of(problem)) == N_ROWS
    large = replace(Shape.of(problem), n_rows=10**9, n_entries=10**10)
    assert group_batch_size(large) == large.n_rows // 8
    assert group_batch_size(replace(large, concurrency=10_000)) == large.n_rows
