"""The packed X'X kernel on rows wide enough for several bands, against NumPy."""

import numpy as np
import pytest

from nimsparse.data.blocks import Block
from nimsparse.fitting.fit_problem import threads


@pytest.mark.parametrize("zero_fraction", [0.0, 0.6])
@pytest.mark.parametrize("n_columns", [168, 169, 337, 701])
def test_every_band_is_summed_once(n_columns, zero_fraction):
    rng = np.random.default_rng(n_columns)
    in_runs = (rng.random((300, n_columns // 25 + 1)) >= zero_fraction).repeat(25, axis=1)[:, :n_columns]
    X, factors = rng.normal(size=in_runs.shape) * in_runs, rng.random(300)
    with threads(2):
        gram = Block(X, np.zeros(300)).gram(factors, n_columns)
    np.testing.assert_allclose(gram, X.T * factors @ X, atol=1e-11)
