"""Columns that are read in place act as their copy does."""

import numpy as np
import pytest
from scipy import sparse

from nimsparse.data import selection
from nimsparse.data.blocks import Block
from nimsparse.data.kernels import outputs
from nimsparse.fitting.fit_problem import threads
from nimsparse.solvers.wide.column_store import ColumnStore

N_ROWS = 600


@pytest.fixture(autouse=True)
def no_early_copy(monkeypatch):
    monkeypatch.setattr(selection, "COPIED_ENTRIES", 0)


def selected(stretch=1, index_type=np.int32, value_type=np.float64):
    """A selection from a selection, and its twin."""
    rng = np.random.default_rng(0)
    X = sparse.random_array((N_ROWS, 200), density=0.4, random_state=rng, format="csr", dtype=value_type)
    X = sparse.csr_array((X.data - 0.5, stretch * X.indices, X.indptr))
    X.indices, X.indptr = X.indices.astype(index_type), X.indptr.astype(index_type)
    block = Block(X, np.zeros(N_ROWS))
    for _ in range(2):
        columns = np.flatnonzero(rng.random(X.shape[1]) < 0.8)
        block, X = selection.select(columns, block), X[:, columns]
    return block, X.astype(float)


@pytest.mark.parametrize("stretch", [1, 400], ids=["whole", "in bands"])
@pytest.mark.parametrize("types", [(np.int32, np.float64), (np.int64, np.float32)])
@pytest.mark.parametrize("intercept", [False, True])
def test_products_match_numpy_and_make_no_copy(stretch, types, intercept):
    (block, X), rng = selected(stretch, *types), np.random.default_rng(1)
    twin = sparse.hstack([X, np.ones((N_ROWS, int(intercept)))], "csr")
    p, row_weights = rng.dirichlet(np.ones(20), N_ROWS).T, rng.random(N_ROWS)
    moves = (vectors := rng.normal(size=(20, twin.shape[1]))) @ twin.T
    with threads(2):
        twins = [
            (block.product(vectors[0]), moves[0]),
            (block.transposed(row_weights, twin.shape[1]), row_weights @ twin),
            (outputs.products(block, vectors), moves),
            (outputs.transposed(block, p, twin.shape[1], 0), p @ twin),
            (outputs.transposed(block, p, twin.shape[1], 2), p @ (twin * twin)),
            (
                outputs.softmax_product(block, row_weights, p, vectors),
                (row_weights * p * (moves - (p * moves).sum(axis=0))) @ twin,
            ),
        ]
    for ours, theirs in twins:
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert (block.n_rows, block.n_columns, block.n_entries) == (*X.shape, X.nnz)
    assert block.selection is not None


def test_a_column_store_reads_it_in_place():
    (block, X), factors = selected(), np.random.default_rng(1).random((1, N_ROWS))
    store, subset = ColumnStore(block, factors[0], block.n_columns + 1, 1), np.arange(3, block.n_columns, 2)
    store.add(subset)
    twin = X.toarray()[:, subset]
    np.testing.assert_allclose(store.coordinates(subset).dots(factors), factors[0] @ twin, atol=1e-12)
    np.testing.assert_allclose(
        store.hessian_rows(subset, 0, factors, None)[0], twin.T * factors @ twin, atol=1e-5
    )
    assert block.selection is not None


def test_its_copy_is_made_once_for_all_labellings():
    block, X = selected()
    relabelled = block.with_targets(np.ones(N_ROWS), np.full(N_ROWS, 2.0))
    assert (block.sketch != X).nnz == 0
    assert (relabelled.X != X).nnz == 0
    assert block.selection is None
    assert block.X is relabelled.X
    assert (relabelled.rows(5, 9).y.sum(), relabelled.row_weights(4.0)[0], block.y.sum()) == (4, 0.5, 0)


def test_few_of_the_entries_are_copied_at_once():
    block, X = selected()
    few = selection.select(np.arange(10), block)
    assert type(few) is Block
    assert (X[:, :10] != few.X).nnz == 0
