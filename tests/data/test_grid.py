"""X'X in integers, against long double: as exact as float64's, whichever rows turn out to be on the grid."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.data import _grid
from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.data.grid import GRID_ERROR, grid_of
from nimsparse.data.validation import checked_matrix
from nimsparse.native._pool import ThreadPool
from nimsparse.solvers.nim import moments

pytestmark = pytest.mark.skipif(not _grid.IS_QUICKER, reason="this processor sums in float64")

LAYOUTS = {"dense": np.asarray, "fortran": np.asfortranarray, "csr": sparse.csr_array}


def pixels(rng, n, d):
    runs = np.repeat(rng.random((n, d)) < 0.5, 29, axis=1)[:, :d]
    return rng.integers(0, 256, (n, d)) * runs / 255


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


KINDS = {
    "pixels": pixels,
    "standardised pixels": lambda rng, n, d: standardised(pixels(rng, n, d)),
    "standardised genotypes": lambda rng, n, d: standardised(
        rng.binomial(2, rng.uniform(0.1, 0.5, d), (n, d))
    ),
    "float32 counts": lambda rng, n, d: rng.poisson(5, (n, d)).astype(np.float32),
    "any units": lambda rng, n, d: rng.integers(-90, 40, (n, d)) * 10.0 ** rng.uniform(-30, 30, d),
    "years": lambda rng, n, d: rng.integers(1950, 2020, (n, d)) * rng.choice([-1.0, 1], d),
    "sums beyond 32 bits": lambda rng, n, d: (
        rng.choice([0.0, 1, 2047], (n, d), p=[0.1, 0.1, 0.8]) * (-1) ** np.arange(d)
    ),
}


def block_of(X, sample_weight=None):
    return Block(checked_matrix(X), np.zeros(X.shape[0]), sample_weight)


def summed(block, factors, grid, threads=2):
    gram = Gram(block.n_columns, block.n_columns + 1, threads, False, grid)
    with ThreadPool(threads):
        block.add_gram(factors, gram)
    return gram.total()


def assert_is_gram(ours, X, factors):
    A = np.column_stack([X, np.ones(len(X))])
    norms = np.sqrt(np.abs(factors) @ A**2)
    # Long double is slow, so the twin is every seventh row of the triangle, from the last.
    twin = np.dot(A.T[::-7].astype(np.longdouble) * factors, A)
    assert (np.abs(ours[::-7] - twin) <= GRID_ERROR * np.outer(norms[::-7], norms)).all()
    np.testing.assert_allclose(
        ours / np.outer(norms, norms), (A / norms).T * factors @ (A / norms), atol=1e-12
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "d"), [(1025, 101), (1400, 243)])
def test_rows_on_a_grid_sum_to_their_gram_matrix(layout, kind, n, d):
    X, factors = KINDS[kind](np.random.default_rng(n), n, d), np.full(n, 1 / n)
    block = block_of(LAYOUTS[layout](X))
    grid = grid_of(block)
    assert grid is not None
    assert_is_gram(summed(block, factors, grid, 1 + d // 200), X, factors)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_is_the_grid_points_that_are_summed(layout):
    """Noise within the leeway is lost, which shows that no row went to float64."""
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 4, (1100, 130)) * 1.0
    grid = grid_of(block_of(counts))
    block = block_of(LAYOUTS[layout](counts * (1 + _grid.ROUNDING / 2)))
    assert np.array_equal(summed(block, np.ones(1100), grid)[:-1, :-1], counts.T @ counts)
    assert not np.array_equal(summed(block, np.ones(1100), None)[:-1, :-1], counts.T @ counts)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("share", [0.05, 0.9])
@pytest.mark.parametrize("stray", [0.5, 3 + 1e-11, 1e-11, 2048, -7e4, 2.0**32 + 1, 1e30])
def test_rows_off_the_grid_or_with_another_factor_lose_nothing(layout, share, stray):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 4, (1100, 101)) * 1.0
    grid, factors = grid_of(block_of(X)), rng.choice([1, 0, 0.3, -1], 1100, p=[0.85, 0.05, 0.05, 0.05])
    off = np.flatnonzero(rng.random(1100) < share)
    X[off, rng.choice([3, 94, 100], len(off))] = stray
    assert_is_gram(summed(block_of(LAYOUTS[layout](X)), factors, grid), X, factors)


def test_a_sample_far_from_the_other_rows_does_not_cancel_their_digits():
    X = np.random.default_rng(0).integers(0, 2, (1100, 101)) * 0.1
    grid = grid_of(block_of(X + 200))
    grid[1:3] = [[0.1], [10]]
    assert_is_gram(summed(block_of(X), np.ones(1100), grid), X, np.ones(1100))


def test_the_step_divides_every_difference():
    X = np.random.default_rng(0).choice([35.0, 60, 45, 150, 81], (1100, 100)) / 7
    np.testing.assert_allclose(grid_of(block_of(X))[:2], [[5] * 100, [1 / 7] * 100], rtol=1e-15)


def test_no_grid_is_claimed_where_its_rounding_has_no_bound_or_there_is_none():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 4, (2200, 101)) * 1.0
    assert grid_of(block_of(X, np.arange(2200) % 2 * 3.0)) is not None
    assert grid_of(block_of(X, rng.random(2200))) is None
    assert grid_of(block_of(X * 1e160)) is None
    assert grid_of(block_of(rng.integers(0, 3000, X.shape) * 1.0)) is None
    assert grid_of(block_of(np.column_stack([X, rng.random(2200)]))) is None


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_value_is_still_named(row, value):
    X = np.random.default_rng(0).integers(0, 4, (1100, 101)) * 1.0
    X[row, 7] = value
    with pytest.raises(nimsparse.DataError, match=rf"X\[{row}, 7\]"):
        nimsparse.fit(X, X[:, 0], loss="squared", l2=0.1, solver="nim")


@pytest.mark.parametrize("layout", ["dense", "csr"])
@pytest.mark.parametrize("kind", ["pixels", "standardised genotypes", "years"])
def test_a_path_on_a_grid_is_proven_by_its_one_pass(layout, kind, monkeypatch):
    rng, grids = np.random.default_rng(1), []
    monkeypatch.setattr(moments, "grid_of", lambda block: grids.append(grid_of(block)) or grids[-1])
    X = KINDS[kind](rng, 9000, 101)
    y = standardised(X) @ rng.normal(size=101) + 30 * rng.normal(size=9000)
    penalties = [1, 0.01]
    path = nimsparse.fit_path(
        LAYOUTS[layout](X), y, loss="squared", penalties=penalties, l1_ratio=0, tol=1e-6
    )
    assert [grid is not None for grid in grids] == [True]
    assert sum(model.report.passes for model in path) == 1
    centred = X - X.mean(axis=0)
    for l2, model in zip(penalties, path, strict=True):
        best = np.linalg.solve(centred.T @ centred / 9000 + l2 * np.eye(101), centred.T @ y / 9000)
        least = np.var(y - X @ best) / 2 + l2 * best @ best / 2
        ours = np.mean((y - model.predict(X)) ** 2) / 2 + l2 * model.coef @ model.coef / 2
        assert model.report.converged
        assert ours - least <= model.report.gap + 1e-13 * least
