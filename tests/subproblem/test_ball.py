from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nimsparse.subproblem import round_ball
from nimsparse.subproblem.base import Quadratic
from nimsparse.subproblem.choice import inner_solver
from tests.ball_twins import cvx_minimum, make_ball, round_ball_minimiser

SEEDS, NORMS = st.integers(0, 10**6), st.sampled_from([1, 2])


def plain_ball(size, radius, norm=2):
    return make_ball(np.zeros(size), np.zeros(size), radius, norm)


@pytest.mark.parametrize("radius", [0.01, 1.0, 1e6])
@pytest.mark.parametrize("rank", [3, 30])
@pytest.mark.parametrize(("few_weights", "most_factors"), [(1, 1), (100, 15)])
def test_a_round_ball_by_one_tridiagonal_form_or_a_few_factors(
    radius, rank, few_weights, most_factors, monkeypatch
):
    monkeypatch.setattr(round_ball, "FEW_WEIGHTS", few_weights)
    rng = np.random.default_rng(rank)
    rows, ball = rng.normal(size=(rank, 8)), plain_ball(8, radius)
    hessian, linear = rows.T @ rows, rows.T @ rng.normal(size=rank)
    solver = inner_solver(ball)
    w = solver.minimise(Quadratic.lightly_damped(hessian, linear, np.zeros(8)))
    assert 1 <= solver.iterations <= most_factors
    assert np.linalg.norm(w) <= radius
    np.testing.assert_allclose(rows @ w, rows @ round_ball_minimiser(hessian, linear, radius), atol=1e-9)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_without_curvature_the_answer_is_the_linear_minimiser(norm, size):
    gradient = np.arange(1.0, size + 1)
    model = Quadratic.lightly_damped(np.zeros((size, size)), gradient, np.zeros(size))
    w = inner_solver(plain_ball(size, 2.0, norm)).minimise(model)
    assert gradient @ w == pytest.approx(-2 * np.linalg.norm(gradient, np.inf if norm == 1 else 2), rel=1e-12)


@given(SEEDS, NORMS, st.integers(0, 8))
def test_optimality_holds_in_each_column_however_they_are_scaled(seed, norm, spread):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-spread, spread, 8)
    rows = (
        (rng.normal(size=(30, 8)) + rng.choice([0, 30]))
        * (rng.random((30, 8)) < rng.choice([0.2, 1]))
        * scales
    )
    hessian, linear = rows.T @ rows, rows.T @ rng.normal(size=30)
    ball = plain_ball(8, rng.choice(1 / scales) * rng.choice([0.01, 1]), norm)
    w = inner_solver(ball).minimise(Quadratic.lightly_damped(hessian, linear, np.zeros(8)))
    gradient, sizes = linear + hessian @ w, np.abs(linear) + np.abs(hessian) @ np.abs(w)
    assert np.linalg.norm(w, norm) <= ball.radius
    assert (np.abs(ball.balanced(w, gradient, np.arange(8)) - gradient) <= 1e-7 * sizes).all()


@settings(max_examples=25)
@given(SEEDS, NORMS, st.sampled_from(["auto", "fgm", "finish"]))
def test_penalties_and_an_intercept_match_cvxpy(seed, norm, route):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rng.choice([3, 20]), 7)) + 1
    l1, l2 = rng.random((2, 7)) * (rng.random((2, 1)) < 0.6) * (rng.random((2, 7)) < 0.8)
    ball = make_ball(l1, l2, 10 ** rng.uniform(-1, 1), norm, intercept=True)
    model = Quadratic.lightly_damped(rows.T @ rows, 3 * rng.normal(size=7), ball.project(rng.normal(size=7)))
    solver = inner_solver(ball, "fgm" if route == "fgm" else "auto")
    if route == "finish":
        solver.fgm.max_steps = 1
    found, w = solver.minimise(model), cp.Variable(7)
    best = cvx_minimum(
        model.gradient @ (w - model.centre) + cp.sum_squares(rows @ (w - model.centre)) / 2, w, ball
    )
    assert np.linalg.norm(found[:-1], norm) <= ball.radius
    assert ball.value(model.centre) - model.decrease(ball, found) == pytest.approx(best, rel=1e-6, abs=1e-6)


def test_a_stale_multiplier_does_not_hide_an_interior_answer():
    solver = inner_solver(plain_ball(3, 1.0))
    model = Quadratic.lightly_damped(np.eye(3), np.full(3, 100.0), np.zeros(3))
    assert np.linalg.norm(solver.minimise(model)) == pytest.approx(1)
    np.testing.assert_allclose(solver.minimise(replace(model, gradient=np.full(3, 0.1))), -0.1)
