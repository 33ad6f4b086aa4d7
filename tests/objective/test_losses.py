import numpy as np
import pytest
from scipy import special

from nimsparse.objective.losses.registry import loss_named
from tests.reference import LOSSES, loss_terms

pytestmark = pytest.mark.parametrize("loss", list(map(loss_named, LOSSES)), ids=LOSSES)


def labels_and_margins(loss, spread):
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0], 1001) if loss.classifies else rng.poisson(2, 1001).astype(float)
    return y, rng.uniform(-spread, spread, len(y))


def conjugate(name, y, a):
    if name == "logistic":
        return -special.entr(-y * a) - special.entr(1 + y * a)
    if name == "squared_hinge":
        return y * a + a**2 / 4
    if name == "squared":
        return y * a + a**2 / 2
    return -special.entr(a + y) - (a + y)


@pytest.mark.parametrize("spread", [1e-3, 3, 300])
def test_values_and_derivatives_match_numpy(loss, spread):
    y, z = labels_and_margins(loss, spread)
    loss_value, slopes, curvatures = loss.kernel.evaluate(y, z)
    values = loss_value + loss.minimum(y)
    for ours, twin in zip((values, slopes, curvatures), loss_terms(loss.name, y, z), strict=True):
        np.testing.assert_allclose(ours, twin, rtol=1e-14, atol=1e-14 * loss.minimum(y).any())
    assert loss_value.min() >= 0
    assert curvatures.max() <= loss.max_curvature


def test_derivatives_match_finite_differences(loss):
    y, z = labels_and_margins(loss, 3)
    above, below = (np.array(loss.kernel.evaluate(y, z + step)) for step in (1e-6, -1e-6))
    np.testing.assert_allclose((above - below)[:2] / 2e-6, loss.kernel.evaluate(y, z)[1:], atol=1e-7)


def test_extreme_margins_never_give_nan_and_nan_is_never_hidden(loss):
    z = np.array([-1e100, -800, -0.0, 800, 1e100, np.nan] * 3)
    results = np.array(loss.kernel.evaluate(np.ones(len(z)), z))
    assert np.array_equal(np.isnan(results[1]), np.isnan(z))
    assert not np.isnan(results[:, ~np.isnan(z)]).any()


def test_dual_gaps_match_the_conjugate(loss):
    y, z = labels_and_margins(loss, 3)
    loss_value, slopes, _ = loss.kernel.evaluate(y, z)
    duals = slopes + np.random.default_rng(1).standard_normal(len(y))
    gaps = loss.kernel.gaps(y, z, loss_value, duals)
    twin = loss_terms(loss.name, y, z)[0] + conjugate(loss.name, y, duals) - duals * z
    np.testing.assert_allclose(gaps, twin, atol=1e-13)
    assert loss.kernel.gaps(y, z, loss_value, slopes.copy()).max() < 1e-14
