import pickle

import numpy as np
import pandas as pd
import pytest

import nimsparse
from nimsparse.data._rows import Gram
from nimsparse.data.tables.columnar import MAX_NUMBERS, ColumnarBlock, Columns
from nimsparse.native._pool import ThreadPool
from nimsparse.objective.multinomial import piece_rows


def table(n_rows, n_numbers, level_counts):
    """Columns with numbers and factors in a random order, and their dense twin."""
    rng, numbers, factors, parts = np.random.default_rng(0), [], [], []
    for n_levels in rng.permutation([0] * n_numbers + level_counts).tolist():
        start = sum(part.shape[1] for part in parts)
        if n_levels:
            factors.append((codes := rng.integers(0, n_levels + 1, n_rows, np.uint16), start, n_levels))
            parts.append(codes[:, None] == np.arange(n_levels))
        else:
            numbers.append((values := rng.normal(size=n_rows) * (rng.random(n_rows) < 0.7), start))
            parts.append(values[:, None])
    dense = np.hstack(parts).astype(float)
    return ColumnarBlock(Columns(numbers, factors, dense.shape), np.zeros(n_rows), None, None), dense


@pytest.mark.parametrize(
    ("n_rows", "n_numbers", "level_counts"),
    [
        (1, 0, [1]),
        (515, 7, [2, 63, 64]),
        (300, 8, [1] * 16),
        (300, 8, [1] * 40),
        (30_001, MAX_NUMBERS, [3, 1, 90, 5]),
    ],
)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("share", [1.0, 0.8, 0.1])
def test_products_match_numpy(n_rows, n_numbers, level_counts, intercept, share):
    block, X = table(n_rows, n_numbers, level_counts)
    rng, full = np.random.default_rng(1), np.c_[X, np.ones((n_rows, int(intercept)))]
    size = full.shape[1]
    w, factors = rng.normal(size=size), rng.normal(size=n_rows) * (rng.random(n_rows) < share)
    with ThreadPool(3):
        gram = Gram(X.shape[1], size, 3, single=share < 1)
        for _ in range(2):
            block.add_gram(factors, gram)
        pairs = [
            (block.product(w), full @ w),
            (block.transposed(factors, size), factors @ full),
            (block.column_sizes(factors, size, squared=False), factors @ abs(full)),
            (block.column_sizes(factors, size, squared=True), factors @ full**2),
            (block.squared_norms(), (X**2).sum(axis=1)),
            (gram.total(), 2 * (full.T * factors) @ full),
        ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-10)


def test_rows_are_those_of_the_matrix():
    block, X = table(700, 3, [4, 70])
    assert block.n_entries == block.X.nnz == np.count_nonzero(X)
    assert block.X.has_canonical_format
    np.testing.assert_array_equal(block.X.toarray(), X)
    np.testing.assert_array_equal(block.rows(650, 900).X.toarray(), X[650:])
    np.testing.assert_array_equal(block.take(np.array([5, 2, 5])).X.toarray(), X[[5, 2, 5]])
    block.product(np.ones(77))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(block)).X.toarray(), X)


@pytest.mark.parametrize(
    ("numbers", "factors"),
    [
        ([(np.ones(2), 3)], []),
        ([(np.ones(1), 0)], []),
        ([], [(np.array([0, 3], np.uint16), 0, 2)]),
        ([], [(np.zeros(2, np.uint16), 2, 2)]),
        ([], [(np.zeros(2, np.uint16), 1, 2), (np.zeros(2, np.uint16), 0, 1)]),
    ],
)
def test_columns_outside_the_table_are_refused(numbers, factors):
    with pytest.raises(ValueError, match="the table"):
        ColumnarBlock(Columns(numbers, factors, (2, 3)), np.zeros(2), None, None).squared_norms()


@pytest.mark.parametrize("options", [{}, {"l2": 0, "covariance": True}])
def test_a_tall_frame_is_fitted_without_writing_its_rows(monkeypatch, options):
    rng, n_rows, written = np.random.default_rng(0), 70_000, []
    frame = pd.DataFrame({"age": rng.integers(0, 9, n_rows), "job": rng.choice(list("abcdef"), n_rows)})
    frame["claims"] = rng.poisson(np.exp(0.1 * frame.age - (frame.job == "b")))
    write = nimsparse.data.tables.columnar.sparse_rows
    monkeypatch.setattr(
        "nimsparse.data.tables.columnar.sparse_rows",
        lambda runs, width: written.append(runs[0][0]) or write(runs, width),
    )
    model = nimsparse.fit(frame, "claims", loss="poisson", n_threads=2, **options)
    X = pd.get_dummies(frame[["age", "job"]], drop_first=bool(options)).to_numpy(float)
    expected = nimsparse.fit(X, frame.claims.to_numpy(), loss="poisson", **options)
    np.testing.assert_allclose(model.coef, expected.coef, atol=1e-5)
    assert 0 < max(written) < n_rows / 10


def test_many_classes_fit_where_a_piece_of_the_table_has_no_zero():
    rng, n_rows = np.random.default_rng(0), piece_rows(3) + 1
    rare, y = rng.random((n_rows, 6)) < 0.1, rng.integers(3, size=n_rows)
    rare[-1] = True
    frame = pd.DataFrame({f"c{j}": np.where(column, "y", "x") for j, column in enumerate(rare.T)})
    ours, twin = (nimsparse.fit(X, y, l2=0, covariance=True) for X in (frame, 1.0 * rare))
    np.testing.assert_allclose(ours.coef, twin.coef, atol=1e-9)
