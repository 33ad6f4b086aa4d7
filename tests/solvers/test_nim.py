import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.data.sources import MemoryRows
from nimsparse.objective.losses.registry import loss_named
from nimsparse.solvers import NIM, Newton
from nimsparse.solvers.nim.batches import cyclic_batches
from nimsparse.solvers.nim.models import _nim
from tests.reference import LOSSES, assert_proven, loss_terms, make_problem

PROBLEMS = {
    "l2": {"l2": 1e-3},
    "l1": {"l1": 1e-2},
    "elastic net": {"l1": 1e-2, "l2": 1e-2, "fit_intercept": False},
    "no penalty": {"l2": 0},
    "box": {"l2": 0, "bounds": (-0.2, 0.3)},
    "signs": {"l2": 0, "bounds": (0, np.inf)},
    "factors": {"l1": 0.05, "penalty_factor": np.arange(8.0) / 4},
    "weights": {"l2": 1e-3, "sample_weight": np.arange(400.0) % 5, "offset": np.linspace(-1, 1, 400)},
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_loss_and_penalty(loss, name):
    X, y = make_problem(loss, n=400)
    for solver in (NIM(), NIM(batch_size=40), Newton(inner="fgm")):
        model = nimsparse.fit(X, y, loss=loss, solver=solver, **PROBLEMS[name])
        assert_proven(model, X, y, loss=loss, **PROBLEMS[name])
        unbounded = name in ("no penalty", "signs")
        assert (model.report.gap is None) == unbounded
        assert model.report.stopping_test == ("newton decrement" if unbounded else "duality gap")


@pytest.mark.parametrize("safeguards", [True, False])
@pytest.mark.parametrize(
    "settings",
    [
        {"batch_size": 1},
        {"order": "cyclic"},
        {"order": "random"},
        {"init": "full"},
        {"init": "sgd"},
        {"step": 0.5},
        {"lag": 0.3},
        {"inner": "cg"},
        {"inner": "cg", "exact": False},
        {"inner": "fgm", "exact": False, "gamma": 0.5},
    ],
    ids=str,
)
def test_the_papers_settings(settings, safeguards):
    X, y = make_problem(n=120)
    solver = NIM(**{"batch_size": 20, "safeguards": safeguards} | settings)
    assert_proven(nimsparse.fit(X, y, l2=1e-2, solver=solver), X, y, l2=1e-2)


def test_the_published_method_follows_algorithm_1():
    X, y = make_problem(n=60)
    A, w, centres = X.toarray(), np.zeros(8), np.zeros(60)
    for turn, start in enumerate(2 * list(range(0, 60, 10))):
        centres[start : start + 10] = A[start : start + 10] @ w
        _, slopes, curvatures = (
            np.array(loss_terms("logistic", y, centres)) * (np.arange(60) < 10 * turn + 10) / 60
        )
        w = np.linalg.solve(A.T * curvatures @ A + 0.01 * np.eye(8), A.T @ (curvatures * centres - slopes))
    solver = NIM(batch_size=10, order="cyclic", safeguards=False)
    with pytest.warns(nimsparse.ConvergenceWarning, match="max_epochs = 2"):
        model = nimsparse.fit(X, y, l2=0.01, fit_intercept=False, solver=solver, max_epochs=2)
    np.testing.assert_allclose(model.coef, w, atol=1e-11)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_visit_matches_numpy(loss):
    X, y = make_problem(loss, n=600)
    rng = np.random.default_rng(0)
    A, w, state = np.column_stack([X.toarray(), np.ones(600)]), rng.standard_normal(9), rng.random((3, 600))
    (h, c, last), z = state.copy(), A @ w
    _, slopes, curvatures = loss_terms(loss, y, z)
    wanted = np.maximum(curvatures, 0.3 * np.abs(slopes))
    wanted[wanted + np.abs(slopes) < 0.1] = 0
    wanted = np.where(np.abs(wanted - h) <= 0.2 * wanted, h, wanted)
    seen = (np.arange(600) < 290) | (np.arange(600) >= 500)
    gram, ranges, kernel = Gram(8, 9, 1), np.array([[500, 600], [0, 290]]), loss_named(loss).kernel
    sums = _nim.visit(Block(X, y), ranges, kernel, w, 600, state, gram, 0.3, 0.2, 0.1, False, False)
    change, _, visited = sums[_nim.Sum.VECTORS :].reshape(3, -1)
    for ours, twin in [
        (state, np.where(seen, [wanted, wanted * z - slopes, slopes], [h, c, last])),
        (gram.total(), A.T * (seen * (wanted - h)) @ A / 600),
        (change, seen * (slopes - (h * z - c)) @ A / 600),
        (visited, seen * (slopes - last) @ A / 600),
    ]:
        np.testing.assert_allclose(ours, twin, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("warmup", [None, (10, 2500)])
def test_an_epoch_visits_every_row_and_only_the_warmup_repeats(shuffled, warmup):
    rows, visits = MemoryRows(Block(np.ones((10_007, 1)), np.ones(10_007))), np.zeros(10_007)
    for batch in cyclic_batches(rows, 3000, shuffled, warmup):
        visits *= not batch.revisits
        for start, stop in batch.ranges:
            visits[start:stop] += 1
        assert batch.complete
        assert batch.rows_done == visits.sum()
    assert (visits == 1).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", [{"l2": 1e-5}, {"l1": 1e-3}], ids=str)
def test_a_float32_hessian_gives_the_float64_answer(loss, penalty, monkeypatch):
    X, y = make_problem(loss, n=3000, d=80, density=1)
    X = X.toarray()
    X[:, :40] += 300 * X[:, [79]]
    exact = nimsparse.fit(X, y, loss=loss, solver="newton", tol=1e-11, **penalty).report
    monkeypatch.setattr("nimsparse.solvers.nim.solver.SINGLE_FROM_CYCLES", 0)
    report = nimsparse.fit(X, y, loss=loss, solver="nim", **penalty).report
    assert -exact.gap <= report.objective - exact.objective <= report.gap
    assert report.epochs < 25


def test_threads_change_only_rounding_and_repeat_exactly():
    X, y = make_problem(n=20_000, d=20)
    one, two, again = (nimsparse.fit(X, y, solver="nim", n_threads=count).coef for count in (1, 2, 2))
    assert np.array_equal(two, again)
    np.testing.assert_allclose(one, two, atol=1e-10)


def test_one_far_out_row_does_not_pass_for_convergence():
    X, y = make_problem(d=1, density=1)
    rest = nimsparse.fit(X, y, l2=0, solver="newton")
    far_out = sparse.vstack([X, sparse.csr_array([[1e12 * np.sign(rest.coef[0])]])])
    model = nimsparse.fit(far_out, np.append(y, 1), l2=0, solver="newton")
    assert model.coef == pytest.approx(rest.coef, rel=1e-3)


def test_a_smooth_inner_solver_refuses_l1():
    with pytest.raises(nimsparse.OptionError, match="use inner='fgm'"):
        nimsparse.fit(*make_problem(), l1=0.1, solver=NIM(inner="cholesky"))
