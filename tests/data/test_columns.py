"""Subtracting a level from columns, against NumPy, and the fits that it must leave as they are."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.data.blocks import Block
from nimsparse.data.columns import centre, modal_levels


def table(common, n_rows=20_000):
    """Sixteen one-hot factors of three levels, and a standardised count that is mostly 0."""
    rng = np.random.default_rng(0)
    codes = rng.choice(3, (n_rows, 16), p=[common, 0.8 * (1 - common), 0.2 * (1 - common)])
    counts = rng.poisson(1 - common, (n_rows, 1))
    X = np.hstack([np.eye(3)[codes].reshape(n_rows, -1), (counts - counts.mean()) / counts.std()])
    return sparse.csr_array(X), X @ rng.normal(size=49) + rng.logistic(size=n_rows) > X[0].sum() / 8


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_sparse_rows_are_centred_like_dense_ones(kind):
    rng = np.random.default_rng(0)
    dense = rng.integers(0, 3, (50, 20)).astype(kind) * (rng.random((50, 1)) < 0.9)
    levels = rng.choice([0, 0, 1, 2.5], 20)
    levels[[0, -1]] = 1
    X = centre(levels, Block(sparse.csr_array(dense), np.zeros(50))).X
    np.testing.assert_array_equal(X.toarray(), dense - levels)
    assert X.has_canonical_format
    assert X.data.all()


def test_only_a_table_of_near_constant_factors_is_thinned():
    X, y = table(0.9)
    levels = modal_levels(Block(X, y))
    np.testing.assert_array_equal(levels, np.median(X.toarray(), axis=0))
    assert modal_levels(Block(*table(0.55))) is None


@pytest.mark.parametrize("options", [{"l2": 1e-4}, {"l1": 1e-3}])
def test_a_thinned_table_gives_the_model_of_the_plain_one(options):
    X, y = table(0.9)
    thinned, plain = (
        nimsparse.fit(X, y, tol=1e-12, solver=solver, **options) for solver in ("auto", "newton")
    )
    assert thinned.report.objective == pytest.approx(plain.report.objective, rel=1e-11)
    np.testing.assert_allclose(thinned.decision_function(X), plain.decision_function(X), atol=1e-4)
