import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.solvers.interior import kernel_newton
from tests.reference import assert_proven, make_problem

rng = np.random.default_rng(0)
OPTIONS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "weights": {"sample_weight": rng.integers(0, 4, 30), "offset": rng.normal(size=30)},
}


def wide(loss="logistic"):
    return make_problem(loss, n=30, d=400)


@pytest.fixture
def kernels(monkeypatch):
    """Each that was summed."""
    made, original = [], kernel_newton.as_columns
    monkeypatch.setattr(kernel_newton, "as_columns", lambda block: made.append(block) or original(block))
    return made


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(("loss", "dense"), [("logistic", True), ("squared", False), ("poisson", True)])
def test_it_proves_the_optimum_in_one_epoch(loss, dense, name):
    (X, y), options = wide(loss), {"loss": loss, "l2": 0.05, **OPTIONS[name]}
    model = nimsparse.fit(X.toarray() if dense else X, y, solver="interior-point", **options)
    assert_proven(model, X, y, **options)
    assert model.report.epochs == 1
    assert 1 <= model.report.counts["newton steps"] <= (1 if loss == "squared" else 8)


def test_a_path_sums_one_kernel_and_starts_each_fit_from_the_last(kernels):
    X, y = wide()
    path = nimsparse.fit_path(X.toarray(), y, l1_ratio=0, penalties=np.geomspace(10, 0.01, 30))
    assert len(kernels) == 1
    assert max(model.report.counts["newton steps"] for model in path) <= 4
    assert_proven(path[-1], X, y, l2=0.01)


def test_each_class_of_one_vs_rest_gets_its_own_fit():
    X, y = make_problem(n=30, d=400, n_classes=3)
    options = {"l2": 0.1, "multi_class": "ovr", "tol": 1e-12}
    ours, expected = (nimsparse.fit(X, y, solver=name, **options) for name in ("interior-point", "newton-cg"))
    assert ours.coef == pytest.approx(expected.coef, abs=1e-6)


def test_the_full_method_takes_over_from_a_kernel_that_misleads(monkeypatch):
    original = kernel_newton.as_columns
    monkeypatch.setattr(kernel_newton, "as_columns", lambda block: original(block.with_matrix(1.1 * block.X)))
    X, y = wide()
    model = nimsparse.fit(X, y, l2=0.05, solver="interior-point")
    assert model.report.epochs > 2
    assert_proven(model, X, y, l2=0.05)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_bad_value_is_named(value, weight, layout):
    X, y = wide()
    X, weights = X.toarray(), np.ones(30)
    X[7, 3], weights[7] = value, weight
    with pytest.raises(nimsparse.DataError, match=r"X\[7, 3\] is"):
        nimsparse.fit(layout(X), y, sample_weight=weights, solver="interior-point")
