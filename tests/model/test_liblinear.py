import shutil
import subprocess

import numpy as np
import pytest

import nimsparse
from nimsparse import ModelFileError, load_model, read_libsvm
from nimsparse.model import liblinear
from tests.model.samples import binary, three_classes, with_everything

needs_liblinear = pytest.mark.skipif(
    not (shutil.which("liblinear-train") and shutil.which("liblinear-predict")),
    reason="needs liblinear-tools",
)
# In order of first appearance, which decides the sign of LIBLINEAR's weights.
LABEL_SETS = [(-1, 1), (1, -1), (0, 1), (1, 0), (1, 2), (2, 1), (7, -3, 2)]
SMALL = b"solver_type L2R_LR\nnr_class 2\nlabel 0 1\nnr_feature 2\nbias 2\nw\n1 \n-3 \n0.25 \n"


def write_data(folder, labels):
    """A training file that never uses feature 3, and a wider test file; both have empty rows, which tie."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(8, 3))
    for name, width in (("train", 6), ("test", 8)):
        X = rng.normal(size=(80, 8)).round(2) * (rng.random((80, 8)) < 0.5)
        X[:, width:] = X[-3:] = 0
        X[:, 2] *= name == "test"
        scores = X @ truth + rng.normal(size=(80, 3)) + [0.7, 0, 0]
        y = scores[:, 0] if labels is None else np.take(labels, scores[:, : len(labels)].argmax(axis=1))
        if labels is not None:
            y[: len(labels)] = labels
        pairs = [" ".join(f"{j + 1}:{x}" for j, x in enumerate(row) if x) for row in X]
        (folder / name).write_text("".join(f"{label} {row}\n" for label, row in zip(y, pairs, strict=True)))
    return read_libsvm(folder / "train"), read_libsvm(folder / "test")[0]


def their_predictions(folder, model="model"):
    subprocess.run(["liblinear-predict", "-q", "test", model, "out"], cwd=folder, check=True)
    return np.loadtxt(folder / "out")


def their_probabilities(folder):
    subprocess.run(["liblinear-predict", "-q", "-b", "1", "test", "model", "out"], cwd=folder, check=True)
    header, *rows = (folder / "out").read_text().splitlines()
    return np.loadtxt(rows)[:, 1:][:, np.argsort([int(label) for label in header.split()[1:]])]


def their_model(folder, flags):
    subprocess.run(["liblinear-train", "-q", *flags.split(), "train", "model"], cwd=folder, check=True)
    return load_model(folder / "model")


@needs_liblinear
@pytest.mark.parametrize("labels", LABEL_SETS)
def test_we_predict_as_liblinear_does_from_its_classifiers(labels, tmp_path):
    _, test = write_data(tmp_path, labels)
    for flags in (
        "-s 0",
        "-s 1 -B 1",
        "-s 2 -B 0",
        "-s 3",
        "-s 4",
        "-s 4 -B 1",
        "-s 5",
        "-s 6 -B 2.5",
        "-s 7",
    ):
        model = their_model(tmp_path, flags)
        expected = their_predictions(tmp_path)
        np.testing.assert_array_equal(model.predict(test), expected, flags)
        if model.loss == "logistic":
            np.testing.assert_allclose(model.predict_proba(test), their_probabilities(tmp_path), rtol=1e-5)
        model.save(tmp_path / "json")
        load_model(tmp_path / "json").save(tmp_path / "back", format="liblinear")
        np.testing.assert_array_equal(their_predictions(tmp_path, "back"), expected, flags)


@needs_liblinear
@pytest.mark.parametrize("flags", ["-s 11", "-s 12 -B 3", "-s 13 -B 1"])
def test_we_predict_as_liblinear_does_from_its_regressions(flags, tmp_path):
    _, test = write_data(tmp_path, None)
    np.testing.assert_allclose(
        their_model(tmp_path, flags).predict(test), their_predictions(tmp_path), atol=1e-13
    )


@needs_liblinear
@pytest.mark.parametrize("labels", LABEL_SETS[::2])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("options", [{}, {"l1": 0.02}, {"loss": "squared_hinge"}, {"loss": "hinge"}])
def test_liblinear_predicts_as_we_do_from_our_classifiers(labels, fit_intercept, options, tmp_path):
    train, test = write_data(tmp_path, labels)
    many = {"multi_class": "ovr"} if len(labels) > 2 else {}
    model = nimsparse.fit(*train, fit_intercept=fit_intercept, **options, **many)
    model.save(tmp_path / "model", format="liblinear")
    np.testing.assert_array_equal(their_predictions(tmp_path), model.predict(test))
    np.testing.assert_array_equal(load_model(tmp_path / "model").coef, model.coef)
    if model.loss == "logistic":
        np.testing.assert_allclose(their_probabilities(tmp_path), model.predict_proba(test), rtol=1e-5)


@needs_liblinear
def test_liblinear_predicts_as_we_do_from_our_regression(tmp_path):
    train, test = write_data(tmp_path, None)
    model = nimsparse.fit(*train, loss="squared")
    model.save(tmp_path / "model", format="liblinear")
    np.testing.assert_allclose(their_predictions(tmp_path), model.predict(test), atol=1e-13)


@needs_liblinear
def test_a_multinomial_export_keeps_its_labels_and_warns_of_its_probabilities(tmp_path):
    _, test = write_data(tmp_path, (2, 5, 7))
    with pytest.warns(UserWarning, match="softmax") as caught:
        three_classes().save(tmp_path / "model", format="liblinear")
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(their_predictions(tmp_path), three_classes().predict(test))
    np.testing.assert_array_equal(
        load_model(tmp_path / "model").predict_proba(test), three_classes().predict_proba(test)
    )


@needs_liblinear
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("-s 0 -c 4", {"C": 4, "fit_intercept": False}),
        ("-s 0 -c 4 -B 1000", {"C": 4}),  # all but unpenalised; Debian's version has no -R
        ("-s 2 -c 4", {"C": 4, "loss": "squared_hinge", "fit_intercept": False}),
        ("-s 5 -c 0.1", {"C": 0.1, "loss": "squared_hinge", "l1_ratio": 1, "fit_intercept": False}),
        ("-s 6 -c 0.5", {"C": 0.5, "l1_ratio": 1, "fit_intercept": False}),
        ("-s 0 -c 1 -w1 5", {"C": 1, "class_weight": {1: 5}, "fit_intercept": False}),
        ("-s 11 -p 0 -c 0.1", {"C": 0.2, "loss": "squared", "fit_intercept": False}),
        ("-s 3 -c 0.1", {"C": 0.1, "loss": "hinge", "fit_intercept": False}),
        (
            "-s 12 -p 0.3 -c 0.1",
            {"C": 0.1, "loss": "squared_epsilon_insensitive:0.3", "fit_intercept": False},
        ),
        ("-s 13 -p 0.3 -c 0.1", {"C": 0.1, "loss": "epsilon_insensitive:0.3", "fit_intercept": False}),
    ],
)
def test_the_documented_flags_give_the_same_weights(flags, options, tmp_path):
    train, _ = write_data(tmp_path, None if flags.startswith("-s 1") else (0, 1))
    theirs, ours = their_model(tmp_path, f"{flags} -e 1e-9"), nimsparse.fit(*train, tol=1e-12, **options)
    np.testing.assert_allclose([*ours.coef, ours.intercept], [*theirs.coef, theirs.intercept], atol=1e-4)


def test_the_written_text(tmp_path):
    binary(settings={"l1": 0.1}).save(tmp_path / "m", format="liblinear")
    expected = "solver_type L1R_LR\nnr_class 2\nlabel 1 -1\nnr_feature 4\nbias 1\nw\n2 \n0 \n0 \n-1 \n0.5 \n"
    assert (tmp_path / "m").read_text() == expected


def test_weights_point_to_the_first_label_and_the_bias_scales():
    model = liblinear.parse(SMALL + b"a remark\n")
    assert (model.classes.tolist(), model.weights.tolist(), model.intercept) == ([0, 1], [-1, 3], -0.5)


@pytest.mark.parametrize(
    ("model", "warning"),
    [
        (binary(index_base=0), "from 0"),
        (with_everything(), "standard errors"),
        (binary(classes=np.array([False, True])), "0 and 1"),
    ],
)
def test_what_the_format_drops_is_said(model, warning, tmp_path):
    with pytest.warns(UserWarning, match=warning):
        model.save(tmp_path / "m", format="liblinear")
    found = load_model(tmp_path / "m")
    assert (found.index_base, found.coef.tolist()) == (model.index_base, model.coef.tolist())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"loss": "poisson", "classes": None}, "poisson"),
        ({"classes": np.array(["a", "b"])}, "'a'"),
        ({"classes": np.array([0.5, 1])}, "0.5"),
        ({"classes": np.array([0, 2**31])}, "32-bit"),
        ({"n_features": 2**32}, "cannot hold"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(changes, cause, tmp_path):
    with pytest.raises(ModelFileError, match=cause):
        binary(**changes).save(tmp_path / "m", format="liblinear")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"L2R_LR", b"ONECLASS_SVM", "one-class"),
        (b"L2R_LR", b"L3", "unknown"),
        (b"nr_class 2\nlabel 0 1", b"nr_class 1\nlabel 1", "two or more"),
        (b"nr_class 2", b"nr_class 2000000000", "'label' must be"),
        (b"label 0 1\n", b"", "'label' line"),
        (b"nr_feature 2", b"nr_feature 2000000000", "cut short"),
        (b"nr_feature 2", b"nr_feature 1", "more than"),
        (b"bias", b"bais", "header"),
        (b"-3", b"nan", "finite"),
        (b"0.25", b"1e308", "infinite"),
    ],
)
def test_damage_is_named(old, new, cause):
    with pytest.raises(ModelFileError, match=cause):
        liblinear.parse(SMALL.replace(old, new))
