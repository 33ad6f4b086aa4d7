"""Faults that users of other solvers have met, each with its smallest input, for every solver it concerns."""

import math
import multiprocessing
import os
import re
import signal
import threading
import warnings

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.data.validation import wrap_csr
from tests.reference import make_problem

NEED_A_BALL = {"contracting", "aggregating", "snewton", "svrnewton"}
# These converge sublinearly, so they are held to their own accuracy.
SLOW = {"sgd": 1e-5} | dict.fromkeys(NEED_A_BALL, 1e-9)
T8_X = np.array([[0.0]] * 4 + [[1.0]] * 4)
T8_Y = np.array([1, -1, -1, -1, 1, 1, 1, -1])
PAIRS = np.array([[0.0], [0], [1], [1]])
LN3 = math.log(3)


def should_refuse(solver, options):
    if solver == "working-set":
        return not options.get("l1")
    if solver == "interior-point":
        return options.get("l2") == 0 and not options.get("l1")
    if solver == "dual-cd":
        return bool(
            options.get("l1") or options.get("l2") == 0 or {"bounds", "penalty_factor"} & set(options)
        )
    return False


class Fitter:
    """Fits with one solver, in a ball too large to matter if it needs one. A due refusal ends the case."""

    def __init__(self, solver):
        self.solver, self.tol = solver, SLOW.get(solver, 1e-12)
        self.accuracy = 10 * math.sqrt(self.tol)

    def __call__(self, X, y, reach=10.0, **options):
        if self.solver in NEED_A_BALL:
            options["bounds"] = (np.maximum(options.get("bounds", (-reach,))[0], -reach), reach)
        options = {"solver": self.solver, "tol": self.tol, "max_epochs": 20_000} | options
        if should_refuse(self.solver, options):
            with pytest.raises((nimsparse.OptionError, nimsparse.DataError)) as refusal:
                nimsparse.fit(X, y, **options)
            if refusal.type is nimsparse.DataError:
                raise refusal.value
            refusal.match("cannot solve this problem.*use solver='auto'")
            pytest.skip("refused, as it should be")
        return nimsparse.fit(X, y, **options)

    def unproven_for(self, solvers, X, y, **options):
        """These solvers near the optimum too slowly to prove it, as at an exact fit; their weights still count."""
        if self.solver not in solvers:
            return self(X, y, **options)
        with warnings.catch_warnings(action="ignore", category=nimsparse.ConvergenceWarning):
            return self(X, y, max_epochs=1000, **options)

    def expect(self, model, coef, intercept=0.0):
        assert model.report.converged
        assert model.coef == pytest.approx(coef, rel=self.accuracy, abs=self.accuracy * np.abs(coef).max())
        assert model.intercept == pytest.approx(intercept, rel=self.accuracy, abs=self.accuracy)

    def expect_same(self, model, other):
        assert model.report.converged
        assert model.report.objective == pytest.approx(other.report.objective, rel=2 * self.tol)


@pytest.fixture(params=nimsparse.solvers.names())
def fit(request):
    return Fitter(request.param)


def test_repeated_entries_count_as_their_sum(fit):
    X = wrap_csr(np.array([1.0, 4.0]), np.array([1, 1], np.int32), np.array([0, 2], np.int32), 2)
    fit.expect(fit(X, [10.0], loss="squared", l2=25, fit_intercept=False), [0, 1])
    assert (X.data.tolist(), X.indices.tolist(), X.indptr.tolist()) == ([1, 4], [1, 1], [0, 2])


def test_hashed_indices(fit, tmp_path):
    (tmp_path / "hashed").write_text("1 4294967297:1\n-1 1:1\n")
    X, y = nimsparse.read_libsvm(tmp_path / "hashed")
    fit(X, y).save(tmp_path / "model.json")
    model = nimsparse.load_model(tmp_path / "model.json")
    assert model.columns.tolist() == [0, 2**32]
    assert model.predict(X).tolist() == [1, -1]


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_unscaled_and_shifted_columns(fit, kind):
    fit.expect(fit(kind(T8_X * 1e6), T8_Y, l2=0, reach=1e-5), [2e-6 * LN3], -LN3)
    fit.expect(fit(kind(T8_X + 1000), T8_Y, l2=0), [2 * LN3], -2001 * LN3)
    fit.expect(fit(kind(T8_X + 1e9), T8_Y, l2=0), [2 * LN3], -(2e9 + 1) * LN3)


def test_weights_equal_repeated_and_dropped_rows(fit):
    X, y = make_problem(n=30, d=3)
    weights = np.arange(30) % 3
    weights[[1, 4]] = 3000
    repeated = np.repeat(np.arange(30), weights)
    expected = nimsparse.fit(X[repeated], y[repeated], l2=0.01, tol=1e-13)
    fit.expect_same(fit(X, y, sample_weight=weights, l2=0.01), expected)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_the_intercept_is_the_same_sparse_and_dense(fit, kind):
    fit.expect(fit(kind(PAIRS), [100, 100, 101, 101], loss="squared", l2=0.25), [0.5], 100.25)


@pytest.mark.parametrize("penalty", [{"l2": 1e6}, {"l1": 1e6}, {"l2": 1e-6}], ids=str)
@pytest.mark.parametrize("width", [0, 2])
def test_the_intercept_is_not_penalised(fit, penalty, width):
    model = fit(sparse.csr_array((4, width)), [1, 1, 1, -1], **penalty)
    assert model.intercept == pytest.approx(LN3, abs=fit.accuracy)
    assert model.coef.tolist() == [0] * width


def test_an_epoch_that_moves_nothing_is_not_convergence(fit):
    # Only the last row has a slope at the start, and an epoch of random draws often misses it.
    X, y = np.ones((4, 1)), [0, 0, 0, 8.0]
    for seed in range(4):
        fit.expect(fit(X, y, loss="squared", l2=1, fit_intercept=False, seed=seed), [1.0])


def test_separable_without_a_penalty(fit):
    if fit.solver in NEED_A_BALL:
        pytest.skip("a ball keeps the weights finite")
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit([[1.0], [-1.0]], [1, -1], l2=0)
    assert caught[0].category is nimsparse.ConvergenceWarning
    assert re.search("separable.*l2", str(caught[0].message))
    assert not model.report.converged
    assert model.report.epochs < 20
    assert 0 < model.coef[0] < np.inf


def test_collinear_and_empty_columns(fit):
    X = np.array([[1.0, 1, 0], [2, 2, 0], [3, 3, 0]])
    model = fit.unproven_for(SLOW, X, [2, 4, 6], loss="squared", l2=0)
    assert model.predict(X) == pytest.approx([2, 4, 6], abs=fit.accuracy)
    assert model.coef[2] == 0


@pytest.mark.parametrize("value", [1e-208, 1e100, 1e200])
@pytest.mark.parametrize("l2", [0, 0.1])
def test_extreme_values(fit, value, l2):
    """Finite weights or a clear error, and never a wrong answer called converged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nimsparse.ConvergenceWarning)
        try:
            model = fit(T8_X * value, T8_Y, l2=l2, max_epochs=50)
        except nimsparse.DataError as error:
            assert "rescale" in str(error)
            return
    assert np.isfinite([*model.coef, model.intercept]).all()
    reachable = value > 1 or (l2 == 0 and fit.solver not in NEED_A_BALL)
    best = math.log(4) - 0.75 * LN3 if reachable else math.log(2)
    assert not model.report.converged or model.report.objective == pytest.approx(best, rel=2 * fit.tol)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_values_that_are_not_finite(fit, value, kind):
    X, y = make_problem(n=3000)
    X = X.toarray()
    X[2900, 5] = value
    with pytest.raises(nimsparse.DataError, match=r"X\[2900, 5\] is (NaN|infinite)"):
        fit(kind(X), y)


@pytest.mark.parametrize("solver", ["auto", "newton", "newton-cg", "dual-cd"])
def test_an_infinite_value_is_found_from_a_start_that_fits_its_row(solver):
    X, y, options = (
        np.array([[1.0, 0], [2, 1], [-1, 1], [-2, 0]]),
        [1, 1, 0, 0],
        {"loss": "squared_hinge", "l2": 0.1},
    )
    start, X[1, 0] = nimsparse.fit(X, y, **options), np.inf
    with pytest.raises(nimsparse.DataError, match=r"X\[1, 0\] is infinite"):
        nimsparse.fit(sparse.csr_array(X), y, solver=solver, warm_start=start, **options)


def test_poisson_does_not_overflow(fit):
    model = fit(PAIRS * 5000 + 1000, [0, 2, 20, 40], loss="poisson", l2=0, reach=0.01)
    fit.expect(model, [math.log(30) / 5000], -math.log(30) / 5)
    with pytest.raises(nimsparse.DataError, match=r"y\[1\] is -1"):
        fit(PAIRS, [0, -1, 2, 3], loss="poisson")


def test_wide_data_avoids_the_dense_hessian():
    X, y = sparse.eye_array(50_000, format="csr"), np.arange(50_000) % 2
    assert nimsparse.plan(X, y).memory < 100e6
    assert nimsparse.fit(X, y).report.converged
    with pytest.raises(nimsparse.MemoryLimitError, match=r"50,001 weights needs \d+ GB.*solver='auto'"):
        nimsparse.fit(X, y, solver="nim")


def test_a_warm_start_keeps_no_stale_state(fit):
    X, y = make_problem(n=40, d=4)
    cold = nimsparse.fit(X, y, l2=0.1, tol=1e-13)
    earlier_fits = [
        nimsparse.fit(X, y, l1=1e-4),
        nimsparse.fit(*make_problem(d=6, seed=1)),
        nimsparse.fit(X, 5 - y),
        nimsparse.fit(*make_problem(d=3, n_classes=3)),
    ]
    for earlier in earlier_fits:
        fit.expect_same(fit(X, y, l2=0.1, warm_start=earlier), cold)


def test_array_types(fit, tmp_path):
    X, y = make_problem(n=40, d=4)
    X = 1.0 * (X.toarray() > 0)
    np.save(tmp_path / "X.npy", X)
    frozen, narrow = sparse.csr_array(X), sparse.csr_array(X)
    for part in (frozen.data, frozen.indices, frozen.indptr, y):
        part.flags.writeable = False
    variants = [
        frozen,
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        np.repeat(X, 2, axis=1)[:, ::2],
        wrap_csr(narrow.data, narrow.indices.astype(np.int64), narrow.indptr.astype(np.int64), 4),
        *(
            kind(X.astype(dtype))
            for kind in (np.asarray, sparse.csc_matrix)
            for dtype in (np.float32, int, bool)
        ),
    ]
    expected = nimsparse.fit(X, y, l2=0.1, tol=1e-13)
    for variant in variants:
        fit.expect_same(fit(variant, y, l2=0.1), expected)
        assert np.array_equal(variant.toarray() if sparse.issparse(variant) else variant, X)


def test_one_class(fit):
    with pytest.raises(nimsparse.DataError, match="only one class"):
        fit(PAIRS, [3, 3, 3, 3])


def test_ctrl_c_between_epochs_stops_a_fit(fit):
    X, y = make_problem(n=5000, d=20)
    running = threading.Event()

    def interrupt():
        running.wait()
        os.kill(os.getpid(), signal.SIGINT)

    def wait_for_signal(*_):
        running.set()
        sender.join()

    sender = threading.Thread(target=interrupt, daemon=True)
    sender.start()
    with pytest.raises(KeyboardInterrupt):
        fit(X, y, progress=wait_for_signal, n_threads=2)


@pytest.mark.filterwarnings(
    "ignore:This process .* is multi-threaded", "ignore::nimsparse.ConvergenceWarning"
)
def test_a_forked_child_can_fit(fit):
    X, y = make_problem(n=8000, d=20)
    expected = fit(X, y, n_threads=2, max_epochs=2).coef

    def child():
        assert np.array_equal(fit(X, y, n_threads=2, max_epochs=2).coef, expected)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == 0


def test_offsets(fit):
    model = fit.unproven_for({"sgd"}, np.zeros((2, 0)), [2, 6], loss="poisson", offset=[0, LN3])
    assert model.intercept == pytest.approx(math.log(2), abs=fit.accuracy)


def test_sign_constraints(fit):
    fit.expect(fit(np.eye(2), [1, -1], loss="squared", fit_intercept=False, l2=0, bounds=(0, None)), [1, 0])


def test_per_feature_penalties(fit):
    options = {"loss": "squared", "fit_intercept": False, "l1": 1, "penalty_factor": [0, 1]}
    model = fit.unproven_for({"sgd"}, np.eye(2), [1, 1], **options)
    assert model.coef == pytest.approx([1, 0], abs=fit.accuracy)
    assert model.report.converged or fit.solver == "sgd"


def test_l1_poisson(fit):
    fit.expect(fit(PAIRS, [1, 1, 3, 3], loss="poisson", l1=0.25), [math.log(5 / 3)], math.log(1.5))
