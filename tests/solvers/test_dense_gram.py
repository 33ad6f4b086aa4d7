"""A working set's dense columns, and its Gram matrix on them, against NumPy twins."""

import numpy as np
import pytest

from nimsparse.fitting.fit_problem import threads
from nimsparse.solvers.wide._dense_columns import copy_columns
from nimsparse.solvers.wide.dense_gram import scalar_rows

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1],
    "strided": lambda X: X[::2, 1::3],
    "one row": lambda X: X[:1],
    "repeated row": lambda X: np.broadcast_to(X[0], X.shape),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_are_copied_from_any_layout(layout, dtype):
    rng = np.random.default_rng(0)
    X = LAYOUTS[layout](rng.normal(size=(1003, 900)).astype(dtype))
    columns = rng.permutation(X.shape[1])[:290]
    out = np.full((290, len(X)), np.nan)
    with threads(2):
        copy_columns(X, columns, out)
    np.testing.assert_array_equal(out, X[:, columns].T)


@pytest.mark.parametrize(
    ("columns", "shape"), [([3], (1, 2)), ([-1], (1, 2)), ([0], (1, 3)), ([0, 1], (1, 2))]
)
def test_a_copy_that_would_leave_its_arrays_is_refused(columns, shape):
    with pytest.raises(ValueError, match="column"):
        copy_columns(np.ones((2, 3)), np.array(columns), np.empty(shape))


@pytest.mark.parametrize("n_threads", [1, 2, 3])
@pytest.mark.parametrize(
    ("size", "first"), [(5, 0), (20, 19), (300, 0), (300, 1), (300, 130), (300, 150), (300, 280), (395, 380)]
)
def test_rows_of_the_gram_matrix_match_the_whole_product(size, first, n_threads):
    rng = np.random.default_rng(size + first)
    stored, curvatures, places = rng.normal(size=(400, 700)), rng.random(700), rng.permutation(400)[:size]
    before = stored.copy()
    with threads(n_threads):
        rows = scalar_rows(stored, places, first, curvatures)
    np.testing.assert_allclose(rows, (before[places] * curvatures @ before[places].T)[first:], atol=1e-11)
    np.testing.assert_array_equal(stored, before)
