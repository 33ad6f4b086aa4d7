"""NIM's visit to a softmax's rows, against NumPy."""

import numpy as np
import pytest
from scipy import sparse, special

import nimsparse
from nimsparse.data.blocks import Block
from nimsparse.fitting.fit_problem import threads
from nimsparse.objective.losses.builtin import Poisson
from nimsparse.objective.multinomial import _pairs
from nimsparse.solvers import NIM
from nimsparse.solvers.nim._centres import Centres
from nimsparse.solvers.nim.softmax_models import _softmax_visit
from tests.reference import make_problem

N_ROWS, N_CLASSES, FLOOR, RTOL, NEGLIGIBLE = 3001, 5, 0.05, 0.2, 0.02
LAYOUTS = {"dense": np.asarray, "fortran": np.asfortranarray, "sparse": sparse.csr_array}


def curvatures(p):
    return p[:, :, None] * (np.eye(N_CLASSES) * p.sum(axis=1)[:, None, None] - p[:, None, :])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("width", "intercept"), [(6, True), (9, False), (44, True)])
@pytest.mark.parametrize("whole", [False, True])
def test_a_visit_matches_numpy(layout, width, intercept, whole):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_ROWS, width)) * (rng.random((N_ROWS, width)) < 0.5)
    A = np.column_stack([X, np.ones((N_ROWS, int(intercept)))])
    y, weights = rng.integers(N_CLASSES, size=N_ROWS), rng.random(N_ROWS) * (rng.random(N_ROWS) < 0.9)
    w, own = rng.normal(size=(N_CLASSES, A.shape[1])), np.eye(N_CLASSES, dtype=bool)[y]
    old = rng.dirichlet(np.full(N_CLASSES, 0.3), N_ROWS).astype(np.float32).astype(float)
    # Rows come from three centres, in runs that cut through the tiles, or have had no visit.
    centres, numbers = Centres(w.size), np.zeros(N_ROWS, np.int32)
    points = w + rng.normal(size=(3, *w.shape)) / 10
    old[2900:], modelled = 0, np.zeros(old.shape)
    for point, runs in zip(points, ([[0, 2900]], [[7, 300], [1000, 1001]], [[250, 777]]), strict=True):
        centres.move(numbers, centres.split(numbers, np.array(runs)), point.ravel())
        for rows in (slice(*run) for run in runs):
            curved = np.einsum("nkl,nl->nk", curvatures(old[rows]), A[rows] @ (w - point).T)
            modelled[rows] = special.softmax(A[rows] @ point.T, axis=1) - own[rows] + curved
    earlier = centres.points[numbers]
    seen = whole | (np.arange(N_ROWS) < 290) | (np.arange(N_ROWS) >= 500)
    shares, z = seen * weights / 7, A @ w.T
    p = special.softmax(z, axis=1)
    new = np.where(own, np.maximum(p, FLOOR), p * (p + old >= NEGLIGIBLE))
    new = np.where(seen[:, None] & (np.abs(new - old) > RTOL * new), new, old)

    block, hessian = Block(LAYOUTS[layout](X), 1.0 * y, weights), np.zeros((w.size, w.size))
    models = old.T.astype(np.float32, order="C"), numbers, centres, None
    ranges = None if whole else np.array([[500, N_ROWS], [0, 290]])
    with threads(2):
        pairs, rule = _pairs.pair_job(block.view, *w.shape), (FLOOR, RTOL, NEGLIGIBLE)
        scalars, images, sizes, couplings = _softmax_visit.visit(
            block, ranges, w.ravel(), 7, *models, pairs, hessian, *rule, Poisson.kernel if whole else None
        )

    np.testing.assert_allclose(models[0].T, new, rtol=1e-7, atol=1e-44)
    new, slopes = models[0].T.astype(float), p - own
    change = np.einsum("n,nkl,na,nb->kalb", shares, curvatures(new) - curvatures(old), A, A, optimize=True)
    twins = [
        (centres.points[numbers], np.where(seen[:, None], w.ravel(), earlier)),
        (hessian, change.reshape(hessian.shape)),
        (scalars[0], -shares @ np.log(p[own])),
        (images[0], ((slopes - modelled * (not whole)).T * shares @ A).ravel()),
    ]
    if whole:
        q = np.maximum(modelled, 0) * ~own
        q /= np.maximum(q.sum(axis=1, keepdims=True), 1)
        q[own] = np.maximum(1 - q.sum(axis=1), 0)
        twins += [
            (scalars[1], shares @ special.rel_entr(q, p).sum(axis=1)),
            (images[1], ((q - own).T * shares @ A).ravel()),
            (sizes, [shares @ np.abs(slopes), shares @ np.maximum(np.abs(q - own), np.abs(slopes))]),
            (couplings, np.tril(p.T * shares @ p, -1)),
        ]
    for ours, twin in twins:
        np.testing.assert_allclose(ours, twin, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("safeguards", [False, True])
def test_rows_that_keep_their_margins_take_the_same_steps(safeguards, monkeypatch):
    X, y = make_problem(n=600, n_classes=4)
    solver = NIM(batch_size=70, safeguards=safeguards)
    by_margins = nimsparse.fit(X, y, l2=0.01, solver=solver)
    monkeypatch.setattr(NIM, "_keeps_margins", False)
    by_centres = nimsparse.fit(X, y, l2=0.01, solver=solver)
    assert by_margins.report.epochs == by_centres.report.epochs > 1
    np.testing.assert_allclose(by_margins.coef, by_centres.coef, atol=1e-10)


def test_small_batches_plan_no_more_memory_than_large_ones():
    X, y = make_problem(n=600, n_classes=4)
    assert len({nimsparse.plan(X, y, solver=NIM(batch_size=size)).memory for size in (1, 300)}) == 1


def test_centres_are_kept_only_while_a_row_has_them():
    rng, centres, numbers, twin = (
        np.random.default_rng(0),
        Centres(2),
        np.zeros(40, np.int32),
        np.zeros((40, 2)),
    )
    for start in 10 * rng.integers(4, size=200):
        twin[start : start + 10] = w = rng.normal(size=2)
        centres.move(numbers, centres.split(numbers, np.array([[start, start + 10]])), w)
        np.testing.assert_array_equal(centres.points[numbers], twin)
    assert len(centres.points) <= 8
