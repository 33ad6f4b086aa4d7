"""The wide solvers' kernels against NumPy twins."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

from nimsparse.data.blocks import Block
from nimsparse.fitting.fit_problem import threads
from nimsparse.objective.losses.registry import LOSSES, loss_named
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.uniform import UniformPenalty
from nimsparse.solvers.wide.cocoa import zeroed_copies
from nimsparse.solvers.wide.column_store import ColumnStore, _screening
from nimsparse.solvers.wide.full_gradient import _coarse
from nimsparse.solvers.wide.preconditioner import _packed_factors
from nimsparse.solvers.wide.scalar_ascent import _dual_ascent
from nimsparse.solvers.wide.set_hessian import SetHessian
from nimsparse.solvers.wide.shifts import Shifts
from nimsparse.solvers.wide.softmax_ascent import _side_by_side, _softmax_ascent
from nimsparse.subproblem import _cholesky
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
        np.testing.assert_allclose(columns.moments(rows**2, rows)[1], rows[0] @ twin, atol=1e-12)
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
    states = np.zeros((n_outputs + (n_outputs > 1), 31))
    for _ in range(2):
        store.coordinates(subset).sweep(
            order, w, terms, own if coupling is None else np.ones((1, 30)), coupling, states, 1.0
        )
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


@pytest.mark.parametrize(
    ("kind", "n_outputs"),
    [("sparse", 1), ("ones", 1), ("dense", 1), ("dense", 3), ("sparse", 3), ("ones", 3)],
)
def test_the_hessian_grows_by_rows_and_starts_again_on_other_members(kind, n_outputs):
    rng = np.random.default_rng(0)
    X = sparse.random_array((4000, 30), density=0.3, random_state=rng, format="csr", dtype=np.float32)
    X = (X > 0).astype(float) if kind == "ones" else X
    twin, p = (
        np.column_stack([X.toarray(), np.ones(4000)]),
        rng.dirichlet(np.ones(3), 4000).T[:n_outputs].copy(),
    )
    own, coupling = p * rng.random(4000), p if n_outputs > 1 else None
    curvatures = np.eye(n_outputs)[:, :, None] * own - (own[:, None] * p if n_outputs > 1 else 0)
    hessian = np.block([[twin.T @ (row[:, None] * twin) for row in part] for part in curvatures])
    members = rng.permutation(31 * n_outputs)
    with threads(2):
        store = store_of(X.toarray() if kind == "dense" else X, n_outputs)
        store.add(members)
        for chosen, first in ((members[:12], 0), (members[:20], 12), (members[5:], 9), (members, 0)):
            rows = store.hessian_rows(chosen, first, own, coupling)[0]
            np.testing.assert_allclose(rows, hessian[np.ix_(chosen[first:], chosen)], rtol=1e-11)


def test_a_gram_matrix_s_rows_move_apart_as_members_come():
    rng = np.random.default_rng(0)
    X = sparse.random_array((9000, 100), density=0.3, random_state=rng, format="csr", dtype=np.float32)
    twin, own, members = (
        np.column_stack([X.toarray(), np.ones(9000)]),
        rng.random((1, 9000)),
        rng.permutation(101),
    )
    hessian = twin.T * own @ twin
    with threads(2):
        store = store_of(X)
        store.add(members)
        # The last three groups take the members past half of the entries.
        for chosen, first in [
            (slice(9), 0),
            (slice(10), 9),
            (slice(30), 10),
            (slice(5, 25), 4),
            (slice(20), 0),
        ] + [(slice(stop), stop - 25) for stop in (45, 70, 95)]:
            rows = store.hessian_rows(members[chosen], first, own, None)[0]
            np.testing.assert_allclose(
                rows, hessian[np.ix_(members[chosen][first:], members[chosen])], rtol=1e-11
            )


@pytest.mark.parametrize("dense", [False, True])
def test_products_and_shifts_of_a_softmax_set_match_its_hessian(dense):
    rng, row_weights = np.random.default_rng(0), np.full(300, 1 / 300)
    X = sparse.random_array((300, 12), density=0.5, random_state=rng, format="csr")
    twin, p = np.column_stack([X.toarray(), np.ones(300)]), rng.dirichlet(np.ones(5), 300).T.copy()
    curvatures = row_weights * p * (np.eye(5)[:, :, None] - p[:, None])
    whole = np.block([[twin.T @ (row[:, None] * twin) for row in part] for part in curvatures])
    # Column 0 has all its classes, column 1 all but one, column 2 only one, and column 3 none.
    chosen = np.ones((5, 13), bool)
    chosen[0, 1] = chosen[1:, 2] = chosen[:, 3] = False
    subset, store = np.flatnonzero(chosen), store_of(X.toarray() if dense else X, 5)
    store.add(subset)
    rows, matrix = SimpleNamespace(row_weights=row_weights), whole[np.ix_(subset, subset)]
    hessian = SetHessian(
        store, subset, SimpleNamespace(rows=rows, coupling=p, diagonal=row_weights * p * (1 - p))
    )
    vector = rng.normal(size=len(subset))
    assert hessian.price < 1
    np.testing.assert_allclose(hessian.product(vector), matrix @ vector, atol=1e-14)

    soft = hessian.shifts(matrix.diagonal()).soft(np.ones(len(subset), bool), np.full(len(subset), 1e-4), 1.0)
    matrix, columns = matrix + 1e-4 * np.eye(len(subset)), subset % 13
    assert 2 not in columns[soft.places]
    for column in (0, 1):
        shift = 1.0 * (columns == column)
        missed = 1 / (shift @ matrix @ shift) - 3 / (shift @ matrix.diagonal())
        np.testing.assert_allclose(soft.gains[columns[soft.places] == column], missed, rtol=1e-9)


def test_a_shift_that_would_pass_a_bound_stops_exactly_on_it():
    soft = Shifts.of_all(np.ones(6), 3).soft(np.ones(6, bool), np.full(6, 1e-3), 1.0)
    w, residual = np.array([0.7, 5, 0.1, 5, 0.4, 5]), np.tile([-1.0, 1e-4], 3)
    free, moved = soft.blocked(residual, w, np.zeros(6), np.full(6, 9.0))
    np.testing.assert_array_equal(free.places, [1, 3, 5])
    np.testing.assert_allclose(moved, [0.6, 5, 0, 5, 0.3, 5], rtol=1e-14)
    assert free.blocked(residual, w, np.zeros(6), np.full(6, 9.0))[1] is None


@pytest.mark.parametrize("factors", [False, True])
def test_the_screen_ranks_weights_by_their_pull(factors):
    rng, size = np.random.default_rng(0), 5001
    gradient, w = rng.normal(size=size), np.where(rng.random(size) < 0.01, 1.0, 0.0)
    penalty = UniformPenalty(1.2, 0.0, 1, size - 1, True)
    if factors:
        l1 = penalty.l1 * rng.uniform(0.5, 2, size)
        penalty = Penalty(l1, penalty.l2, np.where(l1 > 2, 0, -np.inf), penalty.upper, penalty.is_intercept)
    resting = (w == 0) & ~penalty.is_intercept
    pulls = np.full(size, np.inf)
    pulls[resting] = (np.abs(gradient) * ((gradient < 0) | (penalty.lower < 0)))[resting] / penalty.l1[
        resting
    ]
    screen = _screening.Screen(size, 300, False)
    screen.start(penalty, False)
    screen.update(w, gradient)
    wanted, chosen = np.flatnonzero(pulls > 1), screen.chosen(size)
    np.testing.assert_array_equal(screen.wanted(), wanted)
    assert screen.excess == pytest.approx(pulls[resting].max())
    assert len(chosen) == 300 + np.count_nonzero(~resting)
    assert pulls[chosen].min() > np.delete(pulls, chosen).max() - screen.excess / 200
    assert screen.wanted_within(wanted)
    assert not screen.wanted_within(np.delete(wanted, 7))


@pytest.mark.parametrize("reach", [10.0, 1e6])
def test_a_softmax_dual_step_nearly_solves_its_row(reach):
    X, y = wide_data(classes=5)
    rows, copies = (
        np.full((60, 6), np.nan),
        zeroed_copies(1, 8 * (X.shape[1] + 1)),
    )
    state = np.full(60, 1 / 60), rows, copies, reach, 0.0, 0
    kernel, W = _softmax_ascent.SoftmaxAscent(5, Block(X, y * 1.0), *state), copies.reshape(-1, 8)[:-1, :5]
    for i in [*range(60), *range(60)]:
        row, label = X[[i]].toarray()[0], np.arange(5) == y[i]
        z, dual, stiffness = row @ W, np.nan_to_num(softmax(rows[i, :5]) - label), reach * row @ row / 60
        start = z if np.isnan(rows[i, 0]) else rows[i, :5].copy()
        kernel.select([i])
        kernel.sweep(1.0, 1)
        before, after = (u - z + stiffness * (softmax(u) - label - dual) for u in (start, rows[i, :5]))
        first = np.linalg.norm(before - softmax(start) @ (start - z))
        assert np.linalg.norm(after - after.mean()) <= 0.1 * first + 1e-7
    duals = softmax(rows[:, :5], axis=1) - np.eye(5)[y.astype(int)]
    np.testing.assert_allclose(W, -reach * (X.T @ duals) / 60, atol=1e-13 * reach)


@pytest.mark.parametrize("n_outputs", [3, 8, 37])
@pytest.mark.parametrize(("index_type", "value_type"), [(np.int32, np.float64), (np.int64, np.float32)])
@pytest.mark.parametrize("density", [0, 0.3])
def test_side_by_side_passes_match_numpy(n_outputs, index_type, value_type, density):
    rng = np.random.default_rng(0)
    X = sparse.random_array((900, 200), density=density, random_state=rng, format="csr", dtype=value_type)
    X.indices, X.indptr = X.indices.astype(index_type), X.indptr.astype(index_type)
    twin, factors = np.column_stack([X.toarray(), np.ones(900)]), rng.normal(size=(n_outputs, 900))
    matrix = rng.normal(size=(201, -(-n_outputs // 4) * 4))
    with threads(2):
        products = _side_by_side.products(X, matrix, n_outputs)
        np.testing.assert_allclose(products, (twin @ matrix).T[:n_outputs], atol=1e-12)
        _side_by_side.transposed(X, factors, matrix)
    np.testing.assert_allclose(matrix[:, :n_outputs], twin.T @ factors.T, atol=1e-12)
    assert not matrix[:, n_outputs:].any()


def ascent(loss, X, y, n_threads, reach):
    rows, copies = np.tile([np.nan, 0, 1, np.nan], (len(y), 1)), zeroed_copies(n_threads, X.shape[1] + 1)
    row_weights = np.full(len(y), 1 / len(y))
    return (
        _dual_ascent.DualAscent(
            loss_named(loss).kernel, Block(X, y), row_weights, rows, copies, reach, 0.0, 0
        ),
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
        kernel.select([i])
        kernel.sweep(1.0, 1)
        assert abs(residual(rows[i, 0])) <= 0.3 * abs(before) + 1e-9
        assert rows[i, 1] == pytest.approx(slope(rows[i, 0]))


@pytest.mark.parametrize("n_threads", [1, 2])
def test_the_weights_stay_the_image_of_the_dual_values(n_threads):
    X, y = wide_data()
    kernel, rows, copies = ascent("logistic", X, y, n_threads, 50.0)
    with threads(2):
        for n_rounds in (1, 2, 3):
            kernel.shuffle(4)
            kernel.sweep(1.0, n_threads, n_rounds)
            # A first sweep has no earlier margins to measure its gains from.
            assert (0 < kernel.revisit(1.0, 1.5, 1.0, 1.0) < 2) == (n_rounds > 1)
    np.testing.assert_allclose(rows[:, 3], (X * X).sum(axis=1))
    np.testing.assert_allclose(copies[0, :-1], -50.0 * (X.T @ rows[:, 1]) / 60, atol=1e-13)


@pytest.mark.parametrize("n_rows", [1, 2, 15, 16, 17, 100])
def test_every_order_holds_every_row(n_rows):
    kernel, rows, _ = ascent("squared", sparse.csr_array(np.eye(n_rows)), np.ones(n_rows), 1, 1.0)
    for chunk in np.repeat([1, 16, 3], 20):
        rows[:, 3] = np.nan
        kernel.shuffle(chunk)
        kernel.sweep(1.0, 1)
        np.testing.assert_array_equal(rows[:, 3], 1)


def test_mixing_the_last_order_beats_fresh_orders_on_nearly_orthogonal_rows():
    rng = np.random.default_rng(0)
    X = sparse.csr_array((rng.random((1000, 2000)) < 0.01) / np.sqrt(20))
    y = rng.normal(size=1000)

    def gradient_after(reorder):
        kernel, _, copies = ascent("squared", X, y, 1, 100.0)
        for _ in range(5):
            reorder(kernel)
            kernel.sweep(1.0, 1)
        w = copies[0, :-1]
        return np.linalg.norm(X.T @ (X @ w - y) / 1000 + w / 100)

    fresh = gradient_after(lambda kernel: kernel.select(rng.permutation(1000)))
    assert gradient_after(lambda kernel: kernel.shuffle(1)) < fresh / 2


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("values", ["float64", "float32", "ones"])
def test_a_sweep_takes_rows_of_every_length_and_type(index_type, values):
    rng = np.random.default_rng(0)
    dense = rng.permuted(np.tri(19, 18, -1), axis=1)
    if values != "ones":
        dense = (dense * rng.normal(size=dense.shape)).astype(values)
    X, y = sparse.csr_array(dense), rng.normal(size=19)
    X.indices, X.indptr = X.indices.astype(index_type), X.indptr.astype(index_type)
    kernel, _, copies = ascent("squared", X, y, 1, 19.0)
    w, slopes = np.zeros(18), np.zeros(19)
    for order in (rng.permutation(19), rng.permutation(19)):
        kernel.select(order)
        kernel.sweep(1.0, 1)
        for i, row in zip(order, dense[order].astype(float), strict=True):
            change = (row @ w - y[i] - slopes[i]) / (1 + row @ row)
            slopes[i] += change
            w -= change * row
        np.testing.assert_allclose(copies[0, :-1], w, atol=1e-13)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_coarse_columns_bound_the_gradient_closely(order, kind):
    rng = np.random.default_rng(0)
    X = np.asarray((rng.normal(size=(90, 333)) + 2) * 10 ** rng.uniform(-15, 15, 333), kind, order)
    factors, bounds = 1e-200 * rng.normal(size=90), np.empty(333)
    length = 1e-200 * np.linalg.norm(1e200 * factors)
    with threads(2):
        _coarse.CoarseColumns(X).bounds(factors, length, bounds)
    slack = (bounds - np.abs(factors @ X)) / length / np.linalg.norm(X.astype(float), axis=0)
    assert 0 < slack.min() < slack.max() < 2**-8


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_coarse_columns_promise_nothing_of_values_beyond_them(value):
    X = np.ones((5, 200))
    X[3, 150] = value
    assert not _coarse.CoarseColumns(X).largest_error < np.inf


def test_large_copies_are_zero_and_whole():
    copies = zeroed_copies(2, 100_001)
    assert copies.shape == (2, 100_001)
    assert copies.flags.c_contiguous
    assert not copies.any()


@pytest.mark.parametrize("size", [1, 7, 8, 21, 150])
def test_packed_factors_solve_to_single_precision_at_any_scale(size):
    rng, factors, factor = (
        np.random.default_rng(0),
        _packed_factors.PackedFactors(3, size),
        np.empty((size, size)),
    )
    rows, scales = rng.normal(size=(3, 4 * size, size)), 10.0 ** rng.uniform(-60, 60, (3, size))
    matrices, sides = rows.transpose(0, 2, 1) @ rows, rng.normal(size=(3, size))
    for k, matrix in enumerate(matrices * scales[:, None] * scales[:, :, None]):
        assert _cholesky.factorise(matrix, np.zeros(size), factor)
        factors.set(k, factor, matrix.diagonal())
    with threads(2):
        factors.solve(solutions := sides * scales)
    twin = np.linalg.solve(matrices, sides[:, :, None])[:, :, 0]
    np.testing.assert_allclose(solutions * scales, twin, atol=1e-6 * np.abs(twin).max())
