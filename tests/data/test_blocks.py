import pickle

import numpy as np
import pytest
from scipy import sparse

from nimsparse.data._rows import Gram
from nimsparse.data.blocks import Block
from nimsparse.data.validation import checked_matrix
from nimsparse.fitting.fit_problem import threads
from nimsparse.native._pool import ThreadPool
from tests.reference import with_long_indices

LAYOUTS = {
    "csr": sparse.csr_array,
    "csr float32": lambda X: sparse.csr_array(X.astype(np.float32)),
    "csr int64": with_long_indices,
    "csr ones": lambda X: sparse.csr_array(1.0 * (X != 0)),
    "csr full": lambda X: sparse.csr_array(X + 10),
    "dense": np.asarray,
    "dense float32": lambda X: X.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[::-1, ::2],
}


def uneven_rows(n, d):
    """From empty to full, so that both the scattered and the packed outer products run."""
    rng = np.random.default_rng(d)
    return rng.standard_normal((n, d)) * (rng.random((n, d)) < rng.random((n, 1)) ** 3), rng


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("d", "intercept", "n_threads"), [(1, 1, 1), (5, 0, 1), (18, 1, 2), (37, 0, 3), (70, 1, 2)]
)
def test_products_match_numpy(layout, d, intercept, n_threads):
    values, rng = uneven_rows(1203, d)
    X = LAYOUTS[layout](values)
    block = Block(checked_matrix(X), np.zeros(len(values)))
    plain = (X.toarray() if sparse.issparse(X) else X).astype(float)
    A = np.column_stack([plain, np.ones((len(plain), intercept))])
    w, factors = rng.standard_normal(d + intercept), rng.standard_normal(len(A)) * (rng.random(len(A)) < 0.8)
    with ThreadPool(n_threads):
        pairs = [
            (block.product(w), A @ w),
            (block.transposed(factors, len(w)), factors @ A),
            (block.transposed(factors * (factors > 1.5), len(w)), factors * (factors > 1.5) @ A),
            (block.column_sizes(factors, len(w), squared=False), factors @ np.abs(A)),
            (block.column_sizes(factors, len(w), squared=True), factors @ A**2),
            (block.squared_norms(), (plain**2).sum(axis=1)),
            (block.gram_product(factors, w), A.T @ (factors * (A @ w))),
            (block.gram(factors, len(w)), A.T * factors @ A),
            (block.rows(100, 700).product(w), A[100:700] @ w),
        ]
    for ours, twin in pairs:
        np.testing.assert_allclose(ours, twin, rtol=0, atol=1e-13 * np.abs(twin).max())


@pytest.mark.parametrize("layout", ["csr", "dense"])
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("n", "d"), [(7, 200), (65, 203), (700, 263)])
def test_runs_of_zeros_are_skipped_and_nothing_else(layout, single, n, d):
    rng = np.random.default_rng(n)
    runs = np.repeat(rng.random((n, d)) < 0.5, 29, axis=1)[:, :d]
    values = rng.standard_normal((n, d)) * (runs | (rng.random((n, d)) < 0.01))
    factors = rng.standard_normal(n) + 1
    block, gram = Block(checked_matrix(LAYOUTS[layout](values)), factors), Gram(d, d, 1, single)
    block.add_gram(factors, gram)
    twin = values.T * factors @ values
    np.testing.assert_allclose(gram.total(), twin, rtol=0, atol=(1e-6 if single else 1e-14) * twin.max())


@pytest.mark.parametrize("layout", ["csr", "dense"])
def test_single_precision_gram_keeps_the_intercept_exact(layout):
    values, rng = uneven_rows(900, 70)
    A, factors = np.column_stack([values, np.ones(900)]), rng.standard_normal(900)
    block, gram = Block(checked_matrix(LAYOUTS[layout](values)), factors), Gram(70, 71, 2, single=True)
    with ThreadPool(2):
        block.add_gram(factors, gram)
        block.add_gram(factors, gram)
    error = np.abs(gram.total() - 2 * A.T * factors @ A)
    assert 1e-9 < error.max() < 1e-3
    assert error[-1].max() < 1e-12


def test_a_used_block_pickles():
    block = Block(checked_matrix(sparse.eye_array(3)), np.zeros(3))
    w = np.arange(3.0)
    assert block.product(w).tolist() == pickle.loads(pickle.dumps(block)).product(w).tolist() == [0, 1, 2]


def test_vectors_of_the_wrong_length_are_refused():
    block = Block(np.ones((3, 2)), np.zeros(3))
    with pytest.raises(ValueError, match="do not suit"):
        block.product(np.ones(4))
    with pytest.raises(ValueError, match="do not suit"):
        block.transposed(np.ones(2), 2)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("columns", [[], [0], [3, 4, 11, 29], list(range(30))], ids=len)
def test_a_copy_on_some_columns_matches_numpy(layout, columns):
    rng = np.random.default_rng(0)
    values = rng.integers(-9, 9, (9000, 30)) * (rng.random((9000, 30)) < 0.4) * 1.0
    block = Block(checked_matrix(LAYOUTS[layout](values)), np.zeros(9000))
    with threads(2):
        X = block.with_columns(np.array(columns, np.int64)).X
    twin = block.X if block.is_dense else block.X.toarray()
    np.testing.assert_array_equal(X if block.is_dense else X.toarray(), twin[:, columns])
