"""The homotopy's kernels against NumPy twins."""

import numpy as np
import pytest
from scipy.special import expit, xlogy

from nimsparse.data.blocks import Block
from nimsparse.objective.losses.registry import loss_named
from nimsparse.solvers.wide.column_store import ColumnStore, _screening
from nimsparse.solvers.wide.gram_model import GramModel
from nimsparse.solvers.wide.homotopy import _chord

rng = np.random.default_rng(0)
X, OFFSET = rng.normal(size=(700, 4)), rng.normal(size=700)
Y, WEIGHTS = rng.choice([-1.0, 1.0], 700), rng.dirichlet(np.ones(700))
DESIGN, MEMBERS, L2 = np.column_stack([X, np.ones(700)]), np.arange(5), np.append(np.full(4, 0.1), 0)


def slopes_at(w):
    return -Y * expit(-Y * (DESIGN @ w + OFFSET))


def objective_at(w):
    return WEIGHTS @ np.logaddexp(0, -Y * (DESIGN @ w + OFFSET)) + L2 @ w**2 / 2


def kernels_at(w):
    block = Block(X, Y, offset=OFFSET)
    rows, store = (
        _chord.RowState(block, loss_named("logistic").kernel, WEIGHTS, DESIGN @ w),
        ColumnStore(block, WEIGHTS, 5, 1),
    )
    steps, gram = _chord.ChordSteps(rows, w, 1e-14, 0.0), GramModel(store, rows.fix_curvatures(), None, 0.0)
    store.add(MEMBERS)
    gram.admit(MEMBERS)
    steps.take(MEMBERS, store.coordinates(MEMBERS), gram.matrix, gram.method, 0.0)
    steps.penalise(np.zeros(5), L2, np.full(5, -np.inf), np.full(5, np.inf))
    return rows, steps


def test_steps_keep_their_curvatures_and_foresee_the_dual_point():
    w = np.array([0.1, -0.1, 0.05, 0, 0.1])
    (rows, steps), sizes = kernels_at(w), np.abs(slopes_at(w))
    curvatures = sizes * (1 - sizes)
    hessian = DESIGN.T * (WEIGHTS * curvatures) @ DESIGN + np.diag(L2)
    for _ in range(2):
        before = w.copy()
        step = -np.linalg.solve(hessian, DESIGN.T @ (WEIGHTS * slopes_at(w)) + L2 * w)
        assert steps.correct()
        duals = slopes_at(before) + curvatures * (DESIGN @ step)
        q, p = np.abs(duals), np.abs(slopes_at(w))
        divergence = xlogy(q, q / p) + xlogy(1 - q, (1 - q) / (1 - p))
        assert w == pytest.approx(before + step, abs=1e-13)
        assert steps.objective == pytest.approx(objective_at(w), rel=1e-13)
        assert rows.dual_gap(1e-13) == pytest.approx((WEIGHTS @ divergence, WEIGHTS @ q), rel=1e-6, abs=1e-15)
        assert rows.factors[0] == pytest.approx(WEIGHTS * duals, abs=1e-15)


def test_a_step_that_overshoots_is_cut_and_has_no_dual_point():
    w = np.array([0, 0, 0, 0, 6.0])
    (rows, steps), before = kernels_at(w), objective_at(w)
    assert steps.correct()
    assert 0 < steps.length < 1
    assert before > steps.objective == pytest.approx(objective_at(w), rel=1e-12)
    assert rows.dual_gap(1e-13)[0] == np.inf


def test_dual_values_that_were_clipped_are_balanced_again():
    rows, steps = kernels_at(np.array([0.7, 0.7, 0, 0, 0.5]))
    assert steps.correct()
    unbalanced, surplus = rows.dual_gap(np.inf)[0], rows.factors.sum()
    assert abs(surplus) > 1e-6
    assert unbalanced != rows.dual_gap(1e-13)[0] < np.inf
    assert abs(rows.factors.sum()) < 1e-15


def test_extrapolation_goes_by_sizes_and_keeps_signs():
    gradient, earlier = np.array([2.0, -2, -2]), np.array([1.0, -1, 1])
    assert _screening.extrapolated(gradient, earlier, 0.5).tolist() == [2.5, -2.5, -2.5]
