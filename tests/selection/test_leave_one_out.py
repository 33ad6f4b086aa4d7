import numpy as np
import pytest

import nimsparse
from tests.reference import make_problem


@pytest.mark.parametrize(
    ("options", "rtol"),
    [
        ({"loss": "squared", "l1_ratio": 0, "offset": np.arange(60.0) % 3}, 1e-7),
        (
            {
                "loss": "squared",
                "l1_ratio": 0,
                "fit_intercept": False,
                "sample_weight": 2.0 * (np.arange(60) % 4 > 0),
            },
            1e-7,
        ),
        ({"loss": "logistic", "l1_ratio": 0, "offset": np.arange(60.0) % 3}, 1e-2),
        ({"loss": "poisson", "l1_ratio": 0.2}, 1e-2),
    ],
)
def test_it_agrees_with_refitting(options, rtol):
    X, y = make_problem(options["loss"], 60, 4)
    options = options | {"penalties": [0.3, 0.03], "tol": 1e-14}
    quick = nimsparse.cross_validate(X, y, folds="loo", **options)
    refitted = nimsparse.cross_validate(X, y, folds=list(quick.splits), **options)
    np.testing.assert_allclose(quick.mean, refitted.mean, rtol=rtol)
    np.testing.assert_allclose(quick.std_error, refitted.std_error, rtol=10 * rtol)


def test_it_says_when_leverage_is_high_and_what_it_cannot_do():
    X, y = make_problem("logistic", 30, 60)
    with pytest.warns(nimsparse.InputWarning, match="high leverage"):
        nimsparse.cross_validate(X, y, folds="loo", l1_ratio=0, penalties=[1e-3])
    with pytest.raises(nimsparse.OptionError, match="hinge loss has kinks"):
        nimsparse.cross_validate(X, y, folds="loo", loss="hinge")
