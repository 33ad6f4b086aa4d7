"""The hard inputs give the same answers when the rows are streamed, or out of reach as on a cluster."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nimsparse
from tests.remote_rows import fit_remote
from tests.streaming.conftest import streamed  # noqa: F401
from tests.test_collinearity import exact_least_squares, years
from tests.test_separation import with_a_group


@pytest.fixture(params=["streamed", "remote"])
def fit(request, streamed, tmp_path):  # noqa: F811
    def from_disk(X, y, **options):
        lines = (
            " ".join([f"{b:.17g}", *(f"{j}:{x:.17g}" for j, x in enumerate(a, 1))])
            for a, b in zip(X, y, strict=True)
        )
        (tmp_path / "rows").write_text("\n".join(lines))
        model = nimsparse.fit_file(tmp_path / "rows", cache=tmp_path / "cache", **options)
        assert model.report.counts["blocks"] > 1
        return model

    return (
        from_disk if request.param == "streamed" else lambda X, y, **options: fit_remote(X, y, **options)[0]
    )


def test_a_target_with_a_large_level(fit):
    X, y = np.tile([[0.0], [0], [1], [1]], (100, 1)), 1.7e12 + np.tile(np.arange(4), 100)
    assert fit(X, y, loss="squared", l2=0.25).coef == pytest.approx([1], abs=1e-6)


def test_nearly_and_exactly_collinear_columns(fit):
    X, centred, y = years(3)
    weights, errors = exact_least_squares(X, y)
    model = fit(X, y, loss="squared", l2=0, covariance=True)
    assert_allclose([*model.coef, model.intercept], weights, rtol=1e-8)
    assert_allclose([*model.std_errors, model.intercept_std_error], errors, rtol=1e-7)
    twice = fit(np.column_stack([centred, 2 * centred]), y, loss="squared", l2=0)
    assert_allclose(twice.coef, np.kron([0.2, 0.4], exact_least_squares(centred, y)[0][:-1]), rtol=1e-10)


@pytest.mark.parametrize(("loss", "n_classes"), [("logistic", 2), ("logistic", 3), ("poisson", 2)])
def test_a_group_that_separates(fit, loss, n_classes):
    X, y, group = with_a_group(loss, n_classes)
    with pytest.warns(nimsparse.SeparationWarning, match="for feature 4 "):
        model = fit(np.column_stack([X, group]), y, loss=loss, l2=0, covariance="sandwich")
    assert np.isinf(model.std_errors[..., 3]).all()
    assert np.isfinite(model.std_errors[..., :3]).all()
