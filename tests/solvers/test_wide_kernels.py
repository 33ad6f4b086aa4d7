"""The wide solvers' kernels against NumPy twins."""

import numpy as np
import pytest
from scipy import sparse

from nimsparse.data.blocks import Block
from nimsparse.fitting.fit_problem import threads
from nimsparse.objective.losses.registry import LOSSES, loss_named
from nimsparse.solvers.wide._coupled import CoupledProduct
from nimsparse.solvers.wide._dual_ascent import DualAscent
from nimsparse.solvers.wide.cocoa import zeroed_copies
from nimsparse.solvers.wide.column_store import ColumnStore
from tests.reference import loss_terms
from tests.solvers.wide_reference import wide_data


def store_of(X, n_outputs=1):
    n_rows, n_columns = X.shape
    return ColumnStore(Block(X, np.ones(n_rows)), np.full(n_rows, 1 / n_rows), n_columns + 1, n_outputs)


@pytest.mark.parametrize("kind", ["float64", "float32", "ones", "dense"])
def test_stored_columns_multiply_like_the_matrix(kind):
    rng = np.random.default_rng(0)
    X = sparse.random_array((120, 2500), density=0.5, random_state=rng, format="csr", dtype=np.float32)
    X = X if kind == "float32" else (X > 0).astype(float) if kind == "ones" else X.astype(float)
    subset = np.append(np.sort(rng.choice(2500, 1500, replace=False)), 2500)
    twin = np.column_stack([X.toarray(), np.ones(120)])[:, subset]
    rows, w = rng.normal(size=(1, 120)), rng.normal(size=1501)
    with threads(2):
        store = store_of(X.toarray() if kind == "dense" else X)
        store.add(subset[::3])
        assert not store.holds(subset).all()
        store.add(subset)
        columns = store.coordinates(subset)
        np.testing.assert_allclose(columns.dots(rows), rows[0] @ twin, atol=1e-12)
        np.testing.assert_allclose(columns.moments(rows), [rows[0] @ twin**2, rows[0] @ twin], atol=1e-12)
        np.testing.assert_allclose(columns.combine(w)[0], twin @ w, atol=1e-12)


@pytest.mark.parametrize("n_outputs", [1, 3])
def test_a_descent_sweep_equals_exact_coordinate_steps(n_outputs):
    rng = np.random.default_rng(0)
    X = sparse.random_array((30, 8), density=0.6, random_state=rng, format="csr")
    dense, own = X.toarray(), rng.dirichlet(np.ones(3), 30).T[:n_outputs].copy()
    if n_outputs == 1:
        coupling, sums = None, own[0] @ dense
        means = sums / own.sum()
        hessian = (dense - means).T @ (own.T * (dense - means))
    else:
        coupling, sums, means = own, np.zeros(24), np.zeros(24)
        hessian = sum(
            np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for p, x in zip(own.T, dense, strict=True)
        )
    subset = np.flatnonzero(np.arange(9 * n_outputs) % 9 < 8)
    size, store = len(subset), store_of(X, n_outputs)
    store.add(subset)
    gradient, centre, order = rng.normal(size=size), rng.uniform(-0.3, 0.3, size), rng.permutation(size)
    damping, l1, l2, lower, upper = 0.1, 0.6, 0.2, -0.4, 0.5
    parts = gradient, hessian.diagonal(), damping, centre, means, sums, l1, l2, lower, upper
    terms = np.column_stack(np.broadcast_arrays(*parts))
    w, twin = centre.copy(), centre.copy()
    states = np.zeros((1, 30 * (n_outputs + (n_outputs > 1)) + 1))
    for _ in range(2):
        store.coordinates(subset).sweep(order, w, terms, own, coupling, states, 1.0)
        for j in order:
            curvature = hessian[j, j] + damping
            pull = (
                curvature * twin[j]
                - gradient[j]
                - hessian[j] @ (twin - centre)
                - damping * (twin - centre)[j]
            )
            twin[j] = np.clip(np.sign(pull) * max(abs(pull) - l1, 0) / (curvature + l2), lower, upper)
    assert 0 < np.count_nonzero(twin) < size
    np.testing.assert_allclose(w, twin, atol=1e-12)


@pytest.mark.parametrize(("n_outputs", "intercept"), [(3, True), (6, False), (13, True), (16, False)])
def test_the_coupled_product_equals_the_softmax_hessian(n_outputs, intercept):
    rng = np.random.default_rng(0)
    X = sparse.random_array((300, 150), density=0.3, random_state=rng, format="csr")
    twin = np.column_stack([X.toarray(), np.ones((300, int(intercept)))])
    p, row_weights = rng.dirichlet(np.ones(n_outputs), 300), rng.random(300)
    vectors = rng.normal(size=(n_outputs, twin.shape[1]))
    moves = twin @ vectors.T
    expected = (row_weights[:, None] * p * (moves - (p * moves).sum(axis=1, keepdims=True))).T @ twin
    with threads(2):
        kernel = CoupledProduct(X, row_weights, twin.shape[1], n_outputs)
        for _ in range(2):
            np.testing.assert_allclose(kernel.product(p, vectors.ravel()), expected.ravel(), atol=1e-12)


def ascent(loss, X, y, n_threads, reach):
    rows, copies = np.tile([np.nan, 0, 1, np.nan], (len(y), 1)), zeroed_copies(n_threads, X.shape[1] + 1)
    row_weights = np.full(len(y), 1 / len(y))
    return (
        DualAscent(Block(X, y), loss_named(loss).kernel, row_weights, rows, copies, reach, 0.0, 1.0),
        rows,
        copies,
    )


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("reach", [10.0, 1e7])
def test_a_dual_step_nearly_solves_its_row(loss, reach):
    X, y = wide_data(loss)
    kernel, rows, copies = ascent(loss, X, y, 1, reach)
    for i in [*range(60), *range(60)]:
        row = X[[i]].toarray()[0]
        z, dual, stiffness = row @ copies[0, :-1], rows[i, 1], reach * row @ row / 60

        def slope(margin, label=y[i]):
            return loss_terms(loss, label, min(margin, 600.0) if loss == "poisson" else margin)[1]

        def residual(margin, z=z, dual=dual, stiffness=stiffness, slope=slope):
            return margin - z + stiffness * (slope(margin) - dual)

        before = residual(z if np.isnan(rows[i, 0]) else rows[i, 0])
        kernel.sweep(np.array([i]), 1)
        assert abs(residual(rows[i, 0])) <= 0.1 * abs(before) + 1e-9
        assert rows[i, 1] == pytest.approx(slope(rows[i, 0]))


@pytest.mark.parametrize("n_threads", [1, 2])
def test_the_weights_stay_the_image_of_the_dual_values(n_threads):
    X, y = wide_data()
    kernel, rows, copies = ascent("logistic", X, y, n_threads, 50.0)
    with threads(2):
        for phase in range(3):
            kernel.sweep(np.random.default_rng(phase).permutation(np.arange(-phase, 60, 4)), 4)
    np.testing.assert_allclose(rows[:, 3], (X * X).sum(axis=1))
    for copy in copies:
        np.testing.assert_allclose(copy[:-1], -50.0 * (X.T @ rows[:, 1]) / 60, atol=1e-13)


def test_large_copies_are_zero_and_whole():
    copies = zeroed_copies(2, 100_001)
    assert copies.shape == (2, 100_001)
    assert copies.flags.c_contiguous
    assert not copies.any()
