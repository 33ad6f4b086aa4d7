"""Without a penalty and too wide for a Hessian, a small scaled gradient alone must not count as converged."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.convergence.decrement import decrement_from_below
from nimsparse.convergence.stopping import PROOF_SIZE

GROUPS = PROOF_SIZE + 1


def one_hot(rows_a_group):
    return sparse.vstack([sparse.eye_array(GROUPS)] * rows_a_group, format="csr")


def test_the_bound_rises_to_the_decrement_on_the_weights_that_move():
    rng = np.random.default_rng(0)
    X, gradient = rng.standard_normal((20, 6)), rng.standard_normal(6)
    hessian, moving = X.T @ X, np.arange(6) < 5
    newton = -np.linalg.solve(hessian[:5, :5], gradient[:5])
    exact = -gradient[:5] @ newton
    decrement, step = decrement_from_below(hessian.dot, hessian.diagonal() * moving, gradient, 2 * exact)
    assert decrement == pytest.approx(exact, rel=1e-9)
    np.testing.assert_allclose(step, [*newton, 0], atol=1e-7)


@pytest.mark.parametrize(("distance", "tol"), [(1e-6, 1e-8), (1e-5, 1e-4)])
def test_nearly_equal_columns_do_not_hide_what_their_difference_explains(distance, tol):
    groups = one_hot(3)
    common, difference, noise = np.random.default_rng(0).standard_normal((3, 3 * GROUPS))
    X = sparse.hstack([groups, np.column_stack([common, common + distance * difference])])
    y = common + 0.3 * difference + noise
    within = np.column_stack([common, difference, y])
    within -= groups @ (groups.T @ within) / 3
    best = np.linalg.lstsq(within[:, :2], within[:, 2])[1][0] / (2 * len(y))
    report = nimsparse.fit(X, y, loss="squared", l2=0, fit_intercept=False, tol=tol).report
    assert report.converged
    assert report.stopping_test == "scaled gradient"
    assert report.objective == pytest.approx(best, rel=tol)


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_far_out_row_does_not_hide_what_its_column_explains(n_classes):
    y = np.repeat(np.arange(n_classes), GROUPS)
    column = (y == 0) + np.random.default_rng(0).standard_normal(len(y))

    def report(first_value):
        column[0] = first_value
        X = sparse.hstack([one_hot(n_classes), column[:, None]])
        return nimsparse.fit(X, y, l2=0, tol=1e-3, max_epochs=30).report

    near, far = report(30), report(1e10)
    assert near.converged
    assert not far.converged or far.objective <= near.objective * (1 + 1e-3)
