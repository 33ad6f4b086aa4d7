import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nimsparse.objective.penalties.ball import Ball, OffCentreBall
from tests.ball_twins import cvx_minimum, make_ball

SEEDS, NORMS = st.integers(0, 10**6), st.sampled_from([1, 2])


def random_ball(rng, norm, size=6, intercept=True):
    l1, l2 = rng.random((2, size)) * (rng.random((2, size)) < 0.6) * (rng.random((2, 1)) < 0.7)
    return make_ball(l1, l2, 10 ** rng.uniform(-1, 1), norm, intercept)


@settings(max_examples=20)
@given(SEEDS, NORMS)
def test_prox_with_a_step_for_each_weight_matches_cvxpy(seed, norm):
    rng = np.random.default_rng(seed)
    ball, point, steps = random_ball(rng, norm), 3 * rng.normal(size=6), 10 ** rng.uniform(-1, 1, 6)
    found, w = ball.prox(point, steps), cp.Variable(6)
    best = cvx_minimum(cp.square(w - point) @ (0.5 / steps), w, ball)
    assert np.linalg.norm(found[:-1], norm) <= ball.radius
    assert ball.value(found) + (found - point) ** 2 @ (0.5 / steps) == pytest.approx(best, rel=1e-6, abs=1e-7)


@settings(max_examples=20)
@given(SEEDS, NORMS)
def test_linear_gap_is_the_distance_to_the_minimum(seed, norm):
    rng = np.random.default_rng(seed)
    ball, Xt_dual = random_ball(rng, norm, intercept=False), rng.normal(size=6)
    point, w = ball.project(rng.normal(size=6)), cp.Variable(6)
    expected = Xt_dual @ point + ball.value(point) - cvx_minimum(Xt_dual @ w, w, ball)
    assert ball.linear_gap(point, Xt_dual) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@settings(max_examples=12)
@given(SEEDS, NORMS)
def test_off_centre_prox_matches_cvxpy(seed, norm):
    rng = np.random.default_rng(seed)
    ball = make_ball(rng.random(6), np.zeros(6), 10 ** rng.uniform(-0.5, 1), norm)
    (point, kinks), steps, w = rng.normal(size=(2, 6)), 10 ** rng.uniform(-1, 1, 6), cp.Variable(6)
    found = OffCentreBall.of(ball, kinks).prox(point, steps)
    best = cvx_minimum(cp.square(w - point) @ (0.5 / steps) + ball.l1 @ cp.abs(w - kinks), w, ball.bare)
    assert np.linalg.norm(found, norm) <= ball.radius
    assert (found - point) ** 2 @ (0.5 / steps) + ball.l1 @ np.abs(found - kinks) == pytest.approx(
        best, rel=1e-6
    )


@given(SEEDS, NORMS, st.integers(1, 3000), st.integers(-100, 100), st.integers(0, 40))
def test_projection_is_feasible_to_the_last_bit_and_stays_put(seed, norm, size, exponent, distance):
    rng = np.random.default_rng(seed)
    ball = make_ball(np.zeros(size), np.zeros(size), rng.uniform(1, 9) * 10.0**exponent, norm)
    direction = rng.normal(size=size)
    w = ball.project(direction / np.linalg.norm(direction, norm) * ball.radius * 10.0**distance)
    terms = (np.abs(w) ** norm).tolist()
    norms = [np.linalg.norm(w, norm), math.fsum(terms) ** (1 / norm), sum(sorted(terms)) ** (1 / norm)]
    assert ball.radius * (1 - 1e-13) <= min(norms) <= max(norms) <= ball.radius
    assert (ball.project(w) == w).all()


def test_a_weight_without_curvature_takes_what_the_others_leave():
    ball = make_ball(np.zeros(2), np.zeros(2), 3.0, 1)
    # The second weight feels a constant pull of 1, so the first stops where its own has fallen to that.
    np.testing.assert_allclose(ball.prox(np.array([2.0, 1e100]), np.array([1.0, 1e100])), [1, 2])


@pytest.mark.parametrize("norm", [1, 2])
def test_balanced_finds_the_multiplier_on_the_sphere_and_none_inside(norm):
    ball = make_ball(np.full(4, 0.1), np.full(4, 0.2), 1.0, norm, intercept=True)
    point, everything = np.array([3.0, -2.5, 0.05, 7.0]), np.arange(4)
    w = ball.prox(point, 1.0)
    np.testing.assert_allclose(ball.balanced(w, w - point, everything), w - point, atol=1e-14)
    np.testing.assert_allclose(ball.balanced(w / 2, w - point, everything)[:2], -0.1 * (np.sign(w) + w)[:2])


def test_only_intercepts_are_free_and_they_leave_no_ball():
    ball = make_ball(np.zeros(3), np.zeros(3), 1.0, 2, intercept=True)
    assert ball.free.tolist() == [2]
    assert ball.bounded and ball.has_gap and not ball.smooth
    assert ball.restricted(ball.free).smooth
    assert isinstance(ball.restricted(np.array([0, 2])), Ball)
    assert ball.project(np.array([0.0, 5.0, 9.0]))[2] == 9
