"""Products with several outputs at once, against NumPy."""

import numpy as np
import pytest
from scipy import sparse

from nimsparse.data.blocks import Block
from nimsparse.data.kernels import outputs
from nimsparse.fitting.fit_problem import threads

LAYOUTS = {
    "sparse": lambda X: X,
    "sparse int64": lambda X: sparse.csr_array(
        (X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64))
    ),
    "sparse, too wide for the cache": lambda X: sparse.csr_array((X.data, 11 * X.indices, X.indptr)),
    "sparse, in bands": lambda X: sparse.csr_array((X.data, 400 * X.indices, X.indptr)),
    "sparse float32": lambda X: X.astype(np.float32),
    "dense": lambda X: X.toarray(),
    "fortran float32": lambda X: X.toarray("F").astype(np.float32),
    "reversed rows": lambda X: X.toarray()[::-1],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n_outputs", "intercept"), [(3, True), (6, False), (20, True), (45, False)])
def test_each_product_matches_numpy(layout, n_outputs, intercept):
    rng = np.random.default_rng(0)
    X = sparse.random_array((600, 150), density=0.3, random_state=rng, format="csr")
    X.data -= 0.5
    X = LAYOUTS[layout](X)
    twin = sparse.hstack([sparse.csr_array(X), np.ones((600, int(intercept)))], "csr", np.float64)
    p, row_weights = rng.dirichlet(np.ones(n_outputs), 600).T, rng.random(600)
    block, vectors = Block(X, np.zeros(600)), rng.normal(size=(n_outputs, twin.shape[1]))
    moves = vectors @ twin.T
    with threads(2):
        np.testing.assert_allclose(outputs.products(block, vectors), moves, atol=1e-12)
        for power, values in enumerate([twin, abs(twin), twin * twin]):
            np.testing.assert_allclose(
                outputs.transposed(block, p, twin.shape[1], power), p @ values, atol=1e-12
            )
        np.testing.assert_allclose(
            outputs.softmax_product(block, row_weights, p, vectors),
            (row_weights * p * (moves - (p * moves).sum(axis=0))) @ twin,
            atol=1e-12,
        )


def test_arrays_of_the_wrong_shape_are_refused():
    block = Block(np.ones((5, 3)), np.zeros(5))
    with pytest.raises(ValueError, match="5 weights do not suit 3 columns"):
        outputs.products(block, np.ones((2, 5)))
    with pytest.raises(ValueError, match="factors do not suit"):
        outputs.transposed(block, np.ones((2, 4)), 3, 0)
