import numpy as np
import pytest
from scipy import sparse, special

from nimsparse.data.blocks import Block
from nimsparse.objective import scattered_hessian
from nimsparse.objective.multinomial import Softmax
from tests.reference import with_long_indices

N_ROWS, WIDTH, N_CLASSES = 300, 60, 7


FORMS = {
    "dense": np.asarray,
    "dense float32": lambda X: X.astype(np.float32),
    "sparse": sparse.csr_array,
    "sparse float32": lambda X: sparse.csr_array(X.astype(np.float32)),
    "long indices": with_long_indices,
}


def twin(A, row_weights, p, subset):
    classes, columns = np.divmod(subset, A.shape[1])
    others = p @ (1 - np.eye(N_CLASSES))
    curvature = np.where(classes[:, None] == classes, others[:, classes, None], -p[:, classes, None])
    return np.einsum("n,nab,nb,na,nb->ab", row_weights, curvature, p[:, classes], *2 * [A[:, columns]])


@pytest.mark.parametrize("piece_entries", [1, scattered_hessian.MIN_PIECE_ENTRIES])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("n_weights", [1, 9, 90])
@pytest.mark.parametrize("form", FORMS)
def test_matches_numpy_without_the_matrix_of_every_class(
    form, n_weights, intercept, piece_entries, monkeypatch
):
    monkeypatch.setattr(scattered_hessian, "MIN_PIECE_ENTRIES", piece_entries)
    monkeypatch.setattr(Softmax, "gram", None)
    rng = np.random.default_rng(n_weights)
    X = rng.integers(-8, 9, (N_ROWS, WIDTH)) / 4 * (rng.random((N_ROWS, WIDTH)) < 0.1)
    A = np.column_stack([X, np.ones((N_ROWS, int(intercept)))])
    w, weights = rng.normal(size=(N_CLASSES, A.shape[1])), rng.random(N_ROWS) * (rng.random(N_ROWS) < 0.9)
    subset = np.union1d(rng.choice(w.size, n_weights - 1, replace=False), [w.size - 1])
    block = Block(FORMS[form](X), rng.integers(N_CLASSES, size=N_ROWS) * 1.0, weights, first_row=1000)
    hessian = Softmax(N_CLASSES, weights.sum(), block, w.ravel()).hessian(subset)
    expected = twin(A, weights / weights.sum(), special.softmax(A @ w.T, axis=1), subset)
    np.testing.assert_allclose(hessian, expected, atol=1e-15)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_near_certain_class_keeps_its_curvature(form):
    X, w = np.eye(3), np.zeros((N_CLASSES, 3))
    w[2] = 50
    subset = np.array([1, 6, 7, 11])
    hessian = Softmax(N_CLASSES, 3.0, Block(FORMS[form](X), np.zeros(3)), w.ravel()).hessian(subset)
    expected = twin(X, np.full(3, 1 / 3), special.softmax(X @ w.T, axis=1), subset)
    assert expected[1, 1] > 0
    np.testing.assert_allclose(hessian, expected, rtol=1e-12)
