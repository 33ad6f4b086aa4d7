"""Whole fits by the first-order solvers, against SciPy's optimum."""

import math
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse import ConvergenceWarning
from nimsparse.data.features import Features
from nimsparse.data.sources import RowSource
from nimsparse.errors import DataError, OptionError
from nimsparse.fitting.arrays import fit_rows, memory_rows
from nimsparse.fitting.options import FitOptions
from nimsparse.solvers import by_name
from tests.reference import assert_optimal, optimum
from tests.remote_rows import fit_remote

EXACT = ["sag", "saga", "iag", "sig", "svrg", "sig-m", "katyusha"]
N_ROWS, N_COLUMNS = 300, 12
T8_X, T8_Y = np.repeat([0.0, 1], 4)[:, None], np.array([1, 0, 0, 0, 1, 1, 1, 0])


def sample(loss="logistic", n_rows=N_ROWS):
    rng = np.random.default_rng(0)
    X = rng.random((n_rows, N_COLUMNS)) * (rng.random((n_rows, N_COLUMNS)) < 0.3)
    margins = X @ rng.normal(size=N_COLUMNS)
    noisy = margins + rng.logistic(size=n_rows) / 2
    y = {"squared": noisy, "poisson": rng.poisson(np.exp(margins))}.get(loss, np.sign(noisy))
    return sparse.csr_array(X), y


class Streamed(RowSource):
    """Blocks that come only in order, and no room for anything per row."""

    def __init__(self, parts):
        self.parts = parts
        self.n_rows, self.n_entries = sum(p.n_rows for p in parts), sum(p.n_entries for p in parts)
        self.n_columns, self.features = parts[0].n_columns, Features(parts[0].n_columns)

    def blocks(self):
        return map(replace, self.parts)

    def map(self, transform, n_columns=None):
        return Streamed([transform(part) for part in self.parts])

    def row_state(self, width):
        raise AssertionError("row state was asked for")


def fit_streamed(X, y, sample_weight=None, offset=None, **options):
    rows, coding = memory_rows(X, y, options.get("loss", "logistic"), sample_weight, offset)
    return fit_rows(Streamed(list(rows.block.pieces(len(y) // 6 + 1))), FitOptions(**options), coding)


@cache
def posed(name):
    rng = np.random.default_rng(1)
    heavy = np.where(np.arange(N_ROWS) < 3, 5000.0, np.arange(N_ROWS) % 3)
    options = {
        "l2": {"l2": 1e-3},
        "l1": {"l1": 4e-3},
        "elastic hinge": {"loss": "squared_hinge", "l1": 1e-2, "l2": 1e-2},
        "box": {"loss": "squared", "l1": 1e-3, "bounds": (-0.5, 0.2), "penalty_factor": np.arange(12.0) % 3},
        "poisson": {"loss": "poisson", "l2": 1e-2, "offset": rng.normal(size=N_ROWS) / 2},
        "heavy rows": {"l2": 1e-3, "sample_weight": heavy},
    }[name]
    X, y = sample(options.get("loss", "logistic"))
    return X, y, options, optimum(X, y, **options)


PROBLEMS = ["l2", "l1", "elastic hinge", "box", "poisson", "heavy rows"]


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_the_optimum(name, solver):
    X, y, options, least = posed(name)
    assert_optimal(nimsparse.fit(X, y, solver=solver, **options), least)


@pytest.mark.parametrize("solver", ["sig", "sig-m"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_streams(name, solver):
    X, y, options, least = posed(name)
    assert_optimal(fit_streamed(X, y, solver=solver, **options), least)


@pytest.mark.parametrize(
    "solver",
    [
        by_name("sag", batch_size=16),
        by_name("sag", batch_size=10**6),
        by_name("iag", batch_size=16, order="shuffled"),
        by_name("saga", order="random"),
        by_name("sig", order="reshuffle"),
        by_name("sig-m", gradient_at="previous"),
        by_name("sig-m", a=1, b=10),
        *(by_name(name, adapt=False) for name in ("sag", "saga", "sig", "sig-m")),
    ],
    ids=repr,
)
@pytest.mark.parametrize("name", ["l2", "l1"])
def test_settings_reach_the_optimum(name, solver):
    X, y, options, least = posed(name)
    assert_optimal(nimsparse.fit(X.toarray(), y, solver=solver, **options), least)


@pytest.mark.parametrize("order", ["random", "reshuffle", "cyclic", "shuffled"])
@pytest.mark.parametrize("name", ["l2", "l1", "poisson"])
def test_sgd_comes_close_and_does_not_claim_more(name, order):
    X, y, options, least = posed(name)
    with pytest.warns(ConvergenceWarning):
        report = nimsparse.fit(X, y, solver=by_name("sgd", order=order), max_epochs=150, **options).report
    assert 0 < report.objective - least <= report.gap
    assert report.objective - least < 0.02 * (report.history[0].objective - least)


@pytest.mark.parametrize("solver", ["sig", "sig-m", "katyusha", "saga"])
def test_l1_gives_exact_zeros(solver):
    X, y, options, _ = posed("l1")
    zeros = nimsparse.fit(X, y, solver="nim", **options).coef == 0
    assert zeros.any()
    np.testing.assert_array_equal(nimsparse.fit(X, y, solver=solver, **options).coef == 0, zeros)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("name", ["l2", "poisson"])
def test_a_step_far_too_long_backs_off(name, solver):
    X, y, options, least = posed(name)
    model = nimsparse.fit(X, y, solver=by_name(solver, step=300), **options)
    assert model.report.counts["step back-offs"] > 0
    assert_optimal(model, least)


@cache
def sorted_by_label():
    X, y = sample(n_rows=3000)
    # Each class has a column that the other hardly uses, so no stretch of the file resembles the whole.
    rare = np.random.default_rng(2).random((3000, 2)) < np.where(y[:, None] == [-1, 1], 0.5, 0.03)
    X, order = sparse.hstack([X, sparse.csr_array(rare * 1.0)], format="csr"), np.argsort(y, kind="stable")
    return X[order], y[order], optimum(X, y, l2=1 / 3000)


@pytest.mark.parametrize("solver", ["sig", "sig-m", by_name("sig", order="cyclic")], ids=str)
@pytest.mark.parametrize("fit", [nimsparse.fit, fit_streamed])
def test_a_file_sorted_by_label(fit, solver):
    X, y, least = sorted_by_label()
    assert_optimal(fit(X, y, solver=solver, max_epochs=60), least)


def test_iag_on_a_file_sorted_by_label():
    X, y, least = sorted_by_label()
    assert_optimal(nimsparse.fit(X, y, solver="iag", max_epochs=1000), least)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1, 1000), (1e100, 0)])
def test_unscaled_and_shifted_columns(solver, factor, shift):
    model = nimsparse.fit(sparse.csr_array(T8_X * factor + shift), T8_Y, l2=0, solver=solver, tol=1e-12)
    assert model.coef[0] * factor == pytest.approx(2 * math.log(3), rel=1e-5)
    assert model.intercept == pytest.approx(-(1 + 2 * shift) * math.log(3), rel=1e-5)


@pytest.mark.parametrize("solver", EXACT)
def test_columns_of_many_scales_and_levels(solver):
    X, y = sample()
    raw = X.toarray() * 10.0 ** np.arange(-5, 7) + 100 * (np.arange(N_COLUMNS) == 5)
    raw = np.column_stack([raw, np.full(N_ROWS, 0.1), np.zeros(N_ROWS)])
    assert_optimal(nimsparse.fit(raw, y, l2=0, solver=solver, max_epochs=400), optimum(X, y))


@pytest.mark.parametrize("solver", EXACT)
def test_poisson_with_features_in_the_thousands(solver):
    y = np.array([0, 1, 0, 2, 5, 9, 3, 40])
    model = nimsparse.fit(T8_X * 3000 + 1000, y, loss="poisson", l2=0, solver=solver)
    assert model.coef[0] * 3000 == pytest.approx(math.log(57 / 3), rel=1e-3)


@pytest.mark.parametrize("solver", EXACT)
def test_integer_weights_equal_repeated_rows(solver):
    X, y = sample()
    counts = np.arange(N_ROWS) % 4
    repeated = np.repeat(np.arange(N_ROWS), counts)
    least = optimum(X[repeated], y[repeated], l2=1 / len(repeated))
    X.data[X.indptr[0] : X.indptr[1]] = 1e200  # in a row of weight 0
    assert_optimal(nimsparse.fit(X, y, sample_weight=counts, solver=solver), least)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("l2", [1e-300, 1e4, 1e300])
def test_very_large_and_tiny_penalties(solver, l2):
    X, y = sample()
    model = nimsparse.fit(X, y, l2=l2, solver=solver, offset=np.ones(N_ROWS))
    assert_optimal(model, optimum(X * (l2 < 1e300), y, l2=min(l2, 1e4), offset=1))


@pytest.mark.parametrize("solver", [*EXACT, "sgd"])
def test_values_that_overflow_are_refused(solver):
    with pytest.raises(DataError, match="overflow"):
        nimsparse.fit(T8_X * 1e200, T8_Y, solver=solver)


@pytest.mark.parametrize("solver", ["sag", "saga", "sig", "sig-m"])
def test_a_warm_start_at_the_optimum_takes_no_epoch_and_another_penalty_converges(solver):
    X, y, options, least = posed("l2")
    first = nimsparse.fit(X, y, solver=solver, tol=1e-12, **options)
    assert nimsparse.fit(X, y, solver=solver, warm_start=first, tol=1e-6, **options).report.epochs == 0
    assert_optimal(first, least)
    assert_optimal(nimsparse.fit(X, y, solver=solver, warm_start=first, l1=4e-3), posed("l1")[3])


@pytest.mark.parametrize("solver", ["saga", "sig", "sig-m"])
def test_an_unreachable_tolerance_ends_by_itself(solver):
    X, y, options, least = posed("l2")
    with pytest.warns(ConvergenceWarning, match="stopped making progress"):
        report = nimsparse.fit(X, y, solver=solver, tol=0, max_epochs=3000, **options).report
    assert report.epochs < 2000
    assert report.objective == pytest.approx(least, rel=1e-12)


def test_checks_are_few_beside_the_epochs():
    X, y, options, _ = posed("heavy rows")
    report = nimsparse.fit(X, y, solver="iag", **options).report
    assert len(report.history) < report.epochs / 4


@pytest.mark.parametrize("solver", ["sag", "saga", "svrg", "katyusha", "sgd"])
def test_the_seed_decides_the_bits(solver):
    X, y = sample()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = [nimsparse.fit(X, y, solver=solver, max_epochs=3, seed=seed).coef for seed in (1, 1, 2)]
    assert (fits[0] == fits[1]).all()
    assert (fits[0] != fits[2]).any()


@pytest.mark.parametrize("solver", ["sag", "saga", "iag", "svrg", "katyusha"])
def test_refuses_a_stream(solver):
    with pytest.raises(OptionError, match="rows in memory"):
        fit_streamed(*sample(), solver=solver)


def test_refuses_balls_clusters_and_softmax_but_fits_one_against_the_rest():
    X, y = sample()
    classes = np.arange(N_ROWS) % 3
    with pytest.raises(OptionError, match="ball"):
        nimsparse.fit(X, y, radius=1, solver="saga")
    with pytest.raises(OptionError, match="cluster"):
        fit_remote(X, y, solver="sig")
    with pytest.raises(OptionError, match="ovr"):
        nimsparse.fit(X, classes, solver="sig")
    least = sum(optimum(X, np.where(classes == k, 1, -1), l2=0.01) for k in range(3))
    assert_optimal(nimsparse.fit(X, classes, l2=0.01, solver="sig", multi_class="ovr"), least)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("sag", {"batch_size": 0}),
        ("sag", {"order": "reshuffle"}),
        ("saga", {"step": 0}),
        ("sig", {"adapt": "no"}),
        ("sig-m", {"a": 3}),
        ("sig-m", {"gradient_at": "y"}),
    ],
)
def test_bad_settings(name, settings):
    with pytest.raises(OptionError, match=next(iter(settings))):
        by_name(name, **settings)


@pytest.mark.parametrize("solver", ["sag", "saga", "sig", "sig-m"])
def test_a9a(dataset, solver):
    X, y = (part[:4000] for part in dataset("a9a"))
    assert_optimal(nimsparse.fit(X, y, l2=1e-3, solver=solver), optimum(X, y, l2=1e-3))


@pytest.mark.parametrize("solver", ["sag", "saga", "iag", "sig", "svrg"])
def test_extrapolation_rescues_nearly_parallel_columns(solver):
    X, y = sample("squared")
    X = X.toarray()
    X[:, 1] = X[:, 0] + X[:, 1] / 300
    model = nimsparse.fit(X, y, loss="squared", l2=1e-9, solver=solver, max_epochs=400)
    assert model.report.counts["extrapolations"] > 0
    assert_optimal(model, optimum(X, y, "squared", l2=1e-9))
