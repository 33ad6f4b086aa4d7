from functools import cache

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.solvers.wide import homotopy, subset_newton
from tests.reference import assert_proven, make_problem

GRID = {"penalties": 12, "min_ratio": 0.05}
ROWS, COLUMNS = 60, 600
rng = np.random.default_rng(0)
OPTIONS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "weights": {"sample_weight": rng.integers(0, 4, ROWS), "offset": rng.normal(size=ROWS) / 2},
    "factors": {"penalty_factor": rng.uniform(0.5, 2, COLUMNS)},
    "bounds": {"bounds": (0, 0.2)},
}


@cache
def wide(loss="logistic"):
    return make_problem(loss, n=ROWS, d=COLUMNS, density=0.2)


def followed(path):
    return [model.report.reason.startswith("along an l1 path") for model in path]


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("loss", "dense", "l1_ratio"), [("logistic", False, 1), ("squared", True, 1), ("poisson", False, 0.6)]
)
def test_models_are_the_optima_that_they_claim(loss, dense, l1_ratio, name):
    (X, y), options = wide(loss), {"loss": loss, **OPTIONS[name]}
    path = nimsparse.fit_path(X.toarray() if dense else X, y, l1_ratio=l1_ratio, **GRID, **options)
    assert all(followed(path))
    assert path.n_nonzero[0] == 0
    assert path.n_nonzero[-1] > 10
    for model in path.models[5::6]:
        assert_proven(model, X, y, l1=model.settings["l1"], l2=model.settings["l2"], **options)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_loose_gap_still_bounds_the_error(loss):
    X, y = wide(loss)
    loose, tight = (nimsparse.fit_path(X, y, loss=loss, tol=tol, **GRID) for tol in (1e-2, 1e-12))
    errors = [ours.report.objective - best.report.objective for ours, best in zip(loose, tight, strict=True)]
    assert all(followed(loose))
    assert max(errors) > 1e-8
    assert all(error <= model.report.gap for error, model in zip(errors, loose, strict=True))


def test_a_weight_that_was_not_foreseen_still_enters(monkeypatch):
    X, y = wide()
    expected = nimsparse.fit_path(X, y, **GRID)
    monkeypatch.setattr(homotopy._screening, "extrapolated", lambda gradient, *_: 0 * gradient)
    path = nimsparse.fit_path(X, y, **GRID)
    assert all(followed(path))
    assert path.coefs == pytest.approx(expected.coefs, abs=2e-3)


def test_a_far_first_penalty_takes_one_ordinary_fit(single_fits):
    (X, y), penalties = wide(), np.geomspace(0.01, 0.003, 8)
    path = nimsparse.fit_path(X, y, penalties=penalties)
    assert single_fits == [0.01]
    assert_proven(path[-1], X, y, l1=penalties[-1])


def test_ordinary_fits_go_on_where_the_matrix_has_no_room(monkeypatch):
    monkeypatch.setattr(subset_newton, "MAX_WEIGHTS", 20)
    X, y = wide()
    path = nimsparse.fit_path(X, y, **GRID)
    assert followed(path)[0]
    assert not followed(path)[-1]
    assert_proven(path[-1], X, y, l1=path.penalties[-1])


@pytest.mark.parametrize(
    "options",
    [
        {"callback": lambda record: None},
        {"max_epochs": 100},
        {"solver": "newton-cg"},
        {"penalties": 5, "min_ratio": 0.01},
        {"l1_ratio": 0},
        {"penalty_factor": np.arange(COLUMNS) > 0},
        {"groups": np.arange(COLUMNS) // 3},
    ],
)
def test_what_it_cannot_do_takes_ordinary_fits(single_fits, options):
    path = nimsparse.fit_path(*wide(), **GRID | options)
    assert single_fits[-len(path) :] == pytest.approx(path.penalties)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_bad_value_is_named(value, weight, layout):
    X, y = wide()
    X, weights = X.toarray(), np.ones(ROWS)
    X[7, 3], weights[7] = value, weight
    with pytest.raises(nimsparse.DataError, match=r"X\[7, 3\] is"):
        nimsparse.fit_path(layout(X), y, penalties=np.geomspace(0.2, 0.05, 8), sample_weight=weights)


def test_threads_share_the_rows():
    X, y = make_problem(n=12_000, d=5, density=1)
    one, two = (nimsparse.fit_path(X.toarray(), y, n_threads=count, **GRID) for count in (1, 2))
    assert all(followed(two))
    assert two.coefs == pytest.approx(one.coefs, abs=1e-9)


def test_progress_is_told_each_gap():
    gaps = []
    path = nimsparse.fit_path(*wide(), progress=lambda epoch, gap: gaps.append(gap), **GRID)
    assert gaps[-len(path) :] == [model.report.gap for model in path]


def test_a_penalty_takes_few_steps_and_the_matrix_lasts():
    counts = [model.report.counts for model in nimsparse.fit_path(*wide(), penalties=50, min_ratio=0.01)]
    assert sum(count["newton steps"] for count in counts) <= 200
    assert sum(count["gram matrices"] for count in counts) <= 15
