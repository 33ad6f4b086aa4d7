"""Shifting and dropping columns, and the fits that this must leave as they are."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.data import selection
from nimsparse.data.blocks import Block
from nimsparse.data.columns import centre, heavy_columns, modal_levels


def table(common, n_rows=20_000):
    """Sixteen one-hot factors of three levels, and a standardised count that is mostly 0."""
    rng = np.random.default_rng(0)
    codes = rng.choice(3, (n_rows, 16), p=[common, 0.8 * (1 - common), 0.2 * (1 - common)])
    counts = rng.poisson(1 - common, (n_rows, 1))
    X = np.hstack([np.eye(3)[codes].reshape(n_rows, -1), (counts - counts.mean()) / counts.std()])
    return sparse.csr_array(X), X @ rng.normal(size=49) + rng.logistic(size=n_rows) > X[0].sum() / 8


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_sparse_rows_are_centred_like_dense_ones(kind):
    rng = np.random.default_rng(0)
    dense = rng.integers(0, 3, (50, 20)).astype(kind) * (rng.random((50, 1)) < 0.9)
    levels = rng.choice([0, 0, 1, 2.5], 20)
    levels[[0, -1]] = 1
    X = centre(levels, Block(sparse.csr_array(dense), np.zeros(50))).X
    np.testing.assert_array_equal(X.toarray(), dense - levels)
    assert X.has_canonical_format
    assert X.data.all()


def test_only_a_table_of_near_constant_factors_is_thinned():
    X, y = table(0.9)
    levels = modal_levels(Block(X, y))
    np.testing.assert_array_equal(levels, np.median(X.toarray(), axis=0))
    assert modal_levels(Block(*table(0.55))) is None


@pytest.mark.parametrize("options", [{"l2": 1e-4}, {"l1": 1e-3}])
def test_a_thinned_table_gives_the_model_of_the_plain_one(options):
    X, y = table(0.9)
    thinned, plain = (
        nimsparse.fit(X, y, tol=1e-12, solver=solver, **options) for solver in ("auto", "newton")
    )
    assert thinned.report.objective == pytest.approx(plain.report.objective, rel=1e-11)
    np.testing.assert_allclose(thinned.decision_function(X), plain.decision_function(X), atol=1e-4)


def rare_words(n_classes):
    rng, chance = np.random.default_rng(0), 1 / np.arange(10, 40_010)
    places = np.repeat(np.arange(4000), 90), rng.choice(40_000, 360_000, p=chance / chance.sum())
    X = sparse.csr_array((np.full(360_000, 0.1), places), (4000, 40_000))
    return X, (8 * X @ rng.normal(size=(40_000, n_classes)) + rng.gumbel(size=(4000, n_classes))).argmax(
        axis=1
    )


def test_light_columns_are_dropped_from_a_path_without_a_trace():
    (X, y), options = rare_words(2), {"penalties": [1e-3, 4e-4], "l1_ratio": 0.9, "class_weight": {1: 3}}
    assert len(heavy_columns(Block(X, y), 3.6e-4 * 4000 * 2 / 3)) < 10_000
    dropped, plain = (
        nimsparse.fit_path(X, y, solver=name, **options)[-1] for name in ("auto", "working-set")
    )
    np.testing.assert_array_equal(dropped.used_columns, plain.used_columns)
    assert dropped.report.objective == pytest.approx(plain.report.objective, rel=1e-8)
    np.testing.assert_allclose(dropped.coef, plain.coef, atol=1e-3)


def test_light_columns_are_dropped_for_many_classes_and_still_checked():
    X, y = rare_words(3)
    plain = nimsparse.fit(X, y, l1=3e-4, solver="working-set")
    dropped = nimsparse.fit(X, y, l1=3e-4, warm_start=plain)
    assert dropped.report.epochs == 0
    np.testing.assert_array_equal(dropped.coef, plain.coef)
    X.data[-1] = np.nan
    with pytest.raises(nimsparse.DataError, match=rf"X\[3999, {X.indices[-1]}\] is NaN"):
        nimsparse.fit(X, y, l1=3e-4)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_heavy_columns_that_hold_most_entries_are_never_copied(n_classes, monkeypatch):
    (X, y), options = rare_words(n_classes), {"penalties": np.geomspace(4e-4, 1.5e-4, 5)}
    plain = nimsparse.fit_path(X, y, solver="working-set", **options)
    copied, copy = [], selection.Selection.matrix.func
    monkeypatch.setattr(selection, "COPIED_ENTRIES", 0)
    monkeypatch.setattr(
        selection.Selection, "matrix", property(lambda chosen: copied.append(chosen) or copy(chosen))
    )
    path = nimsparse.fit_path(X, y, **options)
    assert all(chosen.n_entries <= X.nnz / 4 for chosen in copied)
    assert path[-1].report.objective == pytest.approx(plain[-1].report.objective, rel=1e-8)


@pytest.mark.parametrize("missing", [0.6, 0.97])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_fill_value_in_absent_rows_does_not_erase_its_column(missing, form):
    rng = np.random.default_rng(0)
    X, present = 1.0 * (rng.random((20_000, 20)) < 0.9), rng.random(20_000) > missing
    X[:, 0] = np.where(present, rng.normal(size=20_000), 1e20)
    y = X[:, 0] + rng.normal(size=20_000) > 0
    filled = nimsparse.fit(form(X), y, sample_weight=present, l2=1e-4)
    without = nimsparse.fit(X[present], y[present], l2=1e-4)
    assert filled.report.objective == pytest.approx(without.report.objective, rel=1e-8)
