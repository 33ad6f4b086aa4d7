"""`fit` inside a ball, with the default solver."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.smooth_ball import SmoothBall
from nimsparse.solvers import NIM
from tests.ball_twins import cvx_fit, linear_problem


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "squared", "poisson"])
@pytest.mark.parametrize("norm", [1, 1.5, 2, 4, np.inf])
@pytest.mark.parametrize(
    "options",
    [
        {"radius": 0.3},
        {"radius": 50.0, "fit_intercept": False},
        {"radius": 0.5, "l1": 0.02, "l2": 0.1, "penalty_factor": np.array([0, 1, 2, 0.5])},
    ],
    ids=["boundary", "interior", "penalised"],
)
def test_fit_matches_cvxpy(loss, norm, options):
    X, y = linear_problem(loss)
    model = nimsparse.fit(sparse.csr_array(X), y, loss=loss, norm=norm, **options)
    assert model.report.stopping_test == "duality gap"
    assert np.linalg.norm(model.coef, norm) <= options["radius"]
    assert model.report.objective == pytest.approx(cvx_fit(X, y, loss, norm=norm, **options), abs=2e-7)


@pytest.mark.parametrize("norm", [1, 1.25, 2, 3])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(
    ("name", "loss"),
    [("german.numer", "logistic"), ("svmguide1", "logistic"), ("california_housing", "squared")],
)
def test_unscaled_data_converges_on_the_sphere_and_inside(dataset, name, loss, norm, fit_intercept):
    X, y = dataset(name)
    options = {"loss": loss, "fit_intercept": fit_intercept}
    free = nimsparse.fit(X, y, l2=0, **options)
    reach = np.linalg.norm(free.coef, norm)
    inside = nimsparse.fit(X, y, radius=1e4 * reach, norm=norm, **options)
    assert inside.report.objective == pytest.approx(free.report.objective, rel=2e-8)
    held = nimsparse.fit(X, y, radius=reach / 10, norm=norm, **options)
    assert reach / 10 * (1 - 1e-9) <= np.linalg.norm(held.coef, norm) <= reach / 10


@pytest.mark.parametrize("norm", [1, 1.25, 2, 3])
@pytest.mark.parametrize("solver", ["auto", "contracting", "svrnewton"])
def test_multinomial_shares_one_ball_and_one_vs_rest_has_one_a_class(norm, solver):
    X, targets = linear_problem("squared")
    y = np.digitize(targets, [0, 1])
    options = {"radius": 0.5, "norm": norm, "solver": solver, "tol": 1e-4}
    joint, apart = (nimsparse.fit(X, y, multi_class=kind, **options) for kind in ("multinomial", "ovr"))
    assert 0.49 < np.linalg.norm(joint.coef.ravel(), norm) <= 0.5
    np.testing.assert_allclose(np.linalg.norm(apart.coef, norm, axis=1)[[0, 2]], 0.5, rtol=0.01)
    weights = cp.Variable((5, 3))
    margins = np.column_stack([X, np.ones(len(y))]) @ weights
    loss = (cp.sum(cp.log_sum_exp(margins, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], margins))) / len(y)
    best = cp.Problem(cp.Minimize(loss), [cp.norm(cp.vec(weights[:4], "C"), norm) <= 0.5]).solve(cp.CLARABEL)
    assert -1e-7 <= joint.report.objective - best <= joint.report.gap + 1e-7


@pytest.mark.parametrize("norm", [1, 1.25, 2, 3])
def test_a_warm_start_from_outside_and_the_fgm_solver_end_inside(norm):
    X, y = linear_problem()
    model = nimsparse.fit(
        X, y, radius=0.2, norm=norm, warm_start=nimsparse.fit(X, y), solver=NIM(inner="fgm")
    )
    assert np.linalg.norm(model.coef, norm) <= 0.2
    assert model.report.objective == pytest.approx(cvx_fit(X, y, radius=0.2, norm=norm), abs=1e-7)


@pytest.mark.parametrize("norm", [1, 1.25, 2, 3])
@pytest.mark.parametrize("radius", [1e-200, 1e200])
def test_extreme_radii(norm, radius):
    X, y = linear_problem()
    model = nimsparse.fit(X, y, radius=radius, norm=norm)
    expected = nimsparse.fit(X * (radius > 1), y, l2=0).report.objective
    assert model.report.objective == pytest.approx(expected, rel=2e-8)
    assert np.linalg.norm(model.coef / radius, norm) <= 1


@pytest.mark.parametrize("inner", ["cholesky", "cg", "active-set"])
def test_inner_solvers_that_know_no_ball_refuse(inner):
    with pytest.raises(nimsparse.OptionError, match="ball"):
        nimsparse.fit(*linear_problem(), radius=1, solver=NIM(inner=inner))


@pytest.mark.parametrize("norm", [1.01, 1.5, 3, 200])
@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_a_p_ball_s_gap_is_never_below_the_error_and_tight_at_the_minimiser(norm, l2):
    rng, unbounded = np.random.default_rng(0), np.full(6, np.inf)
    penalty = Penalty(np.arange(6) / 10, np.arange(6) % 2 * l2, -unbounded, unbounded, np.zeros(6, bool))
    ball, image = SmoothBall.around(penalty, 0.7, norm), rng.normal(size=6)
    best = ball.prox(-1e12 * image, 1e12)
    assert ball.linear_gap(best, image) < 1e-9
    for w in map(ball.project, rng.normal(size=(30, 6))):
        error = image @ (w - best) + ball.value(w) - ball.value(best)
        assert error - 1e-14 <= ball.linear_gap(w, image) <= error + 1e-9


def test_a_p_ball_with_l1_gives_exact_zeros_and_is_saved(tmp_path):
    X, y = linear_problem()
    model = nimsparse.fit(np.c_[X, X[:, 0] / 50], y, radius=0.5, norm=2.5, l1=0.02)
    model.save(tmp_path / "model")
    assert model.coef[-1] == 0 and nimsparse.load_model(tmp_path / "model").settings["norm"] == 2.5
