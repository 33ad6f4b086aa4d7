import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nimsparse
from nimsparse.convergence.stopping import StoppingTest
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from nimsparse.objective.penalties.elastic_net import Penalty
from tests.reference import LOSSES, assert_proven, loss_terms, make_problem, optimum


@settings(max_examples=80)
@given(
    loss=st.sampled_from(LOSSES),
    strengths=st.sampled_from([(0, 1e-3), (0, 1.0), (1e-2, 0), (0.3, 0), (1e-2, 1e-4)]),
    fit_intercept=st.booleans(),
    bounds=st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-0.2, 0.1), (0.1, 2)]),
    penalty_factor=st.sampled_from([1.0, np.array([0, 1, 2, 0.5])]),
    seed=st.integers(0, 1000),
)
def test_the_gap_is_never_below_the_true_error(loss, strengths, seed, **options):
    X, y = make_problem(loss, n=60, d=4, seed=seed)
    rng = np.random.default_rng(seed)
    rows = {"sample_weight": rng.integers(0, 4, 60), "offset": 0.3 * rng.standard_normal(60)}
    task = FitProblem(memory_rows(X, y, loss, **rows)[0], FitOptions(loss=loss, **options))
    problem = next(task.problems(*strengths))
    best = optimum(X, y, loss, *strengths, **rows, **options) - problem.targets.min_loss
    solution = task.column_map.from_user(task.solve(*strengths))[0]
    for distance in (1, 1e-2, 1e-4):
        w = problem.penalty.project(solution + distance * rng.standard_normal(problem.size))
        plain, tight = (StoppingTest(problem, 0).check(w, thorough) for thorough in (False, True))
        assert plain.error >= tight.error >= tight.objective - best - 1e-13
    assert tight.error <= 3 * (tight.objective - best) + 1e-8


@pytest.mark.parametrize("loss", LOSSES)
def test_passes_match_numpy(loss):
    X, y = make_problem(loss, n=700)
    rng = np.random.default_rng(0)
    weights, offset, w, v = rng.random(700), rng.random(700), *rng.standard_normal((2, 9)) / 3
    task = FitProblem(memory_rows(X, y, loss, weights, offset)[0], FitOptions(loss=loss))
    problem = next(task.problems(0, 1))
    A = np.column_stack([X.toarray(), np.ones(700)])
    offset = offset + task.column_map.base_intercept
    values, slopes, curvatures = np.array(loss_terms(loss, y, A @ w + offset)) * weights / weights.sum()
    measurement, hessian = problem.measure(w), A.T * curvatures @ A
    for ours, twin in [
        (measurement.loss_value + problem.targets.min_loss, values.sum()),
        (measurement.gradient, slopes @ A),
        (measurement.abs_slopes, np.abs(slopes).sum()),
        (measurement.intercept_hessian, hessian[-1, -1]),
        (problem.hessian(w), hessian),
        (problem.hessian(w, np.array([1, 8])), hessian[1::7, 1::7]),
        (problem.hessian_diagonal(w), hessian.diagonal()),
        (problem.hessian_product(w, v), hessian @ v),
    ]:
        np.testing.assert_allclose(ours, twin, atol=1e-13)


@given(st.integers(0, 1000))
def test_the_proximal_map_beats_a_grid(seed):
    rng = np.random.default_rng(seed)
    l1, l2 = rng.random((2, 6)) * (rng.random((2, 6)) < 0.7)
    lower, upper = np.sort(rng.uniform(-3, 3, (2, 6)), axis=0)
    point, steps = 2 * rng.standard_normal(6), rng.random(6) + 0.1

    def cost(w):
        return l1 * np.abs(w) + l2 * w**2 / 2 + (w - point) ** 2 / (2 * steps)

    w = Penalty(l1, l2, lower, upper, np.zeros(6, bool)).prox(point, steps)
    assert ((lower <= w) & (w <= upper)).all()
    assert (cost(w) <= cost(np.linspace(lower, upper, 2001)).min(axis=0) + 1e-14).all()


@pytest.mark.parametrize("loss", LOSSES)
def test_an_unpenalised_column_that_fits_its_only_row_is_proven(loss):
    X, y = make_problem(loss, n=50, d=3)
    X = np.column_stack([X.toarray(), np.arange(50) == y.argmax()])
    problem = {"loss": loss, "l2": 0.1, "penalty_factor": np.array([1, 1, 1, 0])}
    assert_proven(nimsparse.fit(X, y, **problem), X, y, **problem)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("shift", "scale"), [(0.1, 1.0), (-3.0, 0.7)])
def test_the_compiled_dual_of_an_intercept_step_matches_numpy(loss, fit_intercept, shift, scale):
    X, y = make_problem(loss, n=700, d=4)
    rng = np.random.default_rng(0)
    rows = memory_rows(X, y, loss, rng.integers(0, 4, 700), 0.3 * rng.standard_normal(700))[0]
    problem = next(FitProblem(rows, FitOptions(loss=loss, fit_intercept=fit_intercept)).problems(0.0, 0.1))
    w, step = 0.3 * rng.standard_normal(problem.size), problem.intercept_vector(shift)
    dual = problem.stepped_dual(w, step, scale, False)
    loss_gap, image, sizes = problem.sum_at(w, "stepped_dual", step, scale, False, 0.0)
    assert dual.loss_gap == pytest.approx(loss_gap, rel=1e-10, abs=1e-15)
    np.testing.assert_allclose(dual.Xt_dual, image, rtol=0, atol=1e-13)
    np.testing.assert_array_equal(dual.summed, sizes.nonzero()[0])
    np.testing.assert_allclose(dual.abs_sums, sizes[dual.summed], rtol=1e-13)
