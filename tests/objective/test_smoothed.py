import pickle

import numpy as np

from nimsparse.objective.losses.registry import loss_named

MARGINS = np.linspace(-3, 3, 61)
LABELS = np.resize([1.0, -1.0], 61)


def test_derivatives_match_differences_after_pickling():
    kernel = pickle.loads(pickle.dumps(loss_named("squared_hinge").smoothed(0.2))).kernel
    below, at, above = (np.array(kernel.evaluate(LABELS, MARGINS + step)) for step in (-1e-6, 0, 1e-6))
    shortfalls = 1 - LABELS * MARGINS
    np.testing.assert_allclose(at[0], (shortfalls + np.hypot(shortfalls, 0.4)) ** 2 / 4)
    np.testing.assert_allclose(at[1:], (above - below)[:2] / 2e-6, rtol=1e-6)


def test_a_narrow_rounding_is_the_loss_itself():
    narrow, exact = loss_named("squared_hinge").smoothed(1e-9).kernel, loss_named("squared_hinge").kernel
    np.testing.assert_allclose(
        narrow.evaluate(LABELS, MARGINS)[:2], exact.evaluate(LABELS, MARGINS)[:2], atol=1e-8
    )
