import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import nimsparse
from tests.reference import assert_proven, make_problem

X, Y = make_problem()


@pytest.mark.parametrize(
    ("options", "l1", "l2"),
    [
        ({}, 0, 1 / 200),
        ({"sample_weight": np.full(200, 2)}, 0, 1 / 400),
        ({"l1": 0.1}, 0.1, 0),
        ({"C": 0.5}, 0, 1 / 100),
        ({"C": 0.5, "l1_ratio": 0.25}, 1 / 400, 3 / 400),
        ({"radius": 1}, 0, 0),
    ],
)
def test_default_penalties(options, l1, l2):
    settings = nimsparse.fit(X, Y, **options).settings
    assert (settings["l1"], settings["l2"]) == pytest.approx((l1, l2))


@pytest.mark.parametrize("class_weight", ["balanced", {1: 5}])
def test_class_weights_match_scikit_learn(class_weight):
    weights = np.arange(200) % 3 + 1.0
    # Repeated rows, since scikit-learn 1.6 balances the classes by their counts and not their weights.
    rows = np.repeat(np.arange(200), weights.astype(int))
    peer = LogisticRegression(class_weight=class_weight, solver="newton-cholesky", tol=1e-12).fit(
        X[rows], Y[rows]
    )
    model = nimsparse.fit(X, Y, class_weight=class_weight, sample_weight=weights, tol=1e-13)
    np.testing.assert_allclose(model.coef, peer.coef_[0], atol=1e-6)


@pytest.mark.parametrize("classes", [[False, True], [3, 7], [-2.0, 0.0], ["no", "yes"], [2**60, 2**60 + 1]])
def test_labels_keep_their_values_and_type_and_the_larger_is_positive(classes):
    labels = np.array(classes)[(Y > 0).astype(int)]
    model = nimsparse.fit(X, labels)
    assert model.classes.tolist() == classes
    assert model.predict(X).dtype == labels.dtype
    assert np.array_equal(model.coef, nimsparse.fit(X, Y).coef)


def test_a_class_without_weight_is_dropped():
    labels = np.where(np.arange(200) < 20, 5, Y)
    model = nimsparse.fit(X, labels, sample_weight=labels != 5, tol=1e-13)
    assert model.classes.tolist() == [-1, 1]
    np.testing.assert_allclose(model.coef, nimsparse.fit(X[20:], Y[20:], tol=1e-13).coef, atol=1e-6)


def test_unused_columns_keep_their_factors_and_bounds():
    wide = sparse.csr_array((X.data, X.indices * 11 + 2, X.indptr), shape=(200, 90))
    lower = np.where(np.arange(90) % 10 == 0, 0.25, -1.0)
    problem = {"l1": 0.01, "l2": 0.01, "penalty_factor": np.arange(90) / 50, "bounds": (lower, 1)}
    model = nimsparse.fit(wide, Y, **problem)
    assert len(model.columns) < 20
    assert model.coef[10] == 0.25
    assert_proven(model, wide, Y, **problem)


def test_a_callback_sees_every_epoch_and_changes_nothing():
    big = make_problem(n=30_000)
    seen = []
    model = nimsparse.fit(*big, callback=seen.append)
    assert [record.epoch for record in seen] == list(range(len(seen)))
    assert seen == model.report.history
    assert model.report.objective == pytest.approx(nimsparse.fit(*big).report.objective, rel=1e-8)


def test_a_stopped_fit_warns_and_returns_its_best_point():
    with pytest.warns(nimsparse.ConvergenceWarning, match="callback stopped") as caught:
        report = nimsparse.fit(X, Y, callback=lambda record: record.epoch >= 1).report
    assert caught[0].filename == __file__
    assert not report.converged
    assert report.objective == min(record.objective for record in report.history)
    assert report.gap >= report.objective - nimsparse.fit(X, Y).report.objective


def test_a_tolerance_below_rounding_ends_by_itself():
    with pytest.warns(nimsparse.ConvergenceWarning, match="stopped making progress"):
        report = nimsparse.fit(X, Y, tol=0).report
    assert report.epochs < 30
    assert report.gap < 1e-13


def test_a_warm_start_at_the_optimum_needs_no_epoch():
    model = nimsparse.fit(X, Y, tol=1e-13)
    assert nimsparse.fit(X, Y, warm_start=model).report.epochs == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "magic"}, "unknown loss"),
        ({"solver": "lbfgs"}, "unknown solver"),
        ({"solver": nimsparse.solvers.NIM}, "a name or an object"),
        ({"l2": -1}, "l2 must be"),
        ({"l1": np.nan}, "l1 must be"),
        ({"l1": 1, "C": 1}, "not both"),
        ({"tol": "small"}, "tol must be"),
        ({"n_threads": 0}, "n_threads"),
        ({"norm": 0.5}, "norm must be"),
        ({"bounds": (1, 0)}, "no value"),
        ({"bounds": 1}, "a pair"),
        ({"penalty_factor": [1, 2]}, "each of 8 features"),
        ({"penalty_factor": -1}, "at least 0"),
        ({"class_weight": {7: 2}}, "label 7"),
        ({"class_weight": "balanced", "loss": "squared"}, "classification"),
        ({"warm_start": np.zeros(8)}, "earlier Model"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nimsparse.OptionError, match=message):
        nimsparse.fit(X, Y, **options)


def test_a_fit_imports_no_extra():
    script = "import sys, nimsparse; nimsparse.fit([[0], [1]], [0, 1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "scipy" in loaded
    assert not {"sklearn", "matplotlib", "dask", "typer", "pandas"} & set(loaded)


@pytest.mark.parametrize(
    "labels",
    [
        ["no", "yes", float("nan"), "yes"],
        (b"no", b"yes", float("nan"), b"yes"),
        [["no"], ["yes"], [np.nan], ["yes"]],
        ["no", "yes", None, "yes"],
        np.ma.array(["no", "yes", "no", "yes"], mask=[0, 0, 1, 0]),
        np.array(["2024", "2025", "NaT", "2025"], "datetime64[Y]"),
    ],
)
def test_a_missing_label_is_named(labels):
    with pytest.raises(nimsparse.DataError, match=r"y\[2\] is .*missing"):
        nimsparse.fit(np.eye(4), labels)


def test_the_text_nan_is_a_label():
    assert nimsparse.fit(np.eye(2), ["nan", "eng"]).classes.tolist() == ["eng", "nan"]


def test_a_row_of_weight_zero_may_have_no_exposure():
    X, exposure = [[0], [0], [1], [1], [1]], np.array([1, 3, 1, 1, 0])
    counts = np.array([2, 6, 8, 4, 0])
    with np.errstate(all="ignore"):
        offset, rates = np.log(exposure), counts / exposure
    options = {"loss": "poisson", "l2": 0, "tol": 1e-14}
    by_offset = nimsparse.fit(X, counts, offset=offset, sample_weight=exposure > 0, **options)
    by_rate = nimsparse.fit(X, rates, sample_weight=exposure, **options)
    np.testing.assert_allclose(by_offset.predict(X, offset), [2, 6, 6, 6, 0], rtol=1e-6)
    np.testing.assert_allclose(by_rate.predict(X), [2, 2, 6, 6, 6], rtol=1e-6)
    with pytest.raises(nimsparse.DataError, match=r"offset\[4\] is -inf"):
        nimsparse.fit(X, counts, offset=offset, sample_weight=np.ones(5), **options)


@pytest.mark.parametrize("format", ["json", "liblinear"])
@pytest.mark.filterwarnings("ignore:LIBLINEAR has no offsets")
def test_a_forgotten_offset_is_noticed(format, tmp_path):
    nimsparse.fit(np.eye(2), [0, 1], offset=[1, 2]).save(tmp_path / "m", format)
    model = nimsparse.load_model(tmp_path / "m")
    for method in (model.predict, model.predict_proba, model.decision_function):
        with pytest.warns(UserWarning, match="fitted with offsets") as caught:
            without = method(np.eye(2))
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(method(np.eye(2), offset=0), without)


def test_the_model_file_says_which_problem_was_solved(tmp_path):
    options = {"bounds": (np.array([0, -np.inf]), np.inf), "penalty_factor": np.array([0, 2])}
    model = nimsparse.fit(np.eye(2), [3, 7], class_weight={np.int64(7): 5}, **options)
    model.save(tmp_path / "m")
    settings = nimsparse.load_model(tmp_path / "m").settings
    assert settings == model.settings
    assert settings["bounds"] == [[0, -np.inf], None]
    assert (settings["penalty_factor"], settings["class_weight"]) == ([0, 2], [[7, 5]])


@pytest.mark.parametrize("options", [{"norm": 1}, {"multi_class": "ovr", "loss": "squared"}])
def test_an_ignored_option_gets_one_warning(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} is ignored") as caught:
        nimsparse.cross_validate(np.eye(4), [0, 1, 0, 1], folds=2, penalties=[0.1], **options)
    assert len(caught) == 1


@pytest.mark.parametrize("solver", ["nim", "newton", "newton-cg", "saga", "svrg"])
def test_passes_count_the_rows_read_whatever_an_epoch_is(solver):
    X, y = make_problem(n=500, d=30)
    report = nimsparse.fit(X, y, solver=solver, callback=lambda record: None).report
    passes = [record.passes for record in report.history]
    assert passes == sorted(passes)
    assert report.epochs <= passes[-1] <= report.passes
    assert report.passes >= report.counts.get("hessian products", 0) + report.epochs


def test_a_warning_points_at_the_callers_line(tmp_path):
    (tmp_path / "rows").write_text("1 1:1\n0 1:2\n1 1:3\n0 1:5\n")
    X, y = nimsparse.read_libsvm(tmp_path / "rows")
    for function, data in [(nimsparse.fit, (X, y)), (nimsparse.fit_file, (tmp_path / "rows",))]:
        with pytest.warns(nimsparse.ConvergenceWarning) as caught:
            function(*data, tol=0)
        assert caught[0].filename == __file__
