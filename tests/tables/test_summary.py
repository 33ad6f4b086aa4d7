"""Summaries, clustered errors and `standardize`, against statsmodels and scaled copies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import nimsparse
from nimsparse import DataError, OptionError
from nimsparse.fitting import clusters
from tests.tables.tables import TIGHT, by_hand, people

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "squared": sm.families.Gaussian(),
}


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_summary_matches_statsmodels(loss, clustered, monkeypatch):
    monkeypatch.setattr(clusters, "SUMS_A_PASS", 40)
    frame = people(300)
    frame["rich"] = frame.rich == "yes" if loss == "logistic" else np.random.default_rng(0).poisson(2, 300)
    X, names = by_hand(frame.drop(columns="rich"), reference=True)
    towns = np.arange(300) % 23
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": towns}} if clustered else {}
    expected = sm.GLM(frame.rich.to_numpy(float), sm.add_constant(X), FAMILIES[loss]).fit(tol=1e-13, **kind)
    options = {"clusters": "town"} if clustered else {"covariance": True, "drop": "town"}
    model = nimsparse.fit(frame.assign(town=[f"t{k}" for k in towns]), "rich", loss=loss, l2=0, **options)
    rows = pd.DataFrame(model.summary(0.9))
    assert rows.feature.tolist()[1:] == names
    theirs = np.c_[expected.params, expected.bse, expected.tvalues, expected.pvalues, expected.conf_int(0.1)]
    np.testing.assert_allclose(rows.iloc[:, 2:], theirs, rtol=1e-6)
    np.testing.assert_allclose(
        [model.covariance.deviance, model.covariance.aic], [expected.deviance, expected.aic], rtol=1e-9
    )
    text = str(model.summary())
    assert f"{expected.aic:.10g}" in text and "job=None" in text and ("23 groups" in text) == clustered


def test_clusters_of_one_row_give_the_sandwich_for_many_classes():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 2)), rng.integers(0, 3, 200)
    alone = nimsparse.fit(X, y, l2=0, clusters=np.arange(200.0))
    np.testing.assert_allclose(
        alone.std_errors**2, nimsparse.fit(X, y, l2=0, covariance="sandwich").std_errors ** 2 * 200 / 194
    )
    with pytest.raises(DataError, match="at least two groups"):
        nimsparse.fit(X, y, clusters=["a"] * 200)


def test_names_stay_text():
    name = "<script>\x1b[31m$x$"
    summary = nimsparse.fit(people().replace({"cook": name}), "rich").summary()
    assert "\x1b" not in str(summary) and r"job=<script>\x1b[31m$x$" in str(summary)
    assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary._repr_html_()


def test_a_long_summary_is_cut_in_print_only():
    model = nimsparse.Model("squared", 300, None, np.arange(1.0, 301), 0.0)
    assert len(list(model.summary())) == 300 and "The 200 largest of 300 weights" in str(model.summary())
    assert [row.weight for row in model.summary(top=2)] == [300, 299]


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "options",
    [{"l2": 0.1}, {"l1": 0.02, "fit_intercept": False}, {"l1": 0.01, "l2": 0.1, "class_weight": {0: 3}}],
)
def test_standardize_is_a_fit_of_scaled_columns(layout, options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 5)) * (rng.random((150, 5)) < 0.5) * [1e-4, 1, 1e3, 1, 0] + [0, 0, 0, 300, 0]
    y, weights = rng.integers(0, 3, 150), rng.integers(0, 3, 150)
    both = weights * np.where((y == 0) & ("class_weight" in options), 3, 1)
    scales = np.append(np.sqrt(np.cov(X[:, :4].T, aweights=both, ddof=0).diagonal()), 1)
    model = nimsparse.fit(layout(X), y, sample_weight=weights, standardize=True, **options, tol=1e-11)
    expected = nimsparse.fit(X / scales, y, sample_weight=weights, **options, tol=1e-11)
    assert model.report.objective == pytest.approx(expected.report.objective, rel=1e-10)
    np.testing.assert_allclose(model.coef[:, :3] * scales[:3], expected.coef[:, :3], atol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_standardized_path_ignores_units(l1_ratio):
    frame = people().assign(constant=0.1)
    paths = [
        nimsparse.fit_path(table, "rich", standardize=True, penalties=4, l1_ratio=l1_ratio, **TIGHT)
        for table in (frame, frame.assign(age=frame.age * 1e6, height=frame.height + 1e5))
    ]
    np.testing.assert_allclose(paths[0].penalties, paths[1].penalties, rtol=1e-6)
    np.testing.assert_allclose(paths[0].coefs[:, 0], paths[1].coefs[:, 0] * 1e6, atol=1e-5)
    with pytest.raises(OptionError, match="standardize or radius"):
        nimsparse.fit(frame, "rich", standardize=True, radius=1)
