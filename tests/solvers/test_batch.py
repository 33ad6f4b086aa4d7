"""The stochastic contracting methods' sums over a batch, against NumPy."""

import numpy as np
import pytest
from scipy import sparse

from nimsparse import loss_named
from nimsparse.data.blocks import Block
from nimsparse.solvers.contracting._batch import add_batch


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize("intercept", [0, 1])
def test_a_batch_equals_its_numpy_twin(form, intercept):
    rng = np.random.default_rng(0)
    X = rng.integers(-4, 5, (900, 7)) / 8 * (rng.random((900, 7)) < 0.5)
    y, weights, offset = rng.poisson(1, 900) * 1.0, rng.integers(0, 3, 900) * 1.0, rng.normal(size=900)
    block, rows = Block(form(X), y, weights, offset), np.sort(rng.choice(900, 600, replace=False))
    A, (w, anchor) = np.c_[X, np.ones((900, intercept))][rows], rng.normal(size=(2, 7 + intercept))
    means, before = (weights[rows] * np.exp(A @ point + offset[rows]) / 50 for point in (w, anchor))
    given, gram = (block, loss_named("poisson").kernel, rows, w, 50.0), block.new_gram(len(w))
    np.testing.assert_allclose(add_batch(*given), (means - (weights * y)[rows] / 50) @ A, atol=1e-11)
    np.testing.assert_allclose(add_batch(*given, anchor), (means - before) @ A, atol=1e-11)
    add_batch(*given, gram=gram)
    np.testing.assert_allclose(gram.total(), A.T * means @ A, atol=1e-11)
