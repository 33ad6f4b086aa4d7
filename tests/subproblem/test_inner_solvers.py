import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver


def inner_problem(seed, size, l1=0.0, l2=0.0, box=np.inf):
    """Badly scaled and exactly collinear, with an intercept last."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3 * size, size)) * np.logspace(-1, 1, size)
    A[:, 0], A[:, -1] = A[:, 1] - A[:, 2], 1
    weights = np.arange(size) < size - 1
    reach = np.where(weights, box, np.inf)
    penalty = Penalty(float(l1) * weights, float(l2) * weights, -reach, reach, ~weights)
    centre = penalty.project(rng.standard_normal(size))
    return Quadratic.lightly_damped(A.T @ A, A.T @ rng.standard_normal(len(A)), centre), penalty


def optimality_residual(quadratic, penalty, w):
    gradient = quadratic.gradient + quadratic.hessian @ (w - quadratic.centre) + penalty.l2 * w
    moved = np.sign(w - gradient) * np.maximum(np.abs(w - gradient) - penalty.l1, 0)
    return np.abs(w - np.clip(moved, penalty.lower, penalty.upper)).max() / np.abs(quadratic.gradient).max()


@pytest.mark.parametrize("name", ["cholesky", "cg", "fgm", "active-set"])
@pytest.mark.parametrize("l2", [0, 0.1])
def test_smooth_problems(name, l2):
    quadratic, penalty = inner_problem(0, 30, l2=l2)
    assert optimality_residual(quadratic, penalty, inner_solver(penalty, name).minimise(quadratic)) < 1e-8


@pytest.mark.parametrize("name", ["fgm", "active-set"])
@given(
    seed=st.integers(0, 1000),
    size=st.integers(4, 40),
    l1=st.sampled_from([0, 1e-2, 1, 30]),
    l2=st.sampled_from([0, 1]),
    box=st.sampled_from([0.3, np.inf]),
)
def test_l1_and_bounds(name, **shape):
    quadratic, penalty = inner_problem(**shape)
    assert optimality_residual(quadratic, penalty, inner_solver(penalty, name).minimise(quadratic)) < 1e-8


def test_a_rough_solve_reuses_the_factor():
    quadratic, penalty = inner_problem(0, 200, l2=1)
    solver = inner_solver(penalty)
    solver.minimise(quadratic)
    factor = np.triu(solver.factor)
    nearby = Quadratic.lightly_damped(1.05 * quadratic.hessian, quadratic.gradient, quadratic.centre)
    assert optimality_residual(nearby, penalty, solver.minimise(nearby, accuracy=0.01)) < 0.01
    assert np.array_equal(np.triu(solver.factor), factor)


def test_a_large_factorisation_goes_by_panels():
    column = np.linspace(0, 1, 2700)
    matrix, x = np.outer(column, column), np.ones(2700)
    factor = np.empty_like(matrix)
    assert _cholesky.factorise(matrix, np.ones(2700), factor)
    _cholesky.solve(factor, x)
    np.testing.assert_allclose(matrix @ x + x, 1, atol=1e-11)


@pytest.mark.parametrize("name", ["cholesky", "cg", "fgm", "active-set"])
def test_overflow_is_reported(name):
    quadratic, penalty = inner_problem(0, 5)
    quadratic.hessian[1, 1] = np.inf
    with pytest.raises(NotDefinite):
        inner_solver(penalty, name).minimise(quadratic)
